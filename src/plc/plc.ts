import { NO_BYTES } from "../base/bytes.ts";
import type { Clock } from "../base/clock.ts";
import { type Counters, countRequest, newCounters } from "../base/counters.ts";
import type { Log } from "../base/events.ts";
import { Histogram } from "../base/histogram.ts";
import type { Environment } from "../base/io.ts";
import { hasIds } from "../base/line-settings.ts";
import { Rewriter } from "../bcd/rewriter.ts";
import { ResponseCache } from "../cache/response-cache.ts";
import type { Journal, Reason } from "../device/journal.ts";
import { ttlShare } from "../device/tracker.ts";
import type { DeviceEvent } from "../device/watch.ts";
import { Exception, exceptionPdu, isException, readPdu, readsBits } from "../modbus/protocol.ts";
import { acknowledgement } from "../modbus/reply.ts";
import { isBroadcastWrite, type Read, WHOLE_DEVICE, type Write, widen } from "../modbus/request.ts";
import type { Line } from "../multiplexer/line.ts";
import { mayHaveLanded } from "../multiplexer/outcomes.ts";
import type { Answer, Outcome } from "../multiplexer/request.ts";
import { outdate } from "../multiplexer/sharing.ts";
import { type Access, AccessRules, type Identity } from "./access.ts";
import { CachedReads } from "./cached-reads.ts";
import { type ClientRequest, type Handler, RefreshRequest } from "./client-request.ts";
import { type Ending, HIT, type Observer, REFUSED } from "./observer.ts";
import type { Broadcast, PlcSettings } from "./settings.ts";
import { isWithinLimits, noteDenied, type Validation, validateRequest } from "./validate.ts";
import { writeCountsOf } from "./write-limits.ts";

/** The reasons for not sending a request that have an exception of their own. Every other gets 0B. */
const REFUSALS: Partial<Record<string, number>> = {
  "queue-full": Exception.busy,
  denied: Exception.illegalFunction,
  disabled: Exception.gatewayPathUnavailable,
};

/** Only one that is serving takes requests and needs its device. `closed`: no port leads to it. */
export type Duty = "serving" | "closed" | "standby" | "disabled";

/** One entry of the config. A request passes its access rules, BCD and cache on the way to its line, and back. */
export class Plc implements Handler, Validation {
  readonly counters: Counters = newCounters();
  readonly roundTrips = new Histogram();
  readonly exceptionsByCode = new Map<number, number>();
  readonly clock: Clock;
  /** Adds the entry's name to every line. */
  readonly log: Log;
  readonly cache: ResponseCache;
  /** Replaced whenever the cache is flushed, so it also marks the requests whose replies must not be stored. */
  rewriter: Rewriter;
  rules: AccessRules;
  queueDepth = 0;
  duty: Duty = "closed";
  observer: Observer | undefined = undefined;
  private readonly reads = new CachedReads(this, (read, ttlMs, now) => new RefreshRequest(this, read, ttlMs, now));
  private isRemoved = false;
  /** The latest client that was turned away before it could ask, and why. */
  turnedAway = "";
  private clientHint: string | null = null;
  private clientHintAt = -Infinity;
  /** The waiters of a round trip end one after another, so this has a shared reply decoded and stored once. */
  private lastAnswer: Answer | undefined;
  private lastRewriter: Rewriter | undefined;
  private lastDecoded = NO_BYTES;

  constructor(
    public settings: PlcSettings,
    readonly line: Line,
    { clock, log }: Environment,
    private readonly journal: Journal,
  ) {
    this.clock = clock;
    this.log = {
      get debugging(): boolean {
        return log.debugging;
      },
      emit: (event, message, fields) => log.emit(event, message, { plc: this.settings.name, ...fields }),
    };
    this.rewriter = new Rewriter(settings.tags, this.counters, this.log);
    this.cache = new ResponseCache(settings.cache, clock, this.counters, this.log, () => this.record("ttl_expired", 1));
    this.rules = new AccessRules(settings);
    this.adaptTtl();
  }

  get takesAnySize(): boolean {
    return this.line.context.settings.connection.lenientFraming;
  }

  get mirrors(): boolean {
    return this.settings.onFailure === "mirror";
  }

  /** The latest fault that a setting would cure. */
  get hint(): string | null {
    return this.line.link.diagnosis.hint ?? this.clientHint;
  }

