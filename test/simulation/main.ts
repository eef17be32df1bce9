// Runs many seeds, or replays one.
import { parseArgs } from "node:util";
import { Batch } from "./batch.ts";
import { check } from "./checker/check.ts";
import { simulate } from "./simulate.ts";
import { trace } from "./trace.ts";

const USAGE = `usage: bun test/simulation/main.ts [--seeds COUNT] [--from SEED] [--totals]
       bun test/simulation/main.ts --replay SEED`;
const MAX_FAILURES_SHOWN = 20;
const PROGRESS_EVERY = 10_000;

function replay(seed) {
  const run = simulate(seed, { tracing: true });
  const { violations } = check(run.history);
  console.log(trace(run));
  for (const { kind, text } of violations) console.log(`VIOLATION ${kind}: ${text}`);
  console.log(`seed ${seed} ${violations.length > 0 ? "fails" : "passes"}`);
  return violations.length === 0;
}

function sweep(from, count, showTotals) {
  const batch = new Batch();
  const startedAt = performance.now();
  let failures = 0;
  for (let seed = from; seed < from + count; seed++) {
    const [first] = batch.run(seed);
    if (first && ++failures <= MAX_FAILURES_SHOWN) console.log(`seed ${seed}: ${first.kind}: ${first.text}`);
    if (batch.runs % PROGRESS_EVERY === 0 && batch.runs < count) console.log(`${batch.runs} seeds, ${failures} failed`);
  }
  const rate = Math.round((count * 1000) / (performance.now() - startedAt));
  if (showTotals) for (const name of Object.keys(batch.totals).sort()) console.log(`${name}: ${batch.totals[name]}`);
  console.log(`${count} seeds, ${batch.totals.forwarded ?? 0} requests, ${failures} failed, ${rate} seeds/s`);
  if (failures > 0) console.log("See what happened in one with --replay SEED.");
  return failures === 0;
}

function readOptions() {
  const number = { type: "string" };
  try {
    const { totals, ...numbers } = parseArgs({
      options: { seeds: number, from: number, replay: number, totals: { type: "boolean" } },
    }).values;
    if (!Object.values(numbers).every((text) => /^\d+$/.test(text))) throw new Error("seeds are whole numbers");
    return { totals, ...numbers };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

const { seeds = 10_000, from = 1, replay: seed, totals } = readOptions();
const passed = seed === undefined ? sweep(Number(from), Number(seeds), totals) : replay(Number(seed));
process.exitCode = passed ? 0 : 1;
