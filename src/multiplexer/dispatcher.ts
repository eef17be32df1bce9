import { Alarm } from "../base/clock.ts";
import type { Link } from "../link/link.ts";
import { BackgroundReads } from "./background-reads.ts";
import type { LineContext } from "./context.ts";
import { History } from "./history.ts";
import { type NotSent, type Request, RoundTrip } from "./request.ts";
import { type Gate, Scheduler } from "./scheduler.ts";
import { Sharing } from "./sharing.ts";
import { SilenceBudget } from "./silence.ts";
import { mayWiden, Widener } from "./widener.ts";

export interface DispatchEvents {
  /** Ends a request, if it is still waiting. */
  fail(request: Request, reason: NotSent["reason"]): void;
  submit(request: Request): void;
  /** Asks for another `dispatch`. */
  onChange(): void;
}

/** Moves waiting requests to the link, or fails them where they cannot or may not go. */
export class Dispatcher implements Gate {
  readonly history = new History();
  readonly sharing = new Sharing();
  readonly scheduler = new Scheduler(this.sharing);
  readonly widener = new Widener(this.history, this.scheduler, this.sharing);
  readonly silence: SilenceBudget;
  readonly background: BackgroundReads;
  private readonly expiry: Alarm;
  /**
   * Rings after the events of this turn of the loop. A pipeline is filled then, so that all their requests share one
   * write. A write goes then too, in case one of those events is the PLC hanging up.
   */
  private readonly endOfTurn: Alarm;
  private isEndOfTurn = false;
  /** The time of the current `dispatch`. */
  private now = 0;

  constructor(
    private readonly context: LineContext,
    private readonly link: Link<RoundTrip>,
    private readonly events: DispatchEvents,
  ) {
    this.silence = new SilenceBudget(this.history, context.log);
    this.background = new BackgroundReads(context, () => events.onChange());
    this.expiry = new Alarm(context.clock, () => {
      this.failOverdue(context.clock.now());
      events.onChange();
    });
    this.endOfTurn = new Alarm(context.clock, () => {
      this.isEndOfTurn = true;
      events.onChange();
      this.isEndOfTurn = false;
    });
  }

  /** Sends all that may go now, in one write. */
  dispatch(now: number): void {
    this.now = now;
    this.link.replaceIfTlsChanged();
    while (this.scheduler.trips.length > 0 ? this.sendNext(now) : this.useIdleLine(now));
    this.link.flush();
  }

  /** Has the waiting requests' deadlines looked at by this time. */
  expireBy(time: number): void {
    this.expiry.ringBy(time);
  }

  stop(): void {
    this.expiry.clear();
    this.endOfTurn.clear();
    this.background.stop();
  }

  mayGo(trip: RoundTrip): boolean {
    const ruling = this.silence.rule(trip, this.now);
    return (ruling === "go" || ruling === "try") && !this.link.guard.isQuiet(trip.request.unit, this.now);
  }

  isPromising(trip: RoundTrip): boolean {
    return this.silence.isPromising(trip);
  }

  /** Returns whether anything changed, so that there may be more to do. */
  private sendNext(now: number): boolean {
    const { link, scheduler } = this;
    if (this.silence.mayRefuse(now) && this.refuseSuspect(now)) return true;
    link.prepare(now);
    if (link.connector.unreachable) this.failUnreachable();
    const trip = link.hasRoom(now) ? scheduler.next(this) : undefined;
    if (!trip || link.holdsBack(trip, now)) return false;
    if (!this.isEndOfTurn && (trip.request.write || this.context.settings.connection.pipelineDepth > 1)) {
      this.endOfTurn.ringIn(0);
      return false;
    }
    if (hasOverdue(trip, now)) {
      this.failOverdue(now);
      return true;
    }
    const widens = mayWiden(trip) && this.isFitToWiden(trip, now);
    scheduler.useTurn(trip);
    this.silence.onSent(trip, now);
    if (this.sendResync(trip, now)) return true;
    scheduler.take(trip);
    this.send(widens ? this.widen(trip, now) : trip, now);
    return true;
  }

  /** A held read is spared, here and below, since the cache may yet answer it. */
  private refuseSuspect(now: number): boolean {
    const { silence } = this;
    const trip = this.scheduler.trips.find((each) => !each.waiters[0]?.isHeld && silence.rule(each, now) === "refuse");
    if (!trip) return false;
    silence.onRefused(trip, now);
    for (const request of [...trip.waiters]) this.events.fail(request, "silent");
    return true;
  }

  private failUnreachable(): void {
    const doomed = this.scheduler.waiting().filter(({ isHeld }) => !isHeld);
    for (const request of doomed) this.events.fail(request, "unreachable");
  }

  private failOverdue(now: number): void {
    for (const request of this.scheduler.waiting()) {
      if (now >= request.deadline) this.events.fail(request, "expired");
      else this.expiry.ringBy(request.deadline);
    }
  }

  /** Widening changes the shape of the reply, which is all that tells it from a missing one on a serial line. */
  private isFitToWiden(trip: RoundTrip, now: number): boolean {
    const { request } = trip;
    return !this.silence.isSuspect(trip) && !this.link.guard.isMissingReplies(request.unit) && !hasOverdue(trip, now);
  }

  private widen(lead: RoundTrip, now: number): RoundTrip {
    const mayTake = (trip: RoundTrip): boolean => this.isFitToWiden(trip, now) && !trip.waiters[0]?.isHeld;
    return this.widener.widen(lead, mayTake, now);
  }

  private sendResync(trip: RoundTrip, now: number): boolean {
    const request = this.link.guard.takeResync(trip);
    if (!request) return false;
    const resync = new RoundTrip(request, this.history.recordOf(request), trip.entry);
    resync.isResync = true;
    resync.standsFor = trip;
    this.send(resync, now);
    return true;
  }

  private send(trip: RoundTrip, now: number): void {
    for (const { wasCutOff, ttlMs } of trip.waiters) {
      trip.isSecondTry ||= wasCutOff;
      trip.isCacheable ||= ttlMs > 0;
    }
    trip.entry.counters.requestsSent++;
    if (trip.request.isTableRead) trip.entry.counters.readsSent++;
    this.link.send(trip, now);
  }

  /** Returns whether it queued a refresh. */
  private useIdleLine(now: number): boolean {
    const { link, background } = this;
    const refresh = background.hasRefreshes && link.hasRoom(now) ? background.takeRefresh(now) : undefined;
    if (refresh) {
      this.events.submit(refresh);
      return true;
    }
    if (link.open.length > 0 || !link.connector.socket) return false;
    const request = background.takeHeartbeat(now, link.pacing.lastUsedAt);
    if (!request) {
      link.closeIfIdle(now);
      return false;
    }
    link.prepare(now);
    if (!link.hasRoom(now) || link.guard.isQuiet(request.unit, now)) return false;
    const heartbeat = new RoundTrip(request, this.history.recordOf(request), this.context.firstEntry);
    heartbeat.isHeartbeat = true;
    if (!this.sendResync(heartbeat, now)) this.send(heartbeat, now);
    return false;
  }
}

function hasOverdue({ waiters }: RoundTrip, now: number): boolean {
  for (const request of waiters) if (now >= request.deadline) return true;
  return false;
}