  get hintedAt(): number {
    const { hint, hintedAt } = this.line.link.diagnosis;
    return hint === null ? this.clientHintAt : hintedAt;
  }

  /** New settings for the same device. */
  applySettings(settings: PlcSettings): void {
    const old = this.settings;
    if (Bun.deepEquals(old, settings)) return;
    this.settings = settings;
    if (old.listenProtocol !== settings.listenProtocol || settings.connection.lenientFraming) this.clientHint = null;
    const cachedUnder = ({ tags, cacheRanges, protocol, invalidate }: PlcSettings): unknown => [
      tags.isEmpty || tags,
      cacheRanges,
      protocol,
      invalidate,
    ];
    if (!Bun.deepEquals(cachedUnder(old), cachedUnder(settings))) this.flush("reload");
    this.cache.configure(settings.cache);
    this.rules = new AccessRules(settings);
    this.adaptTtl();
  }

  /** Empties the cache, and keeps the reads that are under way from refilling it. */
  flush(reason: Reason, detail?: string): number {
    this.rewriter = new Rewriter(this.settings.tags, this.counters, this.log);
    outdate(this.line.link.open, WHOLE_DEVICE);
    const count = this.cache.flush(reason);
    this.record(reason, count, detail);
    return count;
  }

  /** It has left the config. What is open still ends. */
  remove(): void {
    this.isRemoved = true;
    this.flush("reload", "the PLC was removed, or now is another device");
  }

  accessOf(client: Identity): Access {
    return this.rules.accessOf(client, this.clock.wallMs());
  }

  submit(request: ClientRequest, isNextInLine: boolean, followsFailedWrite: boolean): void {
    countRequest(this.counters, request.fc);
    this.observer?.onArrival?.(request);
    const pdu =
      this.duty === "serving"
        ? validateRequest(request, request.access, request.client, this)
        : Exception.gatewayPathUnavailable;
    if (typeof pdu === "number") {
      this.refuse(request, pdu);
      return;
    }
    if (request.write && followsFailedWrite) {
      this.onOutcome(request, { kind: "not-sent", reason: "earlier-write-failed" });
      return;
    }
    const { writeLimits } = this.settings;
    if (
      request.write &&
      writeLimits.length > 0 &&
      !isWithinLimits(request, writeLimits, writeCountsOf(this.line), this)
    ) {
      this.refuse(request, Exception.busy);
      return;
    }
    request.pdu = pdu;
    request.hasPriority = request.access.hasPriority && !request.write;
    request.isBroadcast = isBroadcastWrite(request) && this.broadcast !== "off";
    const hit = request.isTableRead ? this.reads.onArrival(request, isNextInLine) : undefined;
    if (hit) this.reply(request, HIT, hit);
    else this.line.submit(request);
  }

  onNextInLine(request: ClientRequest): void {
    if (!request.awaitsLookup || request.state !== "waiting") return;
    const hit = this.reads.answer(request, this.clock.now());
    if (hit) {
      this.line.fail(request, undefined);
      this.reply(request, HIT, hit);
    } else if (request.isHeld) {
      this.line.release(request);
    }
  }

  fail(request: ClientRequest, reason: "client-gone" | "earlier-write-failed"): void {
    this.line.fail(request, reason);
  }

  onOutcome(request: ClientRequest, outcome: Outcome): void {
    const { fc, frame } = request;
    if (request.awaitsLookup) this.reads.countMiss(request);
    if (request.uncount && !mayHaveLanded(outcome)) request.uncount();
    const reply =
      outcome.kind === "reply" ? this.decode(request, frame.pdu, outcome) : this.madeUpReply(frame.pdu, outcome);
    if (reply) {
      this.reply(request, outcome, reply);
      return;
    }
    const reason = outcome.kind === "reply" ? undefined : outcome.reason;
    const refusal = reason && REFUSALS[reason];
    if (reason === "denied") noteDenied(frame.pdu, request.client, false, this);
    if (refusal) this.counters.refused++;
    else if (reason !== "client-gone" && !request.isAbandoned) this.counters.failed++;
    const isMirrored = this.mirrors && !refusal && reason !== undefined && reason !== "broadcast";
    const isDropped =
      reason === "unreachable" || (outcome.kind === "unknown" && reason === "cut-off" && !outcome.isGarbled);
    if (isMirrored && isDropped && !request.isAbandoned) request.client.hangUp();
    const told =
      isMirrored || request.isAbandoned ? NO_BYTES : exceptionPdu(fc, refusal ?? Exception.gatewayTargetFailed);
    const hasFailed = outcome.kind === "not-sent" ? reason !== "earlier-write-failed" : reason === "timeout";
    this.reply(request, outcome, told, hasFailed && request.write !== undefined);
  }

