import { hasIds } from "../base/line-settings.ts";
import type { LinkContext } from "../link/context.ts";
import type { Unknown } from "../link/exchange.ts";
import type { UnitRecord } from "./records.ts";
import type { RoundTrip } from "./request.ts";

/** A plain read is overdue after `leastMs`, or so many of its unit's mean round trips if that is more. */
export const OVERDUE = { leastMs: 100, roundTrips: 3 };
/** On a serial port a repeat could collide with the reply, so it waits for so many of the unit's slowest answers. */
const SLOWEST_ANSWERS = 2;
/** The share of a mean that its latest sample makes up. */
const MEAN_WEIGHT = 1 / 8;
const MAX_VAIN_REPEATS = 16;
export const NO_PASS_MS = 3_600_000;

const towards = (mean: number | undefined, sample: number): number =>
  mean === undefined ? sample : mean + (sample - mean) * MEAN_WEIGHT;

/** None of these reads is known to be answered, so a pass that fails may only mean that they are all ignored. */
const isBlind = (trips: readonly RoundTrip[]): boolean =>
  trips.every(({ asked }) => asked.record.lastGot === "nothing");

/**
 * What to do about a read that is overdue: wait, repeat it, or let another pass it. The last two are guesses that the
 * read is lost. Each needs evidence, and stops once it has proved wrong.
 */
export class Overdue {
  private meanMs: number | undefined = undefined;
  private passesFrom = 0;
  private blindPassesFrom = 0;
  /** The latest repeat. */
  private repeated: RoundTrip | undefined = undefined;

  constructor(private readonly context: LinkContext) {}

  /** Starts the wait, again for a repeat. */
  onSent(trip: RoundTrip, now: number): void {
    const { unit } = trip.record;
    // With no round trip to go by, only a client that has moved on can pass, and only under mirror.
    const unknownMs = trip.entry.mirrors ? 0 : Infinity;
    const usualMs = this.context.settings.serial
      ? SLOWEST_ANSWERS * unit.slowestMs
      : OVERDUE.roundTrips * (unit.meanMs ?? this.meanMs ?? unknownMs);
    trip.overdueAt = trip.asked.isPlainRead && !trip.isSecondTry ? now + Math.max(OVERDUE.leastMs, usualMs) : Infinity;
    trip.lateness = "none";
    if (this.letsPass(now)) trip.joinableUntil = trip.overdueAt;
  }

  /** A read that was lost last time too may be, as it could otherwise be the one that is lost in every round. */
  mayRepeat({ asked: { record }, isAtRisk }: RoundTrip): boolean {
    return record.unit.isLossy && !isAtRisk && record.hasAnswered && record.silences <= 1;
  }

  onRepeat(trip: RoundTrip): void {
    trip.isAtRisk = true;
    trip.doubtsException = trip.asked.record.lastGot !== "other";
    this.repeated = trip;
  }

  /** Only ids that are believed can tell two open reads apart. */
  letsPass(now: number): boolean {
    const { protocol, connection } = this.context.settings;
    return hasIds(protocol) && !connection.lenientReplies && now >= this.passesFrom;
  }

  /** `holders` are those that it would be sent behind. A client that has moved on would send it directly too. */
  mayPass(trip: RoundTrip, holders: readonly RoundTrip[], now: number): boolean {
    if (!trip.isPlainRead || trip.isSecondTry || holders.some(({ isResync }) => isResync)) return false;
    // But not one that goes from one ignored address to the next. Under mirror it may try, as its first polls look alike.
    if (trip.followsAbandoned)
      return !isBlind([trip, ...holders]) || (trip.entry.mirrors && now >= this.blindPassesFrom);
    return trip.record.lastGot === "data" && holders.length === 1 && !holders[0]?.isPassing;
  }

  onPass(trip: RoundTrip, holders: readonly RoundTrip[]): void {
    trip.isPassing = trip.doubtsException = true;
    trip.isBlindPass = isBlind([trip, ...holders]);
    for (const each of [...holders, trip]) each.isAtRisk = true;
  }

  /** The unit itself has answered. */
  onAnswer(trip: RoundTrip, now: number): void {
    const { unit } = trip.record;
    if (unit.lostOn === this.context.counters.connectsSuccess) {
      if (unit.lossesToSkip > 0) unit.lossesToSkip--;
      else unit.isLossy = true;
    }
    if (trip.isRepeated && unit.vainRepeats > 0) unit.vainRepeats--;
    unit.lostOn = undefined;
    if (!trip.isRepeated && !trip.isPassing) {
      const tookMs = now - trip.sentAt;
      unit.meanMs = towards(unit.meanMs, tookMs);
      unit.slowestMs = Math.max(unit.slowestMs, tookMs);
      this.meanMs = towards(this.meanMs, tookMs);
    }
  }

  /** `holders` are the others that hold the line. */
  onReplyAtRisk(trip: RoundTrip, holders: readonly RoundTrip[], now: number): void {
    // With the first still open, the device has shown that it takes a read behind another.
    const isProven = holders.some(({ isPassing }) => !isPassing);
    for (const other of holders) {
      if (other.place > trip.place) {
        // The device was only slow, and has just now come to this one.
        other.timedFrom = now;
      } else if (trip.isPassing) {
        other.passedAt = now;
        other.isOutdated = true;
        if (isProven) Object.assign(other, { isAtRisk: other.isRepeated, isPassing: false });
      }
    }
  }

  /** Called before `lastGot` changes. */
  onUnanswered(trip: RoundTrip, { reason, isGarbled }: Unknown, now: number): void {
    const { repeated } = this;
    const { record, request, isAtRisk } = trip;
    if (isGarbled && repeated && now < repeated.sentAt + repeated.timeoutMs) this.onWrongGuess(repeated, now);
    if (isAtRisk) this.onWrongGuess(trip, now);
    if (trip.isRepeated && reason === "timeout") {
      // A device that drops both copies when it is only slow would otherwise cost a timeout after each real loss.
      record.unit.lossesToSkip = record.unit.vainRepeats;
      record.unit.vainRepeats = Math.min(record.unit.vainRepeats + 1, MAX_VAIN_REPEATS);
    }
    const isLost = reason === "timeout" && !isAtRisk && request.isTableRead && record.lastGot !== "nothing";
    record.unit.lostOn = isLost ? this.context.counters.connectsSuccess : undefined;
  }

  onWrongGuess(trip: RoundTrip, now: number): void {
    if (trip.isRepeated) this.onSlow(trip.record.unit);
    if (trip.isPassing && trip.isBlindPass) this.blindPassesFrom = now + NO_PASS_MS;
    else if (trip.isPassing) this.stopPassing(now);
  }

  stopPassing(now: number): void {
    this.passesFrom = now + NO_PASS_MS;
  }

  /** What was taken for lost was not. */
  onSlow(unit: UnitRecord): void {
    unit.isLossy = false;
    unit.lostOn = undefined;
  }
}
