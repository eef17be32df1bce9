import { u8 } from "../base/bytes.ts";
import { Alarm } from "../base/clock.ts";
import type { Environment } from "../base/io.ts";
import type { PendingWork, Task } from "../base/pending-work.ts";
import { DeviceWatch } from "../link/device-watch.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { Link, type LinkEvents } from "../link/link.ts";
import { isException } from "../modbus/protocol.ts";
import { isGatewayFailure, isRefusal, sliceReply } from "../modbus/reply.ts";
import { overlaps, type ParsedRequest, type Read, type Write, type WriteScope, widen } from "../modbus/request.ts";
import type { Refresh } from "./background-reads.ts";
import { LineContext } from "./context.ts";
import { type DispatchEvents, Dispatcher } from "./dispatcher.ts";
import type { LineEntry } from "./entry.ts";
import type { RequestRecord } from "./history.ts";
import { MAX_QUEUED_REQUESTS } from "./queue-limit.ts";
import type { Answer, NotSent, Outcome, Request, RoundTrip } from "./request.ts";
import { GATEWAY_WAIT_MS } from "./silence.ts";

/**
 * One line, shared by every entry that names it. A request comes in at `submit` and leaves at `end`, once. Between
 * them the dispatcher sends it, and `onOutcome` decides what its round trip means for each request that waited.
 */
export class Multiplexer implements Task, LinkEvents<RoundTrip>, DispatchEvents {
  isPending = false;
  nextPending: Task | undefined = undefined;
  readonly context: LineContext;
  readonly device: DeviceWatch;
  readonly link: Link<RoundTrip>;
  readonly dispatcher: Dispatcher;
  private openCount = 0;
  /** Connections by their number: the latest that cut requests off, and the latest counted in `disconnectCascades`. */
  private lastDropped = 0;
  private lastCounted = 0;
  private closing: { deadline: Alarm; done: () => void } | undefined;

  constructor(
    environment: Environment,
    private readonly pending: PendingWork,
  ) {
    this.context = new LineContext(environment);
    this.device = new DeviceWatch(this.context, (event) => {
      for (const entry of this.context.entries) entry.onDeviceEvent(event);
    });
    this.link = new Link(this.context, this.device, this);
    this.dispatcher = new Dispatcher(this.context, this.link, this);
  }

  /** Starts the line, or brings it under new settings, or calls off `close`. */
  applySettings(entries: readonly LineEntry[]): void {
    this.context.setEntries(entries);
    this.closing?.deadline.clear();
    this.closing = undefined;
    this.link.applySettings();
    this.dispatcher.expireBy(this.context.clock.now());
  }

  /** Answers what is open, for `gracefulShutdownTimeoutMs` at most, and then calls back. */
  close(done: () => void): void {
    const deadline = new Alarm(this.context.clock, () => {
      this.link.stop();
      for (const request of this.dispatcher.scheduler.waiting()) this.fail(request, "unreachable");
      this.onChange();
    });
    deadline.ringIn(this.context.settings.connection.gracefulShutdownTimeoutMs);
    this.closing = { deadline, done };
    this.link.connector.stopDialing();
    this.pending.addForDevice(this);
  }

  submit(request: Request): void {
    const { scheduler, sharing } = this.dispatcher;
    request.record = this.recordOf(request);
    if (!scheduler.limit.hasPlaceFor(request) && !this.makeRoomFor(request)) {
      request.entry.log.emit("multiplex.queue.full", `${MAX_QUEUED_REQUESTS} requests are queued; refusing more`);
      request.finish({ kind: "not-sent", reason: "queue-full" });
      return;
    }
    this.openCount++;
    if (request.write) sharing.beginWrite(request);
    scheduler.add(request);
    this.dispatcher.expireBy(request.deadline);
    this.pending.addForDevice(this);
  }

  recordOf(request: ParsedRequest): RequestRecord {
    return this.dispatcher.history.recordOf(request);
  }

  /** Whether a write that could change the read is waiting or on the wire. */
  isBeingWritten(read: Read, scope: WriteScope): boolean {
    return this.dispatcher.sharing.isBeingWritten(read, scope);
  }

