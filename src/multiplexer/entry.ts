import type { Counters } from "../base/counters.ts";
import type { Log } from "../base/events.ts";
import type { Histogram } from "../base/histogram.ts";
import type { LinkSettings } from "../base/line-settings.ts";
import type { BlockRules } from "../blocks/choose.ts";
import type { LongReply } from "../blocks/known-read.ts";
import type { DeviceEvent } from "../device/watch.ts";
import type { Exchange, Reply, Unknown } from "../link/exchange.ts";
import type { Write, WriteScope } from "../modbus/request.ts";

/** The keys of `connection` that each entry keeps for itself. The rest are the line's, and its first entry's count. */
export const OWN_CONNECTION_KEYS: readonly string[] = ["backendRequestTimeoutMs", "maxQueueWaitMs", "maxClientsPerPlc"];

export interface EntrySettings extends LinkSettings {
  readonly name: string;
  /** A client's unit id to the PLC's. */
  readonly unitIdMap: Readonly<Record<number, number>>;
  /** The client unit ids that it answers, in order. Undefined is all. */
  readonly units: readonly number[] | undefined;
  /** How many requests may share a round trip. */
  readonly maxParties: number;
  /** False keeps its reads from being shared or merged. */
  readonly shareReads: boolean;
  readonly invalidate: WriteScope;
  readonly mergeReads: boolean;
  readonly blockReads: boolean;
  readonly blockReadGap: number;
  readonly maxReadRegisters: number;
}

/** What an observer works out of a request's part in the line's work, and keeps with it until it ends. */
export interface LineUse {
  lineMs: number;
  /** The round trips that were made for it, and not for a request that it joined. */
  ownTrips: number;
}

export interface EndedTrip extends Exchange {
  readonly waiters: readonly LineUse[];
  /** When another read passed it, if one did. */
  readonly passedAt: number | undefined;
}

export interface RoundTripObserver {
  /** Called before any of the waiters ends. */
  onRoundTrip(trip: EndedTrip, outcome: Reply | Unknown, now: number): void;
}

/** What a line knows of a PLC entry that uses it. A round trip is counted under the entry that asked first. */
export interface LineEntry extends BlockRules {
  readonly settings: EntrySettings;
  /** Its clients see of a failure what they would see on a direct connection. */
  readonly mirrors: boolean;
  readonly counters: Counters;
  readonly log: Log;
  readonly roundTrips: Histogram;
  readonly exceptionsByCode: Map<number, number>;
  readonly observer: RoundTripObserver | undefined;
  /** Its requests that wait to be sent. `QueueLimit` keeps this. */
  queueDepth: number;
  onBlock(reply: Reply & { readonly source: LongReply }, ttlMs: number): void;
  /** A write, through any entry of the line, may have changed this. */
  onWrite(write: Write): void;
  onDeviceEvent(event: DeviceEvent): void;
}
