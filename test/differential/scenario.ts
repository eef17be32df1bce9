import { Random } from "../support/random.ts";
import { CACHED_KINDS } from "./cached-kinds.ts";
import { KINDS as LINE_KINDS } from "./kinds.ts";

/** What the manual gives as the default `backendRequestTimeoutMs`. The relay has the same timeout as the proxy. */
const DEFAULT_TIMEOUT_MS = 3000;

const KINDS = { ...LINE_KINDS, ...CACHED_KINDS };
export const KIND_NAMES = Object.keys(KINDS);

/** Kinds are dealt out in turn, so any run of as many seeds as there are kinds has them all. */
export const kindOf = (seed) => KIND_NAMES[seed % KIND_NAMES.length];

/** Plain data, which all three runs of the seed share. */
export function makeScenario(seed) {
  const random = new Random(seed);
  const kind = kindOf(seed);
  const { line, timeoutMs, device, clients, limits = [], ...rest } = KINDS[kind](random);
  const fastestMs = random.int(2, 20);
  return {
    seed,
    kind,
    line,
    baud: line === "serial" ? random.pick([9600, 19_200]) : undefined,
    timeoutMs: timeoutMs ?? DEFAULT_TIMEOUT_MS,
    setsTimeout: timeoutMs !== undefined,
    limits,
    ...rest,
    device: { delayMs: [fastestMs, fastestMs + random.int(0, 8)], ...device },
    clients: clients.map((client, i) => ({
      startMs: random.int(100, 1000),
      givesUp: random.pick(["close", "reset"]),
      ...client,
      name: `${client.name} ${i + 1}`,
      writes: client.writes && { ...client.writes, firstValue: 5000 * i },
    })),
  };
}