  refresh(refresh: Refresh): void {
    this.dispatcher.background.addRefresh(refresh);
    this.pending.addForDevice(this);
  }

  /** Takes back a waiting request, which then has no outcome. */
  cancel(request: Request): void {
    this.dispatcher.scheduler.cancel(request);
    this.forget(request);
  }

  /** Lets a held read go to the device after all. */
  release(request: Request): void {
    this.dispatcher.scheduler.release(request);
    this.pending.addForDevice(this);
  }

  fail(request: Request, reason: NotSent["reason"]): void {
    if (request.state !== "waiting") return;
    if (reason === "expired") {
      const { log, settings } = request.entry;
      log.emit(
        "multiplex.request.expired",
        `a request waited ${settings.connection.maxQueueWaitMs} ms and was not sent`,
      );
    }
    this.dispatcher.scheduler.cancel(request);
    this.end(request, { kind: "not-sent", reason });
  }

  /** Keeps the reads on the wire that a write could change from being joined or cached. */
  outdate(write: Write): void {
    for (const trip of this.link.open) {
      trip.isOutdated ||= overlaps(widen(write, trip.entry.settings.invalidate), trip.request);
    }
  }

  onChange(): void {
    this.pending.addForDevice(this);
    this.pending.run();
  }

  work(): void {
    this.dispatcher.dispatch(this.context.clock.now());
    const { closing } = this;
    if (!closing || this.openCount > 0) return;
    this.closing = undefined;
    closing.deadline.clear();
    this.link.stop();
    this.dispatcher.stop();
    closing.done();
  }

  onWrite(write: Write): void {
    this.outdate(write);
    for (const entry of this.context.entries) entry.onWrite(write);
  }

  onOutcome(trip: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { sharing, widener } = this.dispatcher;
    sharing.withdraw(trip.record, trip);
    if (trip.parts) for (const record of trip.parts) sharing.withdraw(record, trip);
    if (trip.request.isTableRead && trip.waiters.length > 0) widener.onOutcome(trip, outcome, now);
    this.count(trip, outcome, now);
    trip.entry.observer?.onRoundTrip(trip, trip.waiters, outcome, now);
    const wasSilent = this.noteSilence(trip, outcome, now);

    if (trip.standsFor) {
      // A resync read stands in for the request that waits for it.
      if (wasSilent) for (const request of [...trip.standsFor.waiters]) this.fail(request, "silent");
    } else if (outcome.kind === "unknown") {
      if (trip.parts) trip.entry.counters.mergeFallbackCount++;
      if (outcome.reason === "cut-off") this.lastDropped = this.context.counters.connectsSuccess;
      this.retryOrEnd(trip, outcome);
    } else if (trip.parts && (outcome.isOdd || isException(outcome.pdu))) {
      trip.entry.counters.mergeFallbackCount++;
      for (const request of trip.waiters) this.putBack(request);
    } else {
      this.answer(trip, outcome);
    }
    if ((trip.standsFor ?? trip).isHeartbeat && outcome.kind === "unknown" && wasSilent) this.link.restart();
  }

  private count({ entry, request, sentAt }: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { unit, fc } = request;
    if (outcome.kind === "unknown") {
      if (outcome.reason !== "timeout") return;
      entry.counters.timeouts++;
      entry.log.emit("multiplex.request.timeout", this.link.connector.lastError ?? "", { unit, fc });
      return;
    }
    entry.roundTrips.add(now - sentAt);
    if (outcome.isOdd) {
      entry.counters.oddReplies++;
      entry.log.emit("multiplex.reply.odd", `unit ${unit} answers function ${fc} with an odd size or echo`, {
        unit,
        fc,
      });
    } else if (isException(outcome.pdu)) {
      const code = u8(outcome.pdu, 1);
      entry.exceptionsByCode.set(code, (entry.exceptionsByCode.get(code) ?? 0) + 1);
    }
  }

