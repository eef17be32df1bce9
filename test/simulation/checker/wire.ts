// The PLC is asked nothing that nobody wanted, and its one connection is not dropped without a cause.
import { before, msOf } from "./evidence.ts";
import { isCovered, isTableRead, isWrite, readRange, same } from "./rules.ts";

export function checkWire(evidence) {
  for (const trip of evidence.trips) {
    if (isWrite(trip.pdu) || wasWanted(evidence, trip)) continue;
    if (trip.mayResync) {
      evidence.count("resync");
      continue;
    }
    evidence.fail(
      "unasked",
      `the read sent to ${trip.host} at ${trip.sent.ms} ms is none that clients were waiting for`,
    );
  }
  const latest = new Map();
  for (const connection of evidence.history.connections) {
    const previous = latest.get(connection.host);
    latest.set(connection.host, connection);
    if (previous && !before(previous.closed, connection.dialed)) {
      evidence.fail("second-connection", `${connection.name} was dialed while ${previous.name} was in use`);
    }
    if (!connection.closed || hadCause(evidence, connection)) continue;
    evidence.fail("needless-failure", `${connection.name} was closed with no fault to justify it`);
  }
}

function wasWanted(evidence, { connection, host, unit, pdu, sent }) {
  const asking = (evidence.callsByHost.get(host) ?? []).filter((call) => {
    return call.unit === unit && call.pdu[0] === pdu[0] && call.refusals.length === 0 && before(call.taken, sent);
  });
  const waiting = asking.filter(({ reply }) => !before(reply?.sent, sent));
  if (waiting.some((call) => same(call.pdu, pdu))) return true;
  if (!isTableRead(pdu)) return false;

  const span = readRange(pdu);
  const configs = evidence.epochs.slice(connection.dialed.epoch, sent.epoch + 1).flat();
  return configs.some((rules) => {
    if (rules.host !== host) return false;
    const { backendHeartbeatIdleMs, backendHeartbeatProbeAddress: probe } = rules.keepalive;
    if (backendHeartbeatIdleMs > 0 && pdu[0] === 3 && span.start === probe && span.end === probe + 1) {
      evidence.count("heartbeat");
      return true;
    }
    const wanted = rules.refreshesAhead ? asking : waiting;
    if (wanted.some((call) => same(call.pdu, pdu))) return true;
    const fits = span.end - span.start <= (pdu[0] <= 2 ? 2000 : rules.maxReadRegisters);
    const parts = wanted
      .map((call) => readRange(call.pdu))
      .filter(({ start, end }) => start >= span.start && end <= span.end);
    return rules.mergeReads && fits && isCovered(span, parts);
  });
}

/** Or else the proxy could excuse any failure by cutting the request off itself. */
function hadCause(evidence, connection) {
  const { host, dialed, opened, closed, hungUp, spoiled } = connection;
  if (!opened || hungUp || spoiled || msOf(evidence.retired(host, dialed)) <= closed.ms) return true;
  const { least, most } = evidence.setting("lenientReplies", host, dialed, closed);
  if (least !== most) return true;
  return evidence
    .tripsTo(host)
    .some(
      (trip) =>
        trip.connection === connection &&
        trip.timeoutMs <= closed.ms &&
        (trip.endMs >= closed.ms || connection.midFrame),
    );
}
