// A request, the client's queue that it waits in, and the round trip that carries it.
import { NO_BYTES } from "../base/bytes.ts";
import type { LongReply } from "../blocks/known-read.ts";
import { Exchange, type Reply, type Unknown } from "../link/exchange.ts";
import { LINE_REST_MS } from "../link/pacing.ts";
import { ParsedRequest } from "../modbus/request.ts";
import type { LineEntry, LineUse } from "./entry.ts";
import { RequestRecord, UnitRecord } from "./records.ts";

/** Stands in until a request is submitted. One that the cache answers never is. */
const NO_RECORD = new RequestRecord(new UnitRecord(0), new ParsedRequest(0, NO_BYTES));

export interface Answer extends Reply {
  /** False if a write that could change it was acknowledged while it was on its way, or if its block is cached. */
  readonly mayCache: boolean;
  /** The reply that it is, or is cut from. */
  readonly source: LongReply;
}

/** It never left the proxy, or it is a read whose second try never did. */
export interface NotSent {
  readonly kind: "not-sent";
  readonly reason:
    | "queue-full"
    | "expired"
    | "unreachable"
    | "silent"
    | "client-gone"
    | "earlier-write-failed"
    | "denied"
    | "disabled";
}

/** How long past one timeout the write of a client that has closed may wait: one stall, and no surprise. */
export const CLOSED_WRITE_GRACE_MS = 500;

/** A request goes down once, and one of these comes back up. */
export type Outcome = Answer | NotSent | Unknown;

/** One client's requests to one line that are not yet sent, in its own order. Only the first competes for a turn. */
export class ClientQueue {
  readonly requests: Request[] = [];
  /** The client has sent FIN, and may be gone. */
  hasClosed = false;
  /** Its connection has ended, so only its writes still matter. */
  isGone = false;
  /** It joins no round trip that was sent before this point in the sequence, so that it never sees time run back. */
  joinsFrom = 0;
}

/** What an entry asks of its line. It outlives its client: a write still goes after the socket has closed. */
export abstract class Request extends ParsedRequest implements LineUse {
  abstract readonly entry: LineEntry;
  abstract readonly queue: ClientQueue;
  abstract readonly arrivedAt: number;
  /** How long its reply may be served again. */
  ttlMs = 0;
  hasPriority = false;
  isBroadcast = false;
  /** No client asked for it. */
  isBackground = false;
  /** The cache has its answer, but its client is owed earlier replies. It is not sent unless a write waits behind it. */
  isHeld = false;
  /** Its client has given it up, and asked something else. It does not go again, and gets only a real reply. */
  isAbandoned = false;
  /** Its client has given up a read that is still on the wire. */
  followsAbandoned = false;
  lineMs = 0;
  ownTrips = 0;

  // The line sets the rest.
  state: "new" | "waiting" | "sent" | "ended" = "new";
  record: RequestRecord = NO_RECORD;
  /** Its place among all arrivals. */
  sequence = 0;
  /** Its place in the round, from when it first came to the front of its client's queue. */
  turn = 0;
  trip: RoundTrip | undefined = undefined;
  /** Whether it counts against the queue's limit together with identical reads. */
  sharesPlace = false;
  /** It has been on the wire before, and now goes just as it was asked. */
  isRetry = false;
  wasCutOff = false;

  /** Called once, unless it is cancelled first. */
  abstract finish(outcome: Outcome): void;

  /** It has timed out, and now the device has answered it after all. */
  onLateReply(_pdu: Uint8Array): void {}

  get deadline(): number {
    const { maxQueueWaitMs, backendRequestTimeoutMs } = this.entry.settings.connection;
    const mostMs = this.write && this.queue.hasClosed ? backendRequestTimeoutMs + CLOSED_WRITE_GRACE_MS : Infinity;
    return this.arrivedAt + Math.min(maxQueueWaitMs, mostMs);
  }
}

/** One request to the device, and all that wait for its reply. With no waiters, the proxy itself is asking. */
export class RoundTrip extends Exchange {
  readonly waiters: Request[] = [];
  /** Its place in the round. */
  turn = 0;
  /** The point in the sequence at which it was sent, or 0 before that. */
  sentAs = 0;
  /** For a merged read or a block, the reads that it stands for. */
  parts: readonly RequestRecord[] | undefined = undefined;
  /** Above 0 for a block, which is cached whole. */
  blockTtlMs = 0;
  isOutdated = false;
  isHeartbeat = false;
  /** For a resync read, the round trip that waits for it. */
  standsFor: RoundTrip | undefined = undefined;
  /** It is a write whose resync read went unanswered. */
  skipsResync = false;

  /** Its timeout counts from this. */
  timedFrom = 0;
  /** When it will have been waited for unusually long. Only a plain read ever is. */
  overdueAt = Infinity;
  /** `watched` has the alarm set for that time. */
  lateness: "none" | "watched" | "overdue" = "none";
  /** After this time, an identical read would rather pass it than join it. */
  joinableUntil = Infinity;
  /** It was on the wire together with a repeat or a pass, which may be why it fails. */
  isAtRisk = false;
  /** It passed with nothing to show that either read is ever answered. */
  isBlindPass = false;
  /** When a read that was sent behind it was answered. From then on it does not hold the line. */
  passedAt: number | undefined = undefined;

  constructor(
    request: ParsedRequest,
    readonly record: RequestRecord,
    readonly entry: LineEntry,
  ) {
    super(request, record);
  }

  get timeoutMs(): number {
    return this.entry.settings.connection.backendRequestTimeoutMs;
  }

  get dueAt(): number {
    return this.timedFrom + this.wireMs + (this.isBroadcast ? LINE_REST_MS : this.timeoutMs);
  }

  get isSecondTry(): boolean {
    for (const { wasCutOff } of this.waiters) if (wasCutOff) return true;
    return false;
  }

  get followsAbandoned(): boolean {
    return this.waiters.some(({ followsAbandoned }) => followsAbandoned);
  }

  get isHeld(): boolean {
    return this.waiters[0]?.isHeld === true;
  }

  replyOf(pdu: Uint8Array): LongReply {
    return { range: this.record.known?.read ?? this.request, pdu, askedAt: this.sentAt, parts: this.parts };
  }

  hasExpired(now: number): boolean {
    for (const request of this.waiters) if (now >= request.deadline) return true;
    return false;
  }

  /** The round trip that is answerable for what becomes of this one. */
  get asked(): RoundTrip {
    return this.standsFor ?? this;
  }

  get isExpectedToAnswer(): boolean {
    return this.asked.isHeartbeat || this.asked.record.hasAnswered;
  }

  /** A read that may be shared may also be sent twice, or out of its turn. */
  get isPlainRead(): boolean {
    return this.request.isTableRead && this.entry.settings.shareReads;
  }
}
