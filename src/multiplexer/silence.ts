import type { Log } from "../base/events.ts";
import { BROADCAST_UNIT } from "../modbus/protocol.ts";
import type { History, RequestRecord, UnitRecord } from "./history.ts";
import type { RoundTrip } from "./request.ts";

/** After a suspect's silence, suspects rest this many times as long, which keeps them under a fifth of the time. */
export const REST_FACTOR = 4.5;
/** A gateway's own 0A or 0B is silence if it took this long. */
export const GATEWAY_WAIT_MS = 100;
/** Others count as being answered for this long after the last answer. */
export const ANSWERED_LATELY_MS = 30_000;
/** How long a try is kept for the suspect whose turn it is, once another has asked for it. */
export const TURN_KEPT_MS = 3000;
/** In a silent unit's turn, how long it is kept for the request that has gone longest without. Then any will do. */
export const TURN_KEPT_IN_UNIT_MS = 1500;
/** Extra tries are this many times their own length apart, which leaves all tries together under a fifth. */
export const EXTRA_REST_FACTOR = 60;
/** Silences in a row, of different requests that it used to answer, that make a unit silent. */
export const SILENCES_OF_UNIT = 3;
/** Silences in a row that make a write suspect. One that is retried for ever would hold up every other write. */
export const SILENCES_OF_WRITE = 5;
/** A silent unit that nobody has asked for in this long is no longer reported. */
const REPORTED_FOR_MS = 300_000;

/** `try` is a suspect's turn. `wait` is for the outcome of a try at the same unit. */
export type Ruling = "go" | "try" | "wait" | "refuse";

const hasSuspectRecord = (record: RequestRecord): boolean => record.silences >= (record.isAnswered ? 2 : 1);

/** Who is to blame for a silence. */
const cause = (record: RequestRecord): UnitRecord | RequestRecord => (record.unit.isSilent ? record.unit : record);

/** A silent unit takes its turn as a whole, but not with a read that it was ignoring while it answered others. */
function turnHolder(record: RequestRecord): UnitRecord | RequestRecord {
  const { unit } = record;
  const wasIgnored = hasSuspectRecord(record) && record.answersBefore < unit.answersBefore;
  return wasIgnored ? record : cause(record);
}

/** A try of a silent unit counts for the reads that it was ignoring too, so that those do not halve its turns. */
const lastTurnAt = (record: RequestRecord): number => Math.max(turnHolder(record).triedAt, cause(record).triedAt);

/** Whether `a` has gone longer without a try than `b`. In a tie, a silent unit goes before a read that it ignores. */
function goesBefore(a: RequestRecord, b: RequestRecord): boolean {
  if (turnHolder(a) === turnHolder(b)) return a.triedAt < b.triedAt;
  return lastTurnAt(a) === lastTurnAt(b) ? turnHolder(a) === b.unit : lastTurnAt(a) < lastTurnAt(b);
}

/** Charges silence to the read or the unit that causes it, and rations the line's time that those may take. */
export class SilenceBudget {
  private answers = 0;
  private lastAnswerAt = -Infinity;
  private restUntil = 0;
  private lastRestMs = 0;
  private currentTry: RoundTrip | undefined;
  /** Of the suspects that were refused since the last try, the one that has gone longest without. */
  private nextInTurn: RequestRecord | undefined;
  /** Since when its turn has been kept for it. */
  private turnKeptSince = Infinity;
  /**
   * A silent unit's turns go to what is asked often, and that may be just what it ignores. So now and then, of all that
   * silent units were refused, the request that has gone longest without gets a try that costs nobody a turn.
   */
  private extra: { record: RequestRecord; refusedAt: number } | undefined;
  private extraRestUntil = 0;
  private extraRestMs = 0;
  private isExtraTry = false;

  constructor(
    private readonly history: History,
    private readonly log: Log,
  ) {}

  /** False means that `rule` refuses nothing. */
  mayRefuse(now: number): boolean {
    return this.currentTry !== undefined || this.nextInTurn !== undefined || now < this.restUntil;
  }

  /** Nobody answers a broadcast. */
  isSuspect({ request, record }: RoundTrip): boolean {
    if (request.write && request.unit === BROADCAST_UNIT) return false;
    return record.unit.isSilent || (request.write ? record.silences >= SILENCES_OF_WRITE : hasSuspectRecord(record));
  }

  /** Whether it is fair to expect a reply. */
  isPromising(trip: RoundTrip): boolean {
    return trip.record.unit.isAnswered && !this.isSuspect(trip);
  }

  rule(trip: RoundTrip, now: number): Ruling {
    const { record } = trip;
    if (!this.isSuspect(trip) || !this.areOthersAnswered(record, now)) return "go";
    if (this.currentTry === trip) return "wait";
    if (this.currentTry) return this.currentTry.record.unit === record.unit && record.unit.isSilent ? "wait" : "refuse";
    return this.hasTurn(record, now) || this.hasExtraTry(record, now) ? "try" : "refuse";
  }

  onRefused({ record }: RoundTrip, now: number): void {
    if (!this.nextInTurn || goesBefore(record, this.nextInTurn)) this.nextInTurn = record;
    if (!this.currentTry && now >= this.restUntil) this.turnKeptSince = Math.min(this.turnKeptSince, now);
    if (record.unit.isSilent && this.isFirstForExtra(record, now)) this.extra = { record, refusedAt: now };
    this.noteSuspension(record.unit, now);
  }

