// The kinds of scenario that run under the recipe for an inverter. Beside what those in kinds.ts return, each has the
// `keys` of the proxy's entry, and a device with a `memory`.
import {
  FAST_MOVES,
  longReadFault,
  recipe,
  registersFor,
  SLOW_MOVES,
  sensors,
  sweeper,
  sweepers,
} from "./inverters.ts";
import { FIRST_ADDRESS } from "./world/memory.ts";

const anyLine = (random) => random.pick(["tcp", "tcp", "rtu-over-tcp"]);

const wrongLongReads = (idleChances) => (random) => {
  const reads = sensors(random, random.int(4, 10), random.pick([0, 0.25]));
  const moves = random.pick([["stands still"], SLOW_MOVES, [...SLOW_MOVES, ...FAST_MOVES]]);
  const registers = registersFor(random, reads, moves, random.pick(idleChances));
  // What it gets is wrong, but is what it would get directly.
  const longReader = sweeper(random, [{ unit: 1, address: FIRST_ADDRESS, count: random.int(3, registers.length) }]);
  return {
    line: anyLine(random),
    keys: recipe(random, random.chance(0.2) ? { blockReads: false, blockReadGap: 0, mergeReads: true } : {}),
    device: { memory: { registers, longReads: longReadFault(random, reads) } },
    clients: [...sweepers(random, reads), ...(random.chance(0.3) ? [longReader] : [])],
    limits: ["ofDirect", "extraFailures"],
  };
};

/** It answers every read rightly. One or two values change at every read, and some may be zero for a while. */
function livelyValues(random) {
  const keys = recipe(random);
  const reads = sensors(random, random.int(10, 14), keys.blockReadGap > 0 ? 0.25 : 0);
  const registers = registersFor(random, reads, SLOW_MOVES, random.pick([0, 0.3, 1]));
  for (let n = random.int(1, 2); n > 0; n--) random.pick(registers).moves = random.pick(FAST_MOVES);
  for (const { idle } of registers) if (idle) idle.untilMs = Math.min(idle.untilMs, 150_000);
  return {
    line: anyLine(random),
    keys,
    device: { memory: { registers } },
    clients: [sweeper(random, reads)],
    limits: ["ofDirect", "extraFailures", "lastRequests"],
  };
}

/** One client sets a value, and another watches it closely. */
function lateWrites(random) {
  const reads = sensors(random, random.int(3, 6));
  const watched = random.pick(reads);
  const lateWrites = { afterMs: random.int(100, 1500), answers05: random.chance(0.4) };
  const writes = { units: [1], address: watched.address, fc: random.pick([6, 16]) };
  return {
    line: anyLine(random),
    keys: recipe(random, { blockReads: random.chance(0.8), blockReadGap: 0 }),
    device: { memory: { registers: registersFor(random, reads, SLOW_MOVES), lateWrites } },
    clients: [
      { name: "writer", periodMs: random.int(5000, 15_000), patienceMs: 2000, writes },
      sweeper(random, [watched], { name: "watcher", periodMs: random.int(250, 700) }),
      sweeper(random, reads, { periodMs: random.int(1500, 5000) }),
    ],
    limits: ["ofDirect", "extraFailures"],
  };
}

/** Under `onFailure: mirror`. `trouble` returns the timeout, the device's faults, and how its one client differs. */
const mirrored = (trouble) => (random) => {
  const reads = sensors(random, random.int(4, 8));
  const { timeoutMs, faults, client, limits = [], isWrongDirectly } = trouble(random);
  const longReads = random.chance(0.3) ? longReadFault(random, reads) : undefined;
  return {
    line: "tcp",
    timeoutMs,
    keys: recipe(random, { onFailure: "mirror", blockReads: random.chance(0.7), blockReadGap: 0 }),
    device: { ...faults, memory: { registers: registersFor(random, reads, SLOW_MOVES), longReads } },
    clients: [sweeper(random, reads, { givesUp: "trust", ...client })],
    limits: ["ofDirect", "madeUp", ...limits],
    isWrongDirectly,
  };
};

/**
 * If the proxy waits longer than its client does, two losses running can hold a good read up until the client has given
 * it up, and the client then takes that reply for the next. So those are left out.
 */
function lossy(random) {
  const timeoutMs = random.pick([undefined, 1000, 1990]);
  return { timeoutMs, faults: { lossOneIn: random.int(15, 60), lossesApartMs: timeoutMs ? 0 : 10_000 } };
}

/** After the proxy's timeout, and before the client's. */
const slow = (random) => ({
  timeoutMs: 1000,
  faults: { slow: { oneIn: random.int(5, 20), delayMs: [1100, 1800] } },
  client: { patienceMs: 4000, periodMs: random.int(8000, 10_000) },
});

/** After the client has given up and asked again, which on a direct connection puts it out of step for good. */
const tooLate = (random) => ({
  timeoutMs: 500,
  faults: { slow: { oneIn: random.int(30, 60), delayMs: [1300, 1450] } },
  client: { patienceMs: 1000, periodMs: 900 },
  isWrongDirectly: true,
});

function away(random) {
  const outages = random.list(2, (n) => {
    const fromMs = 120_000 * n + random.int(35_000, 80_000);
    return { fromMs, untilMs: fromMs + random.int(15_000, 40_000) };
  });
  return { faults: { away: { outages, refuses: random.chance(0.5) } }, limits: ["extraSilences"] };
}

export const CACHED_KINDS = {
  "wrong-long-reads": wrongLongReads([0]),
  "wrong-at-night": wrongLongReads([0.3, 0.6, 0.9, 1]),
  "lively-values": livelyValues,
  "late-writes": lateWrites,
  "mirror-lossy": mirrored(lossy),
  "mirror-slow": mirrored(slow),
  "mirror-too-late": mirrored(tooLate),
  "mirror-away": mirrored(away),
};
