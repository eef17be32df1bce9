// The benchmark. Markdown goes to stdout. Exits 1 on a wrong reply and 2 on bad usage; a missed target is only marked.
import os from "node:os";
import { printComparison } from "./compare.ts";
import { findPeers } from "./contenders.ts";
import { readOptions, usage } from "./options.ts";
import { number, printTable } from "./report.ts";
import { binary } from "./rows/binary.ts";
import { adjacent, walk } from "./rows/blocks.ts";
import { cache } from "./rows/cache.ts";
import { checking } from "./rows/checking.ts";
import { config } from "./rows/config.ts";
import { fleet } from "./rows/fleet.ts";
import { dead, write } from "./rows/isolation.ts";
import { lossy } from "./rows/lossy.ts";
import { plans, random } from "./rows/plans.ts";
import { idle, plant } from "./rows/plant.ts";
import { coalesce, merge, refresh } from "./rows/scan.ts";
import { serial } from "./rows/serial.ts";
import { scale, strain, variety } from "./rows/strain.ts";
import { depth, distinct, hits, inside, single } from "./rows/throughput.ts";
import { tls } from "./rows/tls.ts";
import { tracking } from "./rows/tracking.ts";
import { commission, master } from "./rows/ways.ts";

/** Each prints its table, and returns its targets as `{ work, goal, judge(build) }` and its headlines to compare. */
const ROWS = {
  // First, since a child's peak memory starts at what this process holds.
  config,
  plans,
  random,
  checking,
  adjacent,
  walk,
  coalesce,
  merge,
  single,
  distinct,
  depth,
  hits,
  inside,
  refresh,
  write,
  dead,
  lossy,
  cache,
  plant,
  idle,
  strain,
  scale,
  variety,
  serial,
  master,
  commission,
  tls,
  binary,
  tracking,
  fleet,
};
const NAMES = Object.keys(ROWS);

function printSetting({ builds, peers, rounds, seconds }, missing) {
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB`;
  const facts = [
    `${os.cpus()[0].model}, ${os.availableParallelism()} cores, ${memory}; load average ${number(os.loadavg()[0])}`,
    `${os.type()} ${os.release()} ${os.arch()}, Bun ${Bun.version}`,
    ...[...builds, ...peers].map(({ name, path, version }) => `${name} ${version(path)}`),
    ...missing.map(({ name, install }) => `${name} is **missing**. Install it with \`${install}\``),
    `Medians of up to ${rounds} interleaved rounds of ${seconds} s, on loopback. A ratio is taken within each round; ` +
      "its range follows in brackets. A megabyte is 1,000,000 bytes.",
  ];
  console.log(`### Hardware and versions\n\n${facts.map((fact) => `- ${fact}`).join("\n")}\n`);
}

function printTargets(targets, builds) {
  printTable("Targets", "Every reply was checked, byte for byte.", targets, {
    Work: ({ work }) => work,
    Target: ({ goal }) => goal,
    ...Object.fromEntries(builds.map((build) => [build.name, ({ judge }) => judge(build)])),
  });
}

async function run(options) {
  if (process.platform !== "linux") throw new Error("the benchmark reads /proc, so it needs Linux");
  const { peers, missing } = findPeers();
  const setting = { ...options, peers };
  printSetting(setting, missing);

  const findings = [];
  for (const name of options.only) findings.push(...(await ROWS[name](setting)));
  const targets = findings.filter(({ goal }) => goal);
  const headlines = findings.filter(({ headline }) => headline);
  if (targets.length > 0) printTargets(targets, options.builds);
  if (headlines.length > 0 && options.builds.length > 1) printComparison(headlines, options.builds);
}

function exit(code, message) {
  console.error(message);
  process.exit(code);
}

// Through `exit`, whose handler ends the children.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => exit(1, "interrupted"));

let options;
try {
  options = readOptions(process.argv.slice(2), NAMES);
} catch ({ message }) {
  exit(2, `${message}\n\n${usage(NAMES)}`);
}
if (options) await run(options).catch(({ message }) => exit(1, message));
else console.log(usage(NAMES));
