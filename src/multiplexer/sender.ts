import type { DeviceWatch } from "../device/watch.ts";
import type { Link } from "../link/link.ts";
import type { LineContext } from "./context.ts";
import { countSending } from "./outcomes.ts";
import type { Overdue } from "./overdue.ts";
import type { Records } from "./records.ts";
import { RoundTrip } from "./request.ts";
import type { Rest } from "./rest.ts";
import type { Turns } from "./turns.ts";
import { mayWiden, type Widener } from "./widener.ts";

const NONE: readonly RoundTrip[] = [];

/** An overdue read may have to go again, so its client's later requests stay behind it, unless it has been given up. */
function follows(trip: RoundTrip, earlier: RoundTrip): boolean {
  return earlier.waiters.some(
    ({ queue, isAbandoned }) => !isAbandoned && trip.waiters.some((each) => each.queue === queue),
  );
}

export interface LineParts {
  readonly context: LineContext;
  readonly link: Link<RoundTrip>;
  readonly records: Records;
  readonly turns: Turns;
  readonly widener: Widener;
  readonly rest: Rest;
  readonly overdue: Overdue;
  readonly device: DeviceWatch;
  wakeBy(time: number): void;
}

/** Picks what goes on the wire next, and puts it there: as asked, widened, or behind a resync read. It ends nothing. */
export class Sender {
  maxInFlight = 0;

  constructor(private readonly line: LineParts) {}

  /** The open round trips that have not been passed, which are the newest. It may change with them. */
  get holders(): readonly RoundTrip[] {
    const { open } = this.line.link;
    return open[0]?.passedAt === undefined ? open : open.filter(({ passedAt }) => passedAt === undefined);
  }

  /** What may be sent now, in its turn or past an overdue read. */
  next(now: number): RoundTrip | undefined {
    const { link, turns } = this.line;
    const { holders } = this;
    if (!this.hasRoom(holders))
      return holders[holders.length - 1]?.lateness === "overdue" ? this.nextToPass(holders, now) : undefined;
    const trip = turns.nextAfterSilence(this.expectsAnswer) ?? turns.next(this.mayGo);
    if (!trip || link.holdsBack(trip, now) || (trip.isSecondTry && holders.length > 0)) return undefined;
    return trip;
  }

  /** A second try goes alone, so that whatever ended the first costs nobody else theirs. */
  hasRoom(holders: readonly RoundTrip[]): boolean {
    const { link, context } = this.line;
    const last = holders[holders.length - 1];
    if (!last) return true;
    const isOneAtATime = link.matcher.byOrder || link.pacing.habit === "hangs up";
    if (isOneAtATime || holders.length >= context.settings.connection.pipelineDepth) return false;
    return !(last.isSecondTry || last.isAtRisk || last.isResync || last.isBroadcast);
  }

  /** Sends what `next` gave, or a heartbeat. If a resync read has to go first, the round trip stays where it is. */
  send(trip: RoundTrip, now: number): void {
    const { link, turns, rest, overdue } = this.line;
    const { holders } = this;
    const passed = this.hasRoom(holders) ? NONE : [...holders];
    const widens = mayWiden(trip) && passed.length === 0 && this.isFitToWiden(trip, now);
    const resync = this.resyncFor(trip, passed, now);
    if (!trip.isHeartbeat) {
      turns.useTurn(trip);
      rest.onSent(trip, now);
      if (!resync) turns.take(trip);
    }
    const sent = resync ?? (widens ? this.widen(trip, now) : trip);
    if (passed.length > 0) overdue.onPass(sent, passed);
    for (const { ttlMs } of sent.waiters) sent.isCacheable ||= ttlMs > 0;
    sent.timedFrom = now;
    this.put(sent, now);
    this.line.wakeBy(sent.dueAt);
    this.maxInFlight = Math.max(this.maxInFlight, link.open.length);
  }

  /** Whether the newest round trip would be sent once more, were it overdue. */
  mayRepeat(trip: RoundTrip): boolean {
    const { link, overdue } = this.line;
    if (!overdue.mayRepeat(trip) || trip.transactionId !== link.inFlight.lastId) return false;
    return this.holders.length === 1 && link.receiver.isEmpty && !trip.heard && !trip.oddReply;
  }

  repeat(trip: RoundTrip, now: number): void {
    this.line.overdue.onRepeat(trip);
    this.put(trip, now);
  }

  private put(trip: RoundTrip, now: number): void {
    this.line.link.send(trip, now);
    this.line.overdue.onSent(trip, now);
    countSending(trip);
  }

  private readonly mayGo = (trip: RoundTrip, passed?: RoundTrip): boolean => {
    const { open } = this.line.link;
    if (open.length === 0) return true;
    return (
      !this.line.rest.awaitsTry(trip, open) &&
      !open.some((other) => (other.passedAt !== undefined || other === passed) && follows(trip, other))
    );
  };

  private readonly expectsAnswer = (trip: RoundTrip): boolean => this.line.rest.expectsAnswer(trip) && this.mayGo(trip);

  /** A gateway may label the first one's reply with the second's id, so their shapes must tell them apart. */
  private nextToPass(holders: readonly RoundTrip[], now: number): RoundTrip | undefined {
    const { link, turns, overdue } = this.line;
    if (!overdue.letsPass(now)) return undefined;
    const isDistinct = (trip: RoundTrip): boolean =>
      trip.followsAbandoned || !link.missing.isAmbiguous(trip, holders, now);
    return turns.next(
      (trip) =>
        overdue.mayPass(trip, holders, now) &&
        this.mayGo(trip, holders[0]) &&
        isDistinct(trip) &&
        !link.holdsBack(trip, now),
    );
  }

  private resyncFor(trip: RoundTrip, passed: readonly RoundTrip[], now: number): RoundTrip | undefined {
    const { link, records, context } = this.line;
    if ((link.missing.isEmpty && passed.length === 0) || trip.isBroadcast || trip.skipsResync) return undefined;
    if (!link.missing.isAmbiguous(trip, passed, now)) return undefined;
    // Where reads are not shared, reading the request's own address may change it.
    const { backendHeartbeatProbeAddress } = context.settings.connection.keepalive;
    const safeAddress = trip.entry.settings.shareReads ? undefined : backendHeartbeatProbeAddress;
    const request = link.missing.resyncFor(trip.request, safeAddress, now);
    const resync = new RoundTrip(request, records.recordOf(request), trip.entry);
    resync.isResync = true;
    resync.standsFor = trip;
    return resync;
  }

  private widen(lead: RoundTrip, now: number): RoundTrip {
    return this.line.widener.widen(lead, (other) => this.isFitToWiden(other, now) && !other.isHeld, now);
  }

  /** Widening changes the shape of the reply, which is all that tells it from a missing one. */
  private isFitToWiden(trip: RoundTrip, now: number): boolean {
    const { rest, link } = this.line;
    const { missing } = link;
    return (
      !rest.causeOf(trip) &&
      (missing.isEmpty || missing.of(trip.request.unit, now).length === 0) &&
      !trip.hasExpired(now)
    );
  }
}
