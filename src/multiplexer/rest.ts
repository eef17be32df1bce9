import type { Log } from "../base/events.ts";
import { BROADCAST_UNIT } from "../modbus/protocol.ts";
import { REMEMBERED_MS, type Records, RequestRecord, type Responder, type UnitRecord } from "./records.ts";
import type { RoundTrip } from "./request.ts";

export const SILENCES_TO_REST = 3;
/** A rest is this many times the line time that the silence took, for each thing that rests: a fifth between them. */
export const REST_FACTOR = 4;
/** A thing that rests is counted for this long after it was last asked for. */
const COUNTED_MS = 60_000;

/** Which requests and units rest: they have been silent again and again, so for a while they are not sent at all. */
export class Rest {
  /** The unit that last answered. */
  liveUnit: number | undefined = undefined;
  private readonly resting = new Set<Responder>();
  /** How many of those are still asked for. */
  private count = 0;
  private answers = 0;

  constructor(
    private readonly records: Records,
    private readonly log: Log,
  ) {}

  get isEmpty(): boolean {
    return this.resting.size === 0;
  }

  /** The unit or the request whose rest concerns the round trip. A shorter timeout says nothing of a longer one. */
  causeOf({ request, record, timeoutMs }: RoundTrip): Responder | undefined {
    if (this.resting.size === 0) return undefined;
    const rests = (each: Responder): boolean => this.resting.has(each) && timeoutMs <= each.silentForMs;
    if (!request.write && rests(record.unit)) return record.unit;
    return rests(record) ? record : undefined;
  }

  /** If nothing else is answered either, it is the device or the line that is down, and nobody is to blame. */
  refuses(trip: RoundTrip, now: number): boolean {
    const cause = this.causeOf(trip);
    if (!cause || this.answers === cause.answersBefore) return false;
    // A unit may be back and still ignore some reads, so for a while its try is kept for another.
    const { record } = trip;
    const yields = cause === record.unit && this.resting.has(record) && goesBefore(record.unit.nextToTry, record);
    return now < cause.silentAt + (REST_FACTOR + Number(yields)) * cause.lineMs * this.count;
  }

  /** Whether it waits for the outcome of a try that is on the wire. */
  awaitsTry(trip: RoundTrip, open: readonly RoundTrip[]): boolean {
    const cause = open.length > 0 ? this.causeOf(trip) : undefined;
    return cause !== undefined && open.some(({ asked }) => this.causeOf(asked) === cause);
  }

  /** After a silence these go first, since only an answer can show who is to blame. */
  expectsAnswer(trip: RoundTrip): boolean {
    const { lastGot, silences, unit } = trip.record;
    const isNew = silences === 0 && (unit.isAnswering || trip.request.write !== undefined);
    return !this.causeOf(trip) && (lastGot !== "nothing" || isNew);
  }

  onRefused(trip: RoundTrip, now: number): void {
    const { record } = trip;
    const { unit } = record;
    if (!trip.request.write && (!unit.nextToTry || goesBefore(record, unit.nextToTry))) unit.nextToTry = record;
    this.onWanted(trip, now);
  }

  onSent(trip: RoundTrip, now: number): void {
    trip.record.triedAt = now;
    if (this.resting.size === 0) return;
    trip.record.unit.nextToTry = undefined;
    this.onWanted(trip, now);
  }

  /** `record` is undefined for a read of the proxy's own, which shows only that the unit is there. */
  onAnswer(unit: UnitRecord, record: RequestRecord | undefined, now: number): void {
    const rested = this.resting.size > 0 && [unit, record].find((each) => each && this.resting.has(each));
    if (rested) this.endRests(unit, rested.answersBefore === this.answers, now);
    unit.answeredAt = now;
    this.liveUnit = unit.id;
    unit.silences = unit.misses = unit.silentForMs = 0;
    if (unit.suspended.count > 0) {
      this.log.emit("multiplex.unit.resumed", `unit ${unit.id} answers again`, { unit: unit.id });
      unit.suspended.clear();
    }
    if (!record) return;
    record.answeredAt = now;
    record.silences = record.silentForMs = 0;
    this.answers++;
  }

  /** `forMs`: the longest timeout that would not have helped. Called before `lastGot` changes. */
  onSilence({ asked, sentAt }: RoundTrip, forMs: number, lineMs: number, now: number): void {
    const { record, request } = asked;
    const { unit } = record;
    // Nobody answers a broadcast. And what was answered since it was sent is not silent.
    if ((request.write && unit.id === BROADCAST_UNIT) || record.answeredAt > sentAt) return;
    const isOtherRead = unit.hasAnswered ? record.lastGot !== "nothing" : record.silences === 0;
    const silent: Responder[] = [record];
    if (unit.answeredAt <= sentAt) {
      unit.misses++;
      if (!request.write && (isOtherRead || this.resting.has(unit))) silent.push(unit);
    }
    for (const each of silent) {
      each.silentForMs = Math.max(each.silentForMs, forMs);
      each.answersBefore = this.answers;
      each.lineMs = lineMs;
      each.silentAt = each.wantedAt = now;
      if (++each.silences >= SILENCES_TO_REST) this.resting.add(each);
    }
    this.recount(now);
  }

  suspendedUnits(now: number): number[] {
    return [...this.records.units.values()].filter(({ suspended }) => suspended.goesOn(now)).map(({ id }) => id);
  }

  /** A unit's rest stands for those of its reads. */
  private recount(now: number): void {
    for (const each of this.resting) if (now - each.wantedAt > REMEMBERED_MS) this.wake(each);
    const isCovered = (each: Responder): boolean =>
      each instanceof RequestRecord && !!each.known && this.resting.has(each.unit);
    this.count = [...this.resting].filter((each) => now - each.wantedAt < COUNTED_MS && !isCovered(each)).length;
  }

  /** `wasLineDown`: nothing else was answered either, so whatever was silent meanwhile gets a try too. */
  private endRests(unit: UnitRecord, wasLineDown: boolean, now: number): void {
    for (const each of this.resting) {
      if (each === unit || (each instanceof RequestRecord && each.unit === unit)) this.wake(each);
      else if (wasLineDown && each.answersBefore === this.answers) each.silentAt = -Infinity;
    }
    this.recount(now);
  }

  private wake(responder: Responder): void {
    this.resting.delete(responder);
    responder.silences = responder.silentForMs = 0;
  }

  /** A unit is also reported where the one or two things that it is asked rest, unless it has only ignored those. */
  private onWanted(trip: RoundTrip, now: number): void {
    const cause = this.causeOf(trip);
    if (!cause) return;
    const { unit } = trip.record;
    cause.wantedAt = now;
    const isAway = unit.misses >= SILENCES_TO_REST && (cause.hasAnswered || !unit.hasAnswered);
    if (!isAway || this.answers === cause.answersBefore) return;
    if (unit.suspended.count === 0) {
      const message = `unit ${unit.id} gives no usable answer; its reads now get exception 0B at once, and it is tried now and then`;
      this.log.emit("multiplex.unit.suspended", message, { unit: unit.id });
    }
    unit.suspended.add(now);
  }
}

/** Whether `a` has gone longer without a try. */
function goesBefore(a: RequestRecord | undefined, b: RequestRecord): boolean {
  return a !== undefined && a.triedAt < b.triedAt;
}
