import { AMBIGUOUS, type Reply, type Unknown } from "../link/exchange.ts";
import { LINE_REST_MS, quietAfterTimeout } from "../link/pacing.ts";
import { isSameRequest } from "../modbus/request.ts";
import { Deafness } from "./deaf.ts";
import { countOutcome, isAnswer, isData, isSilence } from "./outcomes.ts";
import type { RoundTrip } from "./request.ts";
import type { LineParts, Sender } from "./sender.ts";

/** The waits for replies: when each is overdue or over, and what the line learns from how it ended. */
export class Waits {
  private readonly deafness: Deafness;

  constructor(private readonly line: LineParts & { readonly sender: Sender }) {
    this.deafness = new Deafness(line);
  }

  /** Sets the alarm for the newest round trip. Most are never overdue, so that time is watched only if it matters. */
  watch(now: number): void {
    const { link, turns, overdue, sender } = this.line;
    const trip = link.open[link.open.length - 1];
    if (trip?.lateness !== "none" || trip.overdueAt === Infinity) return;
    if (!(turns.trips.length > 0 && overdue.letsPass(now)) && !sender.mayRepeat(trip)) return;
    trip.lateness = "watched";
    this.line.wakeBy(trip.overdueAt);
  }

  repeatIfOverdue(now: number): void {
    const { link, sender } = this.line;
    const trip = link.open[link.open.length - 1];
    if (trip?.lateness === "overdue" && sender.mayRepeat(trip) && link.prepare(now)) sender.repeat(trip, now);
  }

  onTime(asOf: number, now: number): void {
    const { link } = this.line;
    const isDue = (trip: RoundTrip): boolean => this.dueAt(trip) <= asOf;
    for (let trip = link.open.find(isDue); trip; trip = link.open.find(isDue)) {
      link.settleForOdd(trip, now);
      if (trip.isOpen) this.timeOut(trip, now);
    }
    for (const trip of link.open) {
      if (trip.overdueAt <= asOf) trip.lateness = "overdue";
      this.line.wakeBy(Math.min(this.dueAt(trip), trip.lateness === "watched" ? trip.overdueAt : Infinity));
    }
  }

  /** On a serial port, whether a read that has timed out goes once more. Asked before `onOutcome`. */
  isOnceMore({ asked: { isPlainRead, record } }: RoundTrip): boolean {
    return (
      this.line.link.receiver.port !== undefined && isPlainRead && record.unit.isAnswering && record.silences === 0
    );
  }

  onLate(trip: RoundTrip, pdu: Uint8Array | undefined, now: number): void {
    const { link, overdue, widener } = this.line;
    for (const request of trip.waiters) {
      if (!pdu || !trip.hasTimedOut || request.trip !== trip) continue;
      const reply = trip.parts ? widener.lateSlice(request, trip.replyOf(pdu)) : pdu;
      if (reply) request.onLateReply(reply);
    }
    overdue.onSlow(trip.record.unit);
    if (!trip.isOpen) return;
    // It was passed by the same read, and the device has labelled both replies with its newest id.
    overdue.stopPassing(now);
    link.giveUp(trip, AMBIGUOUS, now);
  }

  onMisfit(trip: RoundTrip, isDoubted: boolean, now: number): void {
    this.line.overdue.onWrongGuess(trip, now);
    trip.doubtsException = false;
    // A device that says that it is busy is still at work on the first. Any other frame may have been that one's reply.
    if (trip.isPassing) this.withdraw(isDoubted ? [trip] : this.line.sender.holders, now);
  }

  /** Returns whether it was silence. */
  onOutcome(trip: RoundTrip, outcome: Reply | Unknown, now: number): boolean {
    const { link, overdue, rest, widener, sender } = this.line;
    const { record, waiters, asked } = trip;
    const wasSilent = isSilence(trip, outcome, now);
    const isEvidence = outcome.kind === "reply" || !(trip.isAtRisk || outcome.reason === "ambiguous");
    if (trip.request.isTableRead && waiters.length > 0 && isEvidence) widener.onOutcome(trip, outcome, now);
    countOutcome(trip, outcome, link.diagnosis.lastError, now);
    trip.entry.observer?.onRoundTrip(trip, outcome, now);
    if (outcome.kind === "unknown") overdue.onUnanswered(trip, outcome, now);
    else if (trip.isAtRisk) this.onAnswerAtRisk(trip, sender.holders, now);
    if (isAnswer(outcome)) {
      overdue.onAnswer(trip, now);
      rest.onAnswer(record.unit, waiters.length > 0 ? record : undefined, now);
      if (waiters.length > 0) record.lastGot = isData(outcome) ? "data" : "other";
      if (trip.parts && isData(outcome)) {
        for (const part of trip.parts) {
          rest.onAnswer(part.unit, part, now);
          part.lastGot = "data";
        }
      }
    } else if (wasSilent && !asked.isHeartbeat) {
      const isTimeout = outcome.kind === "unknown" && outcome.reason === "timeout";
      // Any longer than its timeout was a stall of the proxy's own.
      const tookMs = Math.min((trip.passedAt ?? now) - trip.sentAt, trip.wireMs + trip.timeoutMs);
      const quietMs = !link.receiver.port ? 0 : isTimeout ? quietAfterTimeout(trip.timeoutMs) : LINE_REST_MS;
      rest.onSilence(trip, isTimeout ? trip.timeoutMs : Infinity, tookMs + quietMs, now);
      if (asked.record.answeredAt <= trip.sentAt) asked.record.lastGot = "nothing";
    }
    return wasSilent;
  }

  private onAnswerAtRisk(trip: RoundTrip, holders: readonly RoundTrip[], now: number): void {
    const { link, overdue } = this.line;
    overdue.onReplyAtRisk(trip, holders, now);
    for (const other of holders) {
      // If the same read has passed it, the reply may have been its own, and then the other is still to come.
      if (trip.isPassing && isSameRequest(other.request, trip.request)) link.missing.add(other, now);
      this.line.wakeBy(other.dueAt);
    }
  }

  /** The first waits at least until the read that is passing it has ended. */
  private dueAt(trip: RoundTrip): number {
    const isBeingPassed = trip.passedAt === undefined && !trip.isPassing && this.line.link.open.at(-1)?.isPassing;
    return isBeingPassed ? Infinity : trip.dueAt;
  }

  private timeOut(trip: RoundTrip, now: number): void {
    const { link, sender } = this.line;
    const wasPassing = trip.isPassing && trip.passedAt === undefined;
    link.giveUp(trip, { kind: "unknown", reason: trip.isBroadcast ? "broadcast" : "timeout" }, now);
    if (wasPassing) this.withdraw(sender.holders, now);
    if (trip.isBroadcast ? link.isOutOfStep : this.deafness.onTimeout(trip)) link.reset();
  }

  private withdraw(trips: readonly RoundTrip[], now: number): void {
    for (const trip of [...trips]) this.line.link.giveUp(trip, AMBIGUOUS, now);
  }
}
