import { Alarm, Timeout } from "../base/clock.ts";
import type { Environment } from "../base/io.ts";
import type { PendingWork, Task } from "../base/pending-work.ts";
import { DeviceWatch } from "../device/watch.ts";
import type { LinkEvents, Reply, Unknown } from "../link/exchange.ts";
import { Link } from "../link/link.ts";
import type { Write } from "../modbus/request.ts";
import { BackgroundReads, type Refresh } from "./background-reads.ts";
import { LineContext } from "./context.ts";
import { goesAgain, isData, mayHaveLanded, sliceFor } from "./outcomes.ts";
import { Overdue } from "./overdue.ts";
import { MAX_QUEUED_REQUESTS } from "./queue-limit.ts";
import { Records } from "./records.ts";
import type { Answer, NotSent, Outcome, Request, RoundTrip } from "./request.ts";
import { Rest } from "./rest.ts";
import { type LineParts, Sender } from "./sender.ts";
import { outdate, Sharing } from "./sharing.ts";
import { Turns } from "./turns.ts";
import { Waits } from "./waits.ts";
import { Widener } from "./widener.ts";

/**
 * One line, shared by every entry that names it. A request comes in at `submit` and leaves at `end`, once. Every event
 * leads to `work`, which sends all that may go, and `onOutcome` says what a round trip means for those that waited.
 */
export class Line implements Task, LinkEvents<RoundTrip>, LineParts {
  isPending = false;
  nextPending: Task | undefined = undefined;
  readonly context: LineContext;
  readonly device: DeviceWatch;
  readonly link: Link<RoundTrip>;
  readonly records = new Records();
  readonly sharing = new Sharing();
  readonly turns = new Turns(this.sharing);
  readonly widener: Widener;
  readonly rest: Rest;
  readonly overdue: Overdue;
  readonly background: BackgroundReads;
  readonly sender = new Sender(this);
  private readonly waits: Waits;
  private readonly alarm: Timeout;
  /**
   * Rings after the events of this turn of the loop. A pipeline is filled then, so that all their requests share one
   * write. A write goes then too, in case one of those events is the PLC hanging up.
   */
  private readonly endOfTurn: Alarm;
  private isEndOfTurn = false;
  /** No waiting request's deadline is earlier. */
  private expiresAt = Infinity;
  private openCount = 0;
  /** Connections by their number: the latest that cut requests off, and the latest counted in `disconnectCascades`. */
  private lastDropped = 0;
  private lastCounted = 0;
  private closing: { readonly at: number; readonly done: (() => void) | undefined } | undefined;

  constructor(
    environment: Environment,
    private readonly pending: PendingWork,
  ) {
    this.context = new LineContext(environment);
    this.device = new DeviceWatch(this.context, (event) => {
      if (event.kind === "changed") this.widener.checks.forget(this.records.reads());
      for (const entry of this.context.entries) entry.onDeviceEvent(event);
    });
    this.link = new Link(this.context, this.device, this);
    this.widener = new Widener(this.records, this.turns, this.sharing, this.context.log);
    this.rest = new Rest(this.records, this.context.log);
    this.overdue = new Overdue(this.context);
    this.background = new BackgroundReads(this);
    this.waits = new Waits(this);
    this.alarm = new Timeout(environment.clock, (asOf) => this.onTime(asOf));
    this.endOfTurn = new Alarm(environment.clock, () => {
      this.isEndOfTurn = true;
      this.onChange();
      this.isEndOfTurn = false;
    });
  }

  /** Starts the line, or brings it under its entries' new settings, or calls off `close`. */
  start(): void {
    this.closing = undefined;
    this.link.applySettings();
    this.expireBy(0);
  }

  /** Answers what is open, for `gracefulShutdownTimeoutMs` at most, lets go of the device, and then calls back. */
  close(mostMs: number, done = this.closing?.done): void {
    const { clock, settings } = this.context;
    const at = Math.min(
      clock.now() + Math.min(mostMs, settings.connection.gracefulShutdownTimeoutMs),
      this.closing?.at ?? Infinity,
    );
    this.closing = { at, done };
    this.wakeBy(at);
    this.link.connection.stopDialing();
    if (mostMs === 0) this.link.stop();
    this.pending.addForDevice(this);
  }

