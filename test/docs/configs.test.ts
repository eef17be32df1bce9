// Every config in the manual is loaded as printed. None is run: their addresses are not this machine's.
import { afterAll, expect, test } from "bun:test";
import { join } from "node:path";
import { parse } from "yaml";
import { loadBytes } from "../../src/config/load.ts";
import { configSchema } from "../../src/config/schema.ts";
import { Certificate } from "../support/certificates.ts";
import { cli, scratch } from "../support/process.ts";
import { BLOCKS, contentOf, printedFile } from "./pages.ts";

const folder = scratch();
afterAll(() => folder[Symbol.dispose]());

const authority = new Certificate("Plant CA");
const gateway = authority.issue("gateway");
const FILES = {
  "ca.pem": authority.cert,
  "device-ca.pem": authority.cert,
  "crl.pem": authority.revoke([]),
  "gateway.pem": gateway.cert,
  "gateway.key": gateway.key,
};
for (const [name, text] of Object.entries(FILES)) folder.write(name, text);

const ENTRY = '"name": "Mixer", "listenPort": 5020, "host": "192.0.2.10"';
const isTopLevel = (text) => text.match(/\w+/)[0] in configSchema.entries;

/** A page may print a whole file, some top-level keys, one entry, or some keys of an entry. */
function wholeFile({ format, text }) {
  if (/^\s*"?plcs"?:|^\[\[plcs]]/m.test(text)) return text;
  if (format === "yaml") {
    if (isTopLevel(text)) return `${text}plcs: [{ ${ENTRY} }]`;
    return `plcs:\n- ${ENTRY.replaceAll(", ", "\n  ")}\n${text.replace(/^/gm, "  ")}`;
  }
  if (text.startsWith("{")) return `{ "plcs": [${text}] }`;
  return isTopLevel(text) ? `{ "plcs": [{ ${ENTRY} }], ${text} }` : `{ "plcs": [{ ${ENTRY}, ${text} }] }`;
}

const load = (block) => loadBytes(Buffer.from(wholeFile(block)), join(folder.path, `mbproxy.${block.format}`));
const OURS = BLOCKS.filter(({ file }) => !file);
const [inverter, plant] = OURS.filter(({ page }) => page.endsWith("recipes.md"));

test.each(OURS.map((block) => [`${block.page}:${block.line}`, block]))("%s loads with no warning", (_, block) => {
  const { errors, warnings } = load(block);
  expect({ errors, warnings }).toEqual({ errors: [], warnings: [] });
});

test("the plant's CSV converts to the plant's PLCs, which have 300 tags each", async () => {
  const [, table] = /^```csv\n(.*?)^```/ms.exec(contentOf("docs/recipes.md"));
  const { stdout, stderr } = await cli(["convert", folder.write("plcs.csv", table), "--yaml"]);
  expect([parse(plant.text.replace(/^plcs:.*/ms, "") + stdout), stderr]).toEqual([parse(plant.text), ""]);
  expect(load(plant).config.plcs.map(({ tags }) => tags.toJSON().length)).toEqual([300, 300, 300]);
});

test("Home Assistant and evcc are pointed at the inverter's port on the proxy", () => {
  const [hub] = parse(printedFile("configuration.yaml")).modbus;
  const [meter] = parse(printedFile("evcc.yaml")).meters;
  const [{ listenPort }] = load(inverter).config.plcs;
  expect([hub.port, meter.port, meter.host]).toEqual([listenPort, listenPort, hub.host]);
});

test("no block escapes a check by naming a file", () => {
  // prometheus.yml is left to promtool, in the appliance suite.
  const checked = ["configuration.yaml", "evcc.yaml", "prometheus.yml"];
  expect(BLOCKS.flatMap(({ file }) => file ?? []).sort()).toEqual(checked);
});