  onRefreshed(request: RefreshRequest, outcome: Outcome): void {
    if (outcome.kind === "reply") this.decode(request, request.pdu, outcome);
  }

  blockTtlOf(read: Read): number {
    if (!this.settings.blockReads || this.isRemoved) return 0;
    return !readsBits(read.fc) && this.rewriter.cutsInteger(read.address, read.quantity) ? 0 : this.reads.ttlOf(read);
  }

  isAllCacheable(range: Read): boolean {
    for (let address = range.address; address < range.address + range.quantity; address++) {
      if (this.reads.ttlOf({ ...range, address, quantity: 1 }) === 0) return false;
    }
    return true;
  }

  hasRecent(read: Read, ttlMs: number, now: number): boolean {
    return this.cache.hasRecent(read, ttlMs, now);
  }

  onBlock({ pdu, receivedAt, source }: Answer, ttlMs: number): void {
    const { range } = source;
    const decoded = this.rewriter.decode(readPdu(range.fc, range.address, range.quantity), pdu);
    this.cache.store(range, decoded, ttlMs, receivedAt, true, source);
  }

  onWrite(write: Write): void {
    const { invalidate, writeSettleMs, cacheRanges, tags } = this.settings;
    if (cacheRanges.length > 0 || !tags.isEmpty) this.cache.invalidate(widen(write, invalidate), writeSettleMs);
  }

  onDeviceEvent(event: DeviceEvent): void {
    if (event.kind === "changed") this.flush("changed", event.detail);
    else if (event.kind === "disappeared") this.record("disappeared", 0, event.detail);
    this.adaptTtl();
  }

  onClientHint(hint: string): void {
    this.clientHint = hint;
    this.clientHintAt = this.clock.now();
  }

  private get broadcast(): Broadcast {
    const { broadcast, protocol } = this.settings;
    return broadcast ?? (hasIds(protocol) || this.line.link.hasHeardUnit0 ? "off" : "exception");
  }

  private madeUpReply(asked: Uint8Array, outcome: Outcome): Uint8Array | undefined {
    if (outcome.kind !== "unknown" || outcome.reason !== "broadcast") return undefined;
    if (this.broadcast === "silent") return NO_BYTES;
    return this.broadcast === "acknowledge" ? acknowledgement(asked) : undefined;
  }

  /** The reply for the client, which is also stored if it may be. Nothing, if tags cannot be found in an odd one. */
  private decode(request: ClientRequest | RefreshRequest, asked: Uint8Array, answer: Answer): Uint8Array | undefined {
    const { rewriter, ttlMs } = request;
    if (isException(answer.pdu)) return answer.pdu;
    if (answer.isOdd) return rewriter.decodes(asked) ? undefined : rewriter.decodeEcho(answer.pdu);
    if (answer === this.lastAnswer && rewriter === this.lastRewriter) return this.lastDecoded;
    const pdu = rewriter.decode(asked, answer.pdu);
    if (ttlMs > 0 && rewriter === this.rewriter && answer.mayCache) {
      this.cache.store(request, pdu, ttlMs, answer.receivedAt, false, answer.source);
    }
    this.lastAnswer = answer;
    this.lastRewriter = rewriter;
    this.lastDecoded = pdu;
    return pdu;
  }

  private refuse(request: ClientRequest, code: number): void {
    this.counters.refused++;
    this.reply(request, REFUSED, exceptionPdu(request.fc, code));
  }

  private reply(request: ClientRequest, ending: Ending, reply: Uint8Array, isFailedWrite = false): void {
    this.observer?.onFinished(request, ending, reply);
    request.reply = reply;
    request.client.onReply(request, isFailedWrite);
  }

  private adaptTtl(): void {
    this.cache.ttlShare = this.settings.cache.adaptiveTtl ? ttlShare(this.line.device.confidence) : 1;
  }

  private record(reason: Reason, entries: number, detail: string | null = null): void {
    const { confidence } = this.line.device;
    this.journal.add({ plc: this.settings.name, wallMs: this.clock.wallMs(), reason, confidence, entries, detail });
  }
}