  /** For a resync read, `trip` is the one that waits for it. */
  onSent(trip: RoundTrip, now: number): void {
    const { record } = trip;
    if (this.rule(trip, now) === "try") {
      this.currentTry = trip;
      this.isExtraTry = !this.hasTurn(record, now);
      if (!this.isExtraTry) this.takeTurn(record, now);
      this.noteSuspension(record.unit, now);
    }
    record.triedAt = now;
    if (turnHolder(record) === record.unit) record.unit.triedAt = now;
  }

  onAnswer(record: RequestRecord, now: number): void {
    this.answers++;
    this.lastAnswerAt = now;
    record.isAnswered = true;
    record.silences = 0;
    this.onUnitHeard(record.unit);
  }

  onUnitHeard(unit: UnitRecord): void {
    unit.isAnswered = true;
    unit.silences = 0;
    if (!unit.isSilent) return;
    unit.isSilent = false;
    // Its reads were silent because it was. Each starts afresh, so one that it still ignores cannot silence it again.
    for (const record of this.history.records()) {
      if (record.unit === unit && record.silences > 0) Object.assign(record, { silences: 0, isAnswered: false });
    }
    if (this.nextInTurn?.unit === unit) this.nextInTurn = undefined;
    if (unit.suspendedAt !== undefined) {
      this.log.emit("multiplex.unit.resumed", `unit ${unit.id} answers again`, { unit: unit.id });
    }
    unit.suspendedAt = undefined;
  }

  onSilence(trip: RoundTrip, tookMs: number, now: number): void {
    const { record } = trip;
    const { unit } = record;
    if (this.currentTry === trip && this.isExtraTry) {
      this.extraRestMs = EXTRA_REST_FACTOR * tookMs;
      this.extraRestUntil = now + this.extraRestMs;
    } else if (this.currentTry === trip) {
      this.lastRestMs = REST_FACTOR * tookMs;
      this.restUntil = Math.max(this.restUntil, now) + this.lastRestMs;
    }
    if (trip.request.write && unit.id === BROADCAST_UNIT) return;
    const wasSuspect = hasSuspectRecord(record);
    if (record.silences++ === 0) record.answersBefore = this.answers;
    // A range that the proxy made up says nothing of a unit that has yet to be asked what a client asked.
    if ((unit.isAnswered || trip.parts) && (!record.isAnswered || wasSuspect)) return;
    if (unit.silences++ === 0) unit.answersBefore = this.answers;
    if (!unit.isAnswered || unit.silences >= (hasSuspectRecord(record) ? 2 : SILENCES_OF_UNIT)) unit.isSilent = true;
  }

  /** Its resync read got a reply that may have been an earlier one's, which proves nothing either way. */
  onAmbiguous({ record }: RoundTrip): void {
    turnHolder(record).isOwedTry = true;
  }

  /** Called for every round trip that ends, after `onAnswer` or `onSilence` if either applies. */
  onEnded(trip: RoundTrip): void {
    if (this.currentTry === trip) this.currentTry = undefined;
  }

  suspendedUnits(now: number): number[] {
    const isReported = ({ suspendedAt = -Infinity }: UnitRecord): boolean => now - suspendedAt < REPORTED_FOR_MS;
    return [...this.history.units.values()].filter(isReported).map(({ id }) => id);
  }

  private hasTurn(record: RequestRecord, now: number): boolean {
    // A try that is owed is taken ahead of time, and the rest after it is that much longer.
    if (turnHolder(record).isOwedTry && now >= this.restUntil - this.lastRestMs) return true;
    if (now < this.restUntil) return false;
    const next = this.nextInTurn;
    if (!next || !goesBefore(next, record)) return true;
    return now - this.turnKeptSince >= (turnHolder(next) === turnHolder(record) ? TURN_KEPT_IN_UNIT_MS : TURN_KEPT_MS);
  }

  private takeTurn(record: RequestRecord, now: number): void {
    const next = this.nextInTurn;
    if (next && now >= this.restUntil && goesBefore(next, record)) turnHolder(next).isOwedTry = true;
    turnHolder(record).isOwedTry = false;
    this.nextInTurn = undefined;
    this.turnKeptSince = Infinity;
  }

  private hasExtraTry(record: RequestRecord, now: number): boolean {
    const isPassedOver = record.triedAt < record.unit.triedAt;
    return isPassedOver && now >= this.extraRestUntil && this.isFirstForExtra(record, now);
  }

  /** One that is no longer asked for gives way. */
  private isFirstForExtra(record: RequestRecord, now: number): boolean {
    const { extra } = this;
    return !extra || record.triedAt <= extra.record.triedAt || now - extra.refusedAt > this.extraRestMs;
  }

  /** If nothing else is answered either, it is the device or the line that is down, and nobody is to blame. */
  private areOthersAnswered(record: RequestRecord, now: number): boolean {
    return this.answers > cause(record).answersBefore && now - this.lastAnswerAt < ANSWERED_LATELY_MS;
  }

  private noteSuspension(unit: UnitRecord, now: number): void {
    if (!unit.isSilent) return;
    if (unit.suspendedAt === undefined) {
      const message = `unit ${unit.id} gives no usable answer; its requests now fail at once`;
      this.log.emit("multiplex.unit.suspended", message, { unit: unit.id });
    }
    unit.suspendedAt = now;
  }
}
