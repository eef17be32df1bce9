// An entry's last minute, from readings of its running totals.
import { rounded } from "./traffic-report.ts";

export const READING_MS = 3000;
/** A minute's worth. */
export const MINUTE_POINTS = 20;
/** Load is judged over fewer, so that an overload shows at once, and is over when it is over. */
const LOAD_POINTS = 3;

/** Running totals that `lastMinute` tells the growth of. `turnedAway` are clients, and the rest requests or connections. */
const COUNTED = [
  "requests",
  "exceptions",
  "failed",
  "refused",
  "timeouts",
  "invalidBcdWarnings",
  "foreignRequests",
  "connectionsDropped",
  "turnedAway",
] as const;
export type LastMinute = Record<(typeof COUNTED)[number], number>;

export interface Reading extends Readonly<LastMinute> {
  readonly at: number;
  readonly sent: number;
  /** The requests that were for the line, and their waits. */
  readonly waits: number;
  readonly waitMs: number;
  /** These three are the line's. */
  readonly roundTrips: number;
  readonly roundTripMs: number;
  readonly busyMs: number;
}

export interface Load {
  requestsPerSecond: number;
  sentPerSecond: number;
  busyShare: number;
  meanWaitMs: number;
  meanRoundTripMs: number;
}

export interface Recent {
  load: Load;
  lastMinute: LastMinute;
}

/** `readings` is oldest first, and ends with one of this moment. */
export function recentOf(readings: readonly Reading[]): Recent {
  const since = (from: Reading | undefined, key: keyof Reading): number =>
    (readings.at(-1)?.[key] ?? 0) - (from?.[key] ?? 0);
  const lately = (key: keyof Reading): number => since(readings.at(-2 - LOAD_POINTS) ?? readings[0], key);
  const per = (key: keyof Reading, of: keyof Reading): number => lately(key) / Math.max(1, lately(of));
  return {
    load: {
      requestsPerSecond: rounded(1000 * per("requests", "at")),
      sentPerSecond: rounded(1000 * per("sent", "at")),
      busyShare: rounded(Math.min(1, per("busyMs", "at"))),
      meanWaitMs: rounded(per("waitMs", "waits")),
      meanRoundTripMs: rounded(per("roundTripMs", "roundTrips")),
    },
    lastMinute: Object.fromEntries(COUNTED.map((key) => [key, since(readings[0], key)])) as LastMinute,
  };
}
