import { beforeAll, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Batch } from "./batch.ts";
import { MUTANTS } from "./mutants/all.ts";
import { simulate } from "./simulate.ts";
import { trace } from "./trace.ts";
import { EDIT_NAMES } from "./world/configs.ts";
import { FAULTS } from "./world/reply-faults.ts";

const SEEDS = 600;
const batch = new Batch();
const failures = [];

beforeAll(() => {
  for (let seed = 1; seed <= SEEDS; seed++) {
    const [first] = batch.run(seed);
    if (first) failures.push(`${first.kind}: ${first.text} (bun test/simulation/main.ts --replay ${seed})`);
  }
}, 60_000);

test(`the promises hold for ${SEEDS} seeds`, () => {
  expect(failures).toEqual([]);
});

test("the runs meet every fault, and take every path that the checker judges", () => {
  const expected = [
    ...[
      ...Object.values(FAULTS).flat(),
      ...["off", "black_hole", "dead_unit", "gateway_failure", "ignored_address", "reply_on_next_connection"],
      ...["wide_registers", "wrong_length_field", "hang_up_habit", "broadcast"],
    ].map((fault) => `plc.${fault}`),
    ...["flood", "split", "stall", "retry", "close", "half_close", "reset", "bad_framing"].map(
      (how) => `client.${how}`,
    ),
    ...EDIT_NAMES.map((edit) => `reload.${edit}`),
    ...[
      ...["timeout", "cut off", "unreachable", "retired", "queued too long", "unit was silent"],
      ...["earlier write failed", "odd reply with a tag", "broadcast"],
    ].map((cause) => `0x0B: ${cause}`),
    ...["read served from the cache", "read cut from a wider one", "read sent again", "read not shared", "heartbeat"],
    ...["write inside its rules", "write stopped by a reload"],
    ...["write answered", "write outlived its client", "write in order across connections"],
    ...["01", "02", "03", "0A"].map((code) => `refused with ${code}`),
    ...["write gave a read its turn", "read waited", "priority read waited", "closed clients had their turn"],
    ...["closed client gave its place", "newcomer refused"],
    ...["odd reply to a read", "odd reply to a write", "broadcast acknowledged", "broadcast unanswered"],
    ...["closed when idle", "proxy.stall", "blockReadCount"],
    ...["held back", "queue full", "closed for stalling", "socket.partial_write"],
    ...["coalescedHitCount", "cacheInvalidations", "mergeFallbackCount", "refreshAheadCount", "discardedReplies"],
    ...["rewrittenSlots", "partialBcdWarnings", "invalidBcdWarnings"],
  ];
  expect(expected.filter((name) => !(batch.totals[name] > 0))).toEqual([]);
});

test("most requests are answered, so that the faults do not drown out the rest", () => {
  expect(batch.totals.failed / batch.totals.forwarded).toBeLessThan(0.45);
});

test("a seed gives the same run every time, traced or not", () => {
  const untraced = (run) => trace({ ...run, history: { ...run.history, notes: [] } });
  for (let seed = 1; seed <= 20; seed++) {
    expect(untraced(simulate(seed, { tracing: true }))).toBe(untraced(simulate(seed)));
  }
  expect(trace(simulate(1))).not.toBe(trace(simulate(2)));
});

test("the checker imports nothing from outside its folder", () => {
  const folder = join(import.meta.dir, "checker");
  for (const file of readdirSync(folder))
    expect(readFileSync(join(folder, file), "utf8")).not.toMatch(/from "(?!\.\/)/);
});

test.each(MUTANTS)("the source still has the place for the fault $name", ({ edits }) => {
  for (const [file, text] of edits) {
    const source = readFileSync(join(import.meta.dir, "..", "..", "src", file), "utf8");
    expect({ file, text, count: source.split(text).length - 1 }).toEqual({ file, text, count: 1 });
  }
});