  submit(request: Request): void {
    request.record = this.records.recordOf(request);
    this.openCount++;
    if (!this.turns.limit.hasPlaceFor(request) && !this.makeRoomFor(request)) {
      request.entry.log.emit("multiplex.queue.full", `${MAX_QUEUED_REQUESTS} requests are queued; refusing more`);
      this.end(request, { kind: "not-sent", reason: "queue-full" });
      return;
    }
    if (request.write) this.sharing.beginWrite(request);
    this.turns.add(request);
    this.expireBy(request.deadline);
    this.pending.addForDevice(this);
  }

  refresh(refresh: Refresh): void {
    this.background.addRefresh(refresh);
    this.pending.addForDevice(this);
  }

  /** Lets a held read go to the device after all. */
  release(request: Request): void {
    this.turns.release(request);
    this.pending.addForDevice(this);
  }

  /** Ends a request that is still waiting. With no reason, the cache has answered it and it has no outcome. */
  fail(request: Request, reason: NotSent["reason"] | undefined): void {
    if (request.state !== "waiting") return;
    if (reason === "expired") {
      const message = `a request waited ${Math.round(request.deadline - request.arrivedAt)} ms and was not sent`;
      request.entry.log.emit("multiplex.request.expired", message);
    }
    this.turns.cancel(request);
    this.end(request, reason && { kind: "not-sent", reason });
  }

  /** Has the waiting requests' deadlines looked at by this time. */
  expireBy(time: number): void {
    if (time >= this.expiresAt) return;
    this.expiresAt = time;
    this.wakeBy(time);
  }

  wakeBy(time: number): void {
    this.alarm.ringBy(time);
  }

  onTime(asOf: number): void {
    const now = this.context.clock.now();
    this.link.onTime(asOf, now);
    this.waits.onTime(asOf, now);
    if (asOf >= this.expiresAt) this.failExpired(now);
    if (this.closing && asOf >= this.closing.at) {
      this.link.stop();
      for (const request of this.turns.waiting()) this.fail(request, "unreachable");
    }
    this.wakeBy(Math.min(this.expiresAt, this.closing?.at ?? Infinity));
    this.onChange();
  }

  onChange(): void {
    this.pending.addForDevice(this);
    this.pending.run();
  }

  /** Sends all that may go now, in one write. */
  work(): void {
    const { link, closing } = this;
    const now = this.context.clock.now();
    if (link.connection.hasOldSettings && link.open.length === 0) link.reset();
    this.waits.repeatIfOverdue(now);
    while (this.turns.trips.length > 0 ? this.sendNext(now) : this.background.useIdleLine(now));
    this.waits.watch(now);
    link.flush();
    if (!closing || this.openCount > 0) return;
    this.closing = undefined;
    link.stop();
    this.alarm.clear();
    this.endOfTurn.clear();
    this.expiresAt = Infinity;
    closing.done?.();
  }

  /** A held read is spared, since the cache may yet answer it. */
  onUnreachable(): void {
    for (const request of this.turns.waiting().filter(({ isHeld }) => !isHeld)) this.fail(request, "unreachable");
  }

  onLate(trip: RoundTrip, pdu: Uint8Array | undefined, now: number): void {
    if (trip.request.write) this.onWrite(trip.request.write);
    this.waits.onLate(trip, pdu, now);
  }

  onMisfit(trip: RoundTrip, isDoubted: boolean, now: number): void {
    this.waits.onMisfit(trip, isDoubted, now);
  }

  onOutcome(trip: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { standsFor, waiters, parts } = trip;
    const isOnceMore = outcome.kind === "unknown" && this.waits.isOnceMore(trip);
    const wasSilent = this.waits.onOutcome(trip, outcome, now);
    this.sharing.withdraw(trip);
    if (wasSilent || !standsFor) this.turns.onEnded(trip.asked, wasSilent);
    if (standsFor) {
      // Its silence stands for a read's own. A write is never refused on a guess.
      standsFor.skipsResync = wasSilent && standsFor.request.write !== undefined;
      const fails = wasSilent && !standsFor.skipsResync && !isOnceMore;
      for (const request of [...standsFor.waiters]) {
        if (fails) this.fail(request, "silent");
        else request.wasCutOff ||= outcome.kind === "unknown" && outcome.reason === "cut-off";
      }
    } else if (outcome.kind === "unknown") {
      const isCutOff = outcome.reason === "cut-off" && !trip.isAtRisk;
      if (isCutOff) this.lastDropped = this.context.counters.connectsSuccess;
      for (const request of waiters) {
        const isAgain = goesAgain(request, trip, outcome, isOnceMore, now);
        request.wasCutOff ||= isCutOff;
        if (isAgain) this.putBack(request, now);
        else this.end(request, outcome);
      }
    } else if (parts && !isData(outcome)) {
      for (const request of waiters) this.putBack(request, now);
    } else {
      this.answer(trip, outcome, now);
    }
    // A shutdown does not wait out one timeout after another for clients that have left.
    if (wasSilent && this.closing)
      for (const request of this.turns.readsOfClosedClients()) this.fail(request, "silent");
  }

