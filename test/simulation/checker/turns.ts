// Who goes first. Each rule is judged only where the history shows for certain that a request was free to go.
import { isGatewayFailure, isWrite } from "./pdus.ts";
import { before, START } from "./time.ts";
import { SLOW_MS } from "./trips.ts";

const isAnswer = ({ answered, answer }) => answered && !isGatewayFailure(answer);
const later = (a, b) => (before(a, b) ? b : a);
const isOrdinaryRead = ({ pdu, askers, mayResync }) =>
  !isWrite(pdu) && !mayResync && askers.length > 0 && !askers.some(({ hasPriority }) => hasPriority);
const twoRunning = (trips, test) => trips.some((trip, i) => i > 0 && test(trip) && test(trips[i - 1]));

export function checkTurns(evidence) {
  for (const [host, trips] of evidence.tripsByHost) {
    const line = new Line(evidence, host, trips);
    /** When every write taken so far had left the queue. */
    let writesGone = START;
    for (const call of evidence.callsTo(host)) {
      if (call.trip) line.checkWrite(call, writesGone);
      if (call.isWrite) writesGone = later(writesGone, call.exchange?.sent ?? call.reply?.sent);
      else if (call.witness) line.checkRead(call);
    }
  }
}

class Line {
  constructor(evidence, host, trips) {
    this.evidence = evidence;
    this.host = host;
    this.trips = trips;
    this.faults = trips.filter((trip) => !isAnswer(trip) || trip.endMs - trip.sent.ms >= SLOW_MS);
    this.isPipelined = !evidence.isSerial(host) && evidence.setting("pipelineDepth", host, START).most > 1;
  }

  /** The round trips that went while a call was first in its client's queue, if no fault can have held it back. */
  passing(call, own, from) {
    const previous = this.evidence.callsByClient.get(call.client)[call.index - 1];
    const since = later(later(from, call.taken), previous ? previous.reply?.sent : START);
    let first = own.index;
    while (first > 0 && before(since, this.trips[first - 1].sent)) first--;
    return this.isTroubled(since, own) ? [] : this.trips.slice(first, own.index);
  }

  /** Whether its own unit has had a fault or a slow reply, or the line has and that unit has not answered between then and `since`. */
  isTroubled(since, own) {
    const isHeard = (trip) =>
      trip.unit === own.unit && isAnswer(trip) && before(trip.replied, since) && !trip.mayResync;
    const last = this.trips.findLast(isHeard);
    return this.faults.some(
      ({ sent, endMs, unit }) => before(sent, own.sent) && (!last || endMs >= last.sent.ms || unit === own.unit),
    );
  }

  checkWrite(call, writesGone) {
    const passing = this.passing(call, call.trip, writesGone);
    if (twoRunning(passing, isOrdinaryRead))
      this.evidence.fail("write-behind-reads", `${call.name} waited for two reads`);
    else if (passing.length > 0) this.evidence.count("write gave a read its turn");
  }

  checkRead(call) {
    const { evidence } = this;
    const { name, client, taken, witness, hasPriority } = call;
    const wasSent = (trip) => before(trip.sent, witness.sent) && trip.endMs >= taken.ms;
    if (before(client.finished, witness.sent) || evidence.tripsFor(call).some(wasSent)) return;
    const passing = this.passing(call, witness, START);
    if (passing.length === 0) return;
    evidence.count(hasPriority ? "priority read waited" : "read waited");
    const rivals = hasPriority ? passing.filter((trip) => !isOrdinaryRead(trip) || this.leadsWrite(trip)) : passing;
    if (twoRunning(rivals, ({ pdu }) => isWrite(pdu))) {
      evidence.fail("read-behind-writes", `${name} waited for two writes running`);
    }
    if (hasPriority && twoRunning(passing, (trip) => isOrdinaryRead(trip) && !this.leadsWrite(trip))) {
      evidence.fail("priority-behind-reads", `${name} has priority, and waited for two ordinary reads`);
    }
    if (this.isPipelined || witness.askers.some((asker) => asker.hasPriority)) return;
    const isOfClosed = (trip) =>
      isOrdinaryRead(trip) &&
      trip.askers.every((asker) => before(asker.client.fin, trip.sent)) &&
      !this.leadsWrite(trip);
    const closed = passing.filter(isOfClosed).length;
    if (closed > 1)
      evidence.fail("behind-closed-clients", `${name} waited for ${closed} reads of clients that had sent FIN`);
    else if (closed === 1) evidence.count("closed clients had their turn");
  }

  /** A write cannot overtake its own client's reads, so those may go ahead in its place. */
  leadsWrite({ askers, sent }) {
    return askers.some(({ client, index }) =>
      this.evidence.callsByClient
        .get(client)
        .some((call) => call.isWrite && call.index > index && before(call.taken, sent)),
    );
  }
}
