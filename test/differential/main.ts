// bun test/differential/main.ts [--seeds N] [--from SEED] [--kind NAME] | --replay SEED
import { parseArgs } from "node:util";
import { compare, percent } from "./judge.ts";
import { WAYS } from "./run.ts";
import { KIND_NAMES, kindOf } from "./scenario.ts";

/** How many failed seeds of one kind are described. The summary counts them all. */
const MAX_DESCRIBED = 5;

const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;
const describe = ({ kind, text }) => `  ${kind}: ${text}`;

function runSeeds(count, from, only) {
  const startedAt = performance.now();
  const tallies = new Map(KIND_NAMES.map((kind) => [kind, { seeds: 0, failed: 0, causes: new Set(), shares: [] }]));
  for (let seed = from, done = 0; done < count; seed++) {
    if (only && kindOf(seed) !== only) continue;
    done++;
    const { scenario, results, violations } = compare(seed);
    const tally = tallies.get(scenario.kind);
    tally.seeds++;
    tally.shares.push(WAYS.map((way) => mean(Object.values(results[way].shares))));
    for (const { kind } of violations) tally.causes.add(kind);
    if (violations.length === 0 || ++tally.failed > MAX_DESCRIBED) continue;
    console.log([`seed ${seed}, ${scenario.kind} on ${scenario.line}`, ...violations.map(describe)].join("\n"));
  }

  const row = (kind, cells, causes = []) =>
    console.log(`${kind.padEnd(22)}${cells.map((cell) => cell.padStart(10)).join("")}  ${[...causes].join(", ")}`);
  row("kind", ["failed", ...WAYS]);
  let failures = 0;
  for (const [kind, { seeds, failed, causes, shares }] of tallies) {
    if (seeds === 0) continue;
    failures += failed;
    row(kind, [`${failed}/${seeds}`, ...WAYS.map((_, i) => percent(mean(shares.map((share) => share[i]))))], causes);
  }
  const rate = (1000 * count) / (performance.now() - startedAt);
  console.log(`${failures} of ${count} seeds failed, at ${rate.toFixed(0)} seeds a second`);
  return failures === 0;
}

function replay(seed) {
  const timeline = [];
  const { scenario, results, violations } = compare(seed, (time, who, text, frame) => {
    const bytes = frame ? ` id ${frame.tx}, unit ${frame.unit}: ${Buffer.from(frame.pdu).toString("hex")}` : "";
    timeline.push(`${time.toFixed(1).padStart(9)}  ${who.padEnd(15)} ${text}${bytes}`);
  });
  const oneLine = (value) => Bun.inspect(value, { compact: true, depth: 5 }).replace(/\s+/g, " ");
  const { clients, ...rest } = scenario;
  console.log(timeline.join("\n"));
  console.log([rest, ...clients].map(oneLine).join("\n"));
  for (const [way, { shares, violations: wrong, ...counts }] of Object.entries(results)) {
    const served = Object.entries(shares).map(([name, share]) => `${name} ${percent(share)}`);
    console.log(`${way}: ${served.join(", ")} ${oneLine({ ...counts, wrong: wrong.length })}`);
  }
  console.log(violations.length === 0 ? "no violations" : violations.map(describe).join("\n"));
  return violations.length === 0;
}

function refuse(problem) {
  console.error(problem);
  process.exit(2);
}

const text = { type: "string" };
const { values } = parseArgs({ options: { seeds: text, from: text, kind: text, replay: text } });
const { kind, ...numbers } = values;
for (const [name, value] of Object.entries(numbers)) if (!/^\d+$/.test(value)) refuse(`--${name} takes a whole number`);
if (kind && !KIND_NAMES.includes(kind)) refuse(`--kind takes one of: ${KIND_NAMES.join(", ")}`);

const passed = values.replay
  ? replay(Number(values.replay))
  : runSeeds(Number(values.seeds ?? 600), Number(values.from ?? 0), kind);
process.exitCode = passed ? 0 : 1;