  /** Returns whether it was silence. */
  private noteSilence(trip: RoundTrip, outcome: Reply | Unknown, now: number): boolean {
    const { silence, scheduler, background } = this.dispatcher;
    const asked = trip.standsFor ?? trip;
    const isAnswer = outcome.kind === "reply" && !isGatewayFailure(outcome.pdu);
    const wasSilent =
      outcome.kind === "reply" ? !isAnswer && now - trip.sentAt >= GATEWAY_WAIT_MS : outcome.reason === "timeout";
    if (isAnswer) {
      background.liveUnit = trip.request.unit;
      if (trip.waiters.length === 0) silence.onUnitHeard(trip.record.unit);
      else silence.onAnswer(trip.record, now);
      if (trip.parts && !isException(outcome.pdu)) for (const record of trip.parts) silence.onAnswer(record, now);
    } else if (wasSilent && !asked.isHeartbeat) {
      // Any longer than its timeout was a stall of the proxy's own.
      const tookMs = Math.min(now - trip.sentAt, trip.wireMs + trip.timeoutMs);
      silence.onSilence(asked, tookMs + this.link.lineQuietMs(trip), now);
    } else if (outcome.kind === "unknown" && outcome.reason === "ambiguous") {
      silence.onAmbiguous(asked);
    }
    silence.onEnded(asked);
    if (wasSilent || asked === trip) scheduler.onEnded(asked, wasSilent);
    return wasSilent;
  }

  private answer({ request: asked, waiters, isOutdated, entry, blockTtlMs }: RoundTrip, reply: Reply): void {
    if (blockTtlMs > 0 && !isOutdated) entry.onBlock(asked, reply, blockTtlMs);
    const { pdu, isOdd, receivedAt } = reply;
    const whole: Answer = { kind: "reply", pdu, isOdd, receivedAt, mayCache: !isOutdated && blockTtlMs === 0 };
    let answer = whole;
    let { address, quantity } = asked;
    for (const request of waiters) {
      if (request.address !== address || request.quantity !== quantity) {
        ({ address, quantity } = request);
        answer = { ...whole, pdu: sliceReply(pdu, address - asked.address, quantity) };
      }
      if (request.queue.isGone && waiters.length > 1) request.entry.counters.coalescedResponseToDeadUpstream++;
      this.end(request, answer);
    }
  }

  /** A write may have been carried out, so it is never sent again. A read is, if it has not had a full try of its own. */
  private retryOrEnd(trip: RoundTrip, outcome: Unknown): void {
    for (const request of trip.waiters) {
      const isCutOff = outcome.reason === "cut-off";
      const hadItsTry = isCutOff ? request.wasCutOff : !trip.parts && request.sequence < trip.sentAs;
      request.wasCutOff ||= isCutOff;
      if (request.write || hadItsTry) this.end(request, outcome);
      else this.putBack(request);
    }
  }

  private putBack(request: Request): void {
    if (request.queue.isGone) {
      this.end(request, { kind: "not-sent", reason: "client-gone" });
      return;
    }
    // Back in the queue it could join another read on the wire, and so outlast its deadline by a whole timeout.
    if (this.context.clock.now() >= request.deadline) {
      this.end(request, { kind: "not-sent", reason: "expired" });
      return;
    }
    this.dispatcher.scheduler.putBack(request);
    this.dispatcher.expireBy(request.deadline);
  }

  /** Clients that have closed give up their reads' places to one that has not. */
  private makeRoomFor(request: Request): boolean {
    const { scheduler } = this.dispatcher;
    if (request.write || request.queue.hasClosed || !scheduler.hasClosedClients) return false;
    for (const other of scheduler.waiting()) {
      if (!other.write && other.queue.hasClosed) this.fail(other, "queue-full");
      if (scheduler.limit.hasPlaceFor(request)) return true;
    }
    return false;
  }

  private end(request: Request, outcome: Outcome): void {
    this.forget(request);
    const { write } = request;
    const mayHaveLanded = outcome.kind === "reply" ? !isRefusal(outcome.pdu) : outcome.kind === "unknown";
    if (write && mayHaveLanded) this.onWrite(write);
    if (request.wasCutOff && outcome.kind !== "reply" && this.lastCounted !== this.lastDropped) {
      this.lastCounted = this.lastDropped;
      this.context.counters.disconnectCascades++;
    }
    request.finish(outcome);
  }

  private forget(request: Request): void {
    request.state = "ended";
    this.openCount--;
    if (request.write) this.dispatcher.sharing.endWrite(request);
    this.pending.addForDevice(this);
  }
}