  /** Returns whether anything changed, so that there may be more to do. */
  private sendNext(now: number): boolean {
    const { link, rest, turns, sender } = this;
    const resting = rest.isEmpty ? undefined : turns.trips.find((trip) => !trip.isHeld && rest.refuses(trip, now));
    if (resting) {
      rest.onRefused(resting, now);
      for (const request of [...resting.waiters]) this.fail(request, "silent");
      return true;
    }
    const isReady = link.prepare(now);
    if (link.connection.isStopping && !link.connection.socket) this.onUnreachable();
    const trip = isReady ? sender.next(now) : undefined;
    if (!trip) return false;
    if (!this.isEndOfTurn && (trip.request.write || this.context.settings.connection.pipelineDepth > 1)) {
      this.endOfTurn.ringIn(0);
      return false;
    }
    if (trip.hasExpired(now)) this.failExpired(now);
    else sender.send(trip, now);
    return true;
  }

  /** Identical reads get one object, so that it is decoded and stored once. */
  private answer(trip: RoundTrip, { pdu, isOdd, receivedAt }: Reply, now: number): void {
    const { waiters, isOutdated, blockTtlMs } = trip;
    const source = trip.replyOf(pdu);
    const whole: Answer = { kind: "reply", pdu, isOdd, receivedAt, source, mayCache: !isOutdated && blockTtlMs === 0 };
    if (blockTtlMs > 0 && !isOutdated) trip.entry.onBlock(whole, blockTtlMs);
    const unchecked = trip.parts && this.widener.unchecked(trip, source);
    for (const request of unchecked ?? []) this.putBack(request, now);
    let answer = whole;
    let { record } = trip;
    for (const request of waiters) {
      if (unchecked?.has(request)) continue;
      if (trip.parts && request.record !== record) answer = sliceFor(request, whole);
      if (request.queue.isGone && waiters.length > 1) request.entry.counters.coalescedResponseToDeadUpstream++;
      record = request.record;
      this.end(request, answer);
    }
  }

  private failExpired(now: number): void {
    this.expiresAt = Infinity;
    for (const request of this.turns.waiting()) {
      if (now >= request.deadline) this.fail(request, "expired");
      else this.expireBy(request.deadline);
    }
  }

  private putBack(request: Request, now: number): void {
    // Back in the queue, an expired read could join another on the wire, and so outlast its deadline by a whole timeout.
    if (request.queue.isGone || request.isAbandoned || now >= request.deadline) {
      this.end(request, { kind: "not-sent", reason: now >= request.deadline ? "expired" : "client-gone" });
      return;
    }
    this.turns.putBack(request);
    this.expireBy(request.deadline);
  }

  /** Clients that have closed give up their reads' places to one that has not. */
  private makeRoomFor(request: Request): boolean {
    if (request.write || request.queue.hasClosed) return false;
    for (const other of this.turns.readsOfClosedClients()) {
      this.fail(other, "queue-full");
      if (this.turns.limit.hasPlaceFor(request)) return true;
    }
    return false;
  }

  private onWrite(write: Write): void {
    outdate(this.link.open, write);
    for (const entry of this.context.entries) entry.onWrite(write);
  }

  private end(request: Request, outcome: Outcome | undefined): void {
    request.state = "ended";
    this.openCount--;
    this.pending.addForDevice(this);
    if (!outcome) return;
    if (request.write) {
      this.sharing.endWrite(request);
      if (mayHaveLanded(outcome)) this.onWrite(request.write);
    }
    if (request.wasCutOff && outcome.kind !== "reply" && this.lastCounted !== this.lastDropped) {
      this.lastCounted = this.lastDropped;
      this.context.counters.disconnectCascades++;
    }
    request.finish(outcome);
  }
}
