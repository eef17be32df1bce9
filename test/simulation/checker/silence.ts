// Silence is charged to what causes it: only a suspect request or a silent unit may be refused, and only to spare others.
import { includes, isGatewayFailure } from "./pdus.ts";
import { before, by } from "./time.ts";
import { keyOf } from "./trips.ts";

const ANSWERED_LATELY_MS = 30_000;
const SILENCES_OF_UNIT = 3;
export const SILENCES_OF_WRITE = 5;

export const isAnswer = ({ answered, answer }) => answered && !isGatewayFailure(answer);

/** Why the proxy may have refused a call at some moment between its taking and `end`, if it may. */
export function causeOfRefusal(evidence, call, end) {
  if (call.isWrite && call.unit === 0) return undefined;
  const trips = evidence.tripsTo(call.host).filter(({ unit }) => unit === call.unit);
  if (!trips.some(({ silentMs }) => silentMs < Infinity)) return undefined;
  const last = end ?? evidence.history.stops[0] ?? call.taken;
  // Only an answer clears anyone, so the moments just before each are the ones to look at.
  const answers = trips.filter((trip) => isAnswer(trip) && before(call.taken, trip.replied));
  for (const at of [...answers.map(({ replied }) => replied).filter((at) => before(at, last)), last]) {
    const unit = new UnitAt(evidence, call.host, trips, at);
    if (unit.sparesOthers(unit.silences(), call)) return "unit silent";
    const silences = unit.silencesOfRequest(keyOf(call));
    if (call.isWrite && silences.length < SILENCES_OF_WRITE) continue;
    if (unit.sparesOthers(silences, call)) return call.isWrite ? "write suspect" : "read suspect";
  }
  return undefined;
}

/** Whether a trip may ask what the device has answered before. A resync read stands in for any request. */
export function mayBeKnown(trips, trip, byMs) {
  if (trip.mayResync) return true;
  // The answer to a merged read is one to each of its parts.
  const answers = (other) => other.key === trip.key || (other.unit === trip.unit && includes(other.pdu, trip.pdu));
  return trips.some((other) => other.mayAnswerMs <= byMs && answers(other));
}

/** What the proxy may hold against one unit just before a moment. */
class UnitAt {
  constructor(evidence, host, trips, at) {
    this.evidence = evidence;
    this.host = host;
    this.trips = trips;
    this.at = at;
    this.answers = trips.filter(
      (trip) => isAnswer(trip) && before(trip.replied, at) && evidence.remembers(host, trip.sent, at),
    );
  }

  silencesSince(answers) {
    const sinceMs = answers.reduce((ms, { endMs }) => Math.max(ms, endMs), 0);
    return this.trips.filter(({ silentMs, endMs }) => by(silentMs, this.at.ms) && endMs >= sinceMs);
  }

  /** The request's silences in a row, if they would make a read suspect: one if it was never answered, else two. */
  silencesOfRequest(key) {
    const answers = this.answers.filter((trip) => trip.key === key && !trip.mayResync && !trip.mayBeHeartbeat);
    const silences = this.silencesSince(answers).filter((trip) => trip.key === key || trip.mayResync);
    return silences.length >= (answers.length > 0 ? 2 : 1) ? silences : [];
  }

  /** The same for the unit: one if it never answered, else those of requests that it used to answer. */
  silences() {
    const all = this.silencesSince(this.answers);
    if (this.answers.length === 0) return all;
    const known = all.filter((trip) => mayBeKnown(this.trips, trip, this.at.ms));
    const isSuspect = ({ key, mayResync }) => mayResync || this.silencesOfRequest(key).length >= 2;
    return known.length >= SILENCES_OF_UNIT || (known.length === 2 && known.some(isSuspect)) ? known : [];
  }

  /** If nothing else has been answered since they began, it is the line that is down, and nobody is to blame. */
  sparesOthers(silences, { taken }) {
    if (silences.length === 0) return false;
    const sinceMs = Math.max(silences[0].sent.ms, taken.ms - ANSWERED_LATELY_MS);
    return this.evidence
      .tripsTo(this.host)
      .some(({ mayAnswerMs, endMs }) => mayAnswerMs <= this.at.ms && endMs >= sinceMs);
  }
}
