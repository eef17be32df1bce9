import { statSync } from "node:fs";
import { parseArgs } from "node:util";
import { build } from "./contenders.ts";

/** Many short turns, since a shared machine's speed drifts from one second to the next. */
const DEFAULT_ROUNDS = 21;
const DEFAULT_SECONDS = 0.3;

export const usage = (names) => `Usage: MBPROXY_BIN=BINARY bun test/bench/main.ts [options]

  --only NAME[,NAME]  of: ${names.join(", ")}
  --rounds N          turns for each contender (${DEFAULT_ROUNDS}; 3 at most behind a 10 ms scan)
  --seconds S         the length of a turn (${DEFAULT_SECONDS}), and of write (15), dead (90), lossy (30, or 60 on a port), plant and fleet (30), idle (20) and serial (10)
  --also BINARY       another build of mbproxy, as one more contender; a last table compares the two`;

function binaryAt(name, path) {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) throw new Error(`${path} is not a file`);
  return build(name, path);
}

/** Undefined for --help. Throws what is wrong with the arguments. */
export function readOptions(args, names) {
  const text = { type: "string" };
  const options = { only: text, rounds: text, seconds: text, also: text, help: { type: "boolean" } };
  const { values } = parseArgs({ args, options });
  if (values.help) return undefined;

  const only = values.only?.split(",") ?? names;
  const unknown = only.find((name) => !names.includes(name));
  if (unknown !== undefined) throw new Error(`there is no row named "${unknown}"`);
  const rounds = Number(values.rounds ?? DEFAULT_ROUNDS);
  if (!Number.isInteger(rounds) || rounds < 1) throw new Error("--rounds takes a whole number from 1");
  const seconds = Number(values.seconds ?? DEFAULT_SECONDS);
  if (!(seconds > 0 && seconds <= 3600)) throw new Error("--seconds takes a number above 0, up to 3600");

  if (!process.env.MBPROXY_BIN) throw new Error("MBPROXY_BIN must name the compiled binary; `bun run bench` sets it");
  const builds = [binaryAt("mbproxy", process.env.MBPROXY_BIN)];
  if (values.also !== undefined) builds.push(binaryAt("other build", values.also));
  return { only, rounds, seconds, longSeconds: values.seconds === undefined ? undefined : seconds, builds };
}
