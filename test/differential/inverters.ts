// The devices and clients that the scenarios with a cache are made of.
import { baseOf, FIRST_ADDRESS, LONG_READ_FAULTS } from "./world/memory.ts";

export const SLOW_MOVES = ["stands still", "stands still", "drifts"];
export const FAST_MOVES = ["counts", "toggles", "is noisy"];

/** The recipe for an inverter, with and without a gap, and with merged reads. */
export function recipe(random, keys = {}) {
  return {
    cacheRanges: "all",
    defaultCacheTtlMs: random.pick([2000, 4000]),
    blockReads: true,
    blockReadGap: random.pick([0, 16]),
    mergeReads: random.chance(0.3),
    ...keys,
  };
}

/** Reads of one or two registers, in a row. With `gapChance`, a register that nobody asks for may lie between two. */
export function sensors(random, howMany, gapChance = 0) {
  let address = FIRST_ADDRESS;
  return random.list(howMany, (n) => {
    if (n > 0 && random.chance(gapChance)) address++;
    const read = { unit: 1, address, count: random.pick([1, 1, 2]) };
    address += read.count;
    return read;
  });
}

const endOf = ({ address, count }) => address + count;

/** For those reads, and one more. With `idleChance` a register holds one blank value at night, as many of them do. */
export function registersFor(random, reads, moves, idleChance = 0) {
  const fromMs = random.pick([0, 0, random.int(20_000, 100_000)]);
  const value = random.pick([0, 0, 0, 0xffff, 1]);
  const dawnMs = fromMs + random.int(30_000, 120_000);
  return random.list(endOf(reads.at(-1)) - FIRST_ADDRESS + 1, (index) => ({
    base: baseOf(index),
    moves: random.pick(moves),
    everyMs: random.int(1000, 30_000),
    idle: random.chance(idleChance) && { value, fromMs, untilMs: dawnMs + random.pick([0, random.int(0, 60_000)]) },
  }));
}

/** It answers each of those reads rightly, and longer ones wrongly. */
export function longReadFault(random, reads) {
  const gaps = reads.slice(0, -1).flatMap((read, n) => (endOf(read) < reads[n + 1].address ? endOf(read) : []));
  return {
    fault: random.pick(Object.keys(LONG_READ_FAULTS)),
    over: random.pick([2, 2, random.int(3, 10)]),
    filled: random.int(1, 8),
    padding: random.pick([0, 0, 0xffff]),
    missing: random.pick(gaps.length > 0 ? gaps : reads.slice(1).map(({ address }) => address)),
  };
}

/** Asks for all of its reads in each poll, and less often than the cache keeps them. */
export function sweeper(random, reads, keys = {}) {
  const periodMs = random.int(4500, 7000);
  return { name: "sweeper", isInnocent: true, periodMs, patienceMs: 2000, sweeps: "in turn", reads, ...keys };
}

/** One that reads everything, and mostly another that reads a part, in either direction. Some pipeline. */
export function sweepers(random, reads) {
  const from = random.int(0, reads.length - 2);
  const part = reads.slice(from, random.int(from + 2, reads.length));
  const all = random.chance(0.7) ? [reads, random.pick([part, part.toReversed()])] : [reads];
  return all.map((each) => sweeper(random, each, { sweeps: random.pick(["in turn", "in turn", "at once"]) }));
}
