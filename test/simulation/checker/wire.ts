// The PLC is asked nothing that nobody wanted, and its one connection is not dropped without a cause.
import { isCovered, isTableRead, isWrite, readRange, same } from "./pdus.ts";
import { before, by, msOf, START } from "./time.ts";

export function checkWire(evidence) {
  for (const trip of evidence.trips) {
    if (isWrite(trip.pdu) || wasWanted(evidence, trip)) continue;
    if (trip.mayBeHeartbeat) evidence.count("heartbeat");
    else if (trip.mayResync) evidence.count("resync");
    else evidence.fail("unasked", `the read sent to ${trip.host} at ${trip.sent.ms} ms is none that clients wanted`);
  }
  for (const [host, connections] of evidence.connectionsByHost) {
    const tripsOn = Map.groupBy(evidence.tripsTo(host), ({ connection }) => connection);
    for (const [i, connection] of connections.entries()) {
      const previous = connections[i - 1];
      if (previous && !before(previous.closed, connection.dialed)) {
        evidence.fail("second-connection", `${connection.name} was dialed while ${previous.name} was in use`);
      }
      checkIdle(evidence, connection, tripsOn.get(connection) ?? []);
      if (!connection.closed || hadCause(evidence, connection, tripsOn.get(connection) ?? [])) continue;
      evidence.fail("needless-close", `${connection.name} was closed with no fault to justify it`);
    }
  }
}

function wasWanted(evidence, { host, unit, pdu, sent, askers, repeats }) {
  if (askers.some((call) => same(call.pdu, pdu))) return true;
  if (!isTableRead(pdu)) return false;
  if (repeats) return true;
  const span = readRange(pdu);
  return evidence.entriesOf(host, sent).some((rules) => {
    const isEarlier = (call) => call.unit === unit && call.pdu[0] === pdu[0] && before(call.taken, sent);
    const wanted = rules.refreshesAhead ? evidence.callsTo(host).filter(isEarlier) : askers;
    if (wanted.some((call) => same(call.pdu, pdu))) return true;
    const fits = span.end - span.start <= (pdu[0] <= 2 ? 2000 : rules.maxReadRegisters);
    const inside = (calls) =>
      calls.map((call) => readRange(call.pdu)).filter(({ start, end }) => start >= span.start && end <= span.end);
    if (!fits) return false;
    if (rules.mergeReads && isCovered(span, inside(wanted))) return true;
    if (!rules.blockReads || inside(wanted).length === 0) return false;
    // A block starts and ends where some client's read does, and holds nothing that nobody has asked for.
    const known = evidence
      .callsTo(host)
      .filter(isEarlier)
      .map((call) => readRange(call.pdu));
    return (
      known.some(({ start }) => start === span.start) &&
      known.some(({ end }) => end === span.end) &&
      isCovered(span, known)
    );
  });
}

/** Or else the proxy could excuse any failure by cutting the request off itself. */
function hadCause(evidence, connection, trips) {
  const { host, dialed, opened, closed, hungUp, spoiled, midFrame } = connection;
  if (!opened || hungUp || spoiled || midFrame || msOf(evidence.retired(host, dialed)) <= closed.ms) return true;
  const isChanged = ({ least, most }) => least !== most;
  if (["lenientReplies", "lenientFraming"].some((key) => isChanged(evidence.setting(key, host, dialed, closed))))
    return true;
  const idleMs =
    closed.ms -
    Math.max(
      opened.ms,
      ...trips.map((trip) => (trip.answered && !trips.some(({ repeats }) => repeats) ? trip.endMs : trip.sent.ms)),
    );
  if (evidence.entriesOf(host, closed, dialed).some(({ idleCloseMs }) => idleCloseMs > 0 && idleMs >= idleCloseMs)) {
    evidence.count("closed when idle");
    return true;
  }
  return trips.some(({ timeoutMs, odd }) => by(timeoutMs, closed.ms) || odd.length > 0);
}

function checkIdle(evidence, { name, host, opened, closed }, trips) {
  if (!opened || !closed) return;
  const { least, most } = evidence.setting("idleCloseMs", host, START, closed);
  if (least === 0 || !evidence.remembers(host, opened, closed)) return;
  // A refresh that waits for its turn cannot be seen.
  if (evidence.entriesOf(host, closed).some(({ refreshesAhead }) => refreshesAhead)) return;
  let quietMs = opened.ms;
  for (const { endMs } of trips) quietMs = Math.max(quietMs, endMs);
  for (const { taken, reply } of evidence.callsTo(host)) {
    if (before(taken, closed)) quietMs = Math.max(quietMs, msOf(reply?.sent));
  }
  if (closed.ms > evidence.awake(quietMs + most)) evidence.fail("held-open", `${name} stayed open past idleCloseMs`);
}
