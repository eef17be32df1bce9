// What a process shows, as lines that can be compared with those that release 0.1.0 showed.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/process.ts";

export const RELEASE = join(ROOT, "test/fixtures/release-0.1.0");
export const released = (name) => readFileSync(join(RELEASE, name), "utf8");
export const releasedLines = (name) => released(name).trimEnd().split("\n");

/** The release served a slice of a longer read unchecked. Now the first such read goes to the device. */
export const releasedTraffic = () =>
  released("traffic.txt").replace("1:0300650002 sent nothing", "1:0300650002 sent 0:0300650002").trimEnd().split("\n");

/** Every line of the fixture must be among `facts`, which may hold more. */
export function expectKept(name, facts) {
  const lost = releasedLines(name).filter((line) => !facts.includes(line));
  expect(lost, `lines of ${name} that no longer hold`).toEqual([]);
}

function typeOf(value) {
  if (value === null) return "null";
  if (Array.isArray(value)) return "array";
  return typeof value === "string" && /^\d{4}-\d\d-\d\dT[\d:.]+Z$/.test(value) ? "time" : typeof value;
}

/** Each field of some JSON values with every type that it took, as in `.plcs[].device.ip: null | string`. */
export function shapeOf(values, root = "") {
  const types = new Map();
  const visit = (value, path) => {
    types.set(path, (types.get(path) ?? new Set()).add(typeOf(value)));
    if (typeOf(value) === "array") for (const item of value) visit(item, `${path}[]`);
    if (typeOf(value) === "object") for (const key in value) visit(value[key], `${path}.${key}`);
  };
  for (const value of values) visit(value, root);
  return [...types].map(([path, seen]) => `${path || "."}: ${[...seen].sort().join(" | ")}`);
}

/** Each series with its type and labels. Queries name buckets and codes, so those labels keep their values. */
export function seriesOf(text) {
  const types = new Map([...text.matchAll(/^# TYPE (\w+) (\w+)$/gm)].map(([, name, type]) => [name, type]));
  const series = [...text.matchAll(/^(\w+)(\{.*\})? \S+$/gm)].map(([, name, labels = ""]) => {
    const pairs = [...labels.matchAll(/(\w+)="(?:[^"\\]|\\.)*"/g)];
    const kept = pairs.map(([pair, label]) => (label === "le" || label === "code" ? pair : label));
    return `${name}{${kept.sort()}} ${types.get(name) ?? types.get(name.replace(/_(bucket|sum|count)$/, ""))}`;
  });
  return [...new Set(series)];
}

/** The fields that all lines have, then each event's level and own fields. `suppressed` is a matter of timing. */
export function eventsOf(stdout) {
  const lines = Bun.JSONL.parse(stdout);
  const own = lines.flatMap(({ event, level, time: _time, msg: _msg, suppressed: _suppressed, ...fields }) => [
    `${event} level ${level}`,
    ...shapeOf([fields], `${event} `).slice(1),
  ]);
  return [...shapeOf(lines.map(({ time, msg }) => ({ time, msg }))), ...new Set(own.sort())];
}

/** A resolved config must hold all that the release resolved that file to, where null stands for undefined. */
export function expectResolvedAs(name, { config, errors }) {
  expect(errors).toEqual([]);
  const [was, is] = [JSON.parse(released(`resolved/${name}.json`)), JSON.parse(JSON.stringify(config, orNull))];
  expect(is).toMatchObject(was);
  // One more key here is not a new setting, but a unit that goes elsewhere.
  expect(is.plcs.map((plc) => plc.unitIdMap)).toEqual(was.plcs.map((plc) => plc.unitIdMap));
}

const orNull = (_key, value) => value ?? null;
