// The proxy's own exceptions need a cause. Without this, a proxy that failed every request would keep every promise.
import { isException, same } from "./pdus.ts";
import { before, by, msOf, START } from "./time.ts";
import { keyOf } from "./trips.ts";

const MAX_QUEUED_REQUESTS = 1024;
/** What the manual promises of a write whose client has closed, beyond one timeout. */
export const LEFT_WRITE_MS = 500;
/** What a read gets at the end of a shutdown, so that other PLCs are soon served again. */
const LAST_STEP_MS = 300;
const RECONNECT_MS = 100;
const HANG_UP_WAIT_MS = { least: 50, most: 1000 };

/** Whether a reply that no PLC gave is one that the proxy had cause to give. Reports a 0x0B that had none. */
export function checkFailure(evidence, call) {
  const { pdu, sent } = call.reply;
  if (!isException(pdu) || pdu.length !== 2) return false;
  if (pdu[1] === 0x06) return !call.trip && queueWasFull(evidence, call);
  if (pdu[1] !== 0x0b) return false;
  call.cause = causeOfFailure(evidence, call, sent);
  if (call.cause) evidence.count(`0x0B: ${call.cause}`);
  else evidence.fail("needless-failure", `${call.name} got 0x0B with no fault to justify it`);
  return true;
}

/** Reads and writes have a limit each. A client that has sent FIN may lose its reads' places later on. */
export function queueWasFull(evidence, { host, client, taken, reply, isWrite }) {
  const until = !isWrite && client.finished ? reply.sent : taken;
  // Hundreds are refused within one millisecond, and one count will do for them all.
  const key = `${host} ${isWrite} ${taken.ms} ${until.ms}`;
  if (evidence.fullQueues.has(key)) return true;
  const open = evidence
    .callsTo(host)
    .filter((other) => other.isWrite === isWrite && before(other.taken, until) && !before(other.reply?.sent, taken));
  const maxParties = Math.min(...evidence.entriesOf(host, until).map((rules) => rules.maxParties));
  const places = isWrite ? open.length : placesOf(open, maxParties);
  if (places < MAX_QUEUED_REQUESTS) return false;
  evidence.fullQueues.add(key);
  evidence.count("queue full");
  return true;
}

/** Reads that share a round trip count once. */
function placesOf(reads, maxParties) {
  const groups = Map.groupBy(reads, (read) => (read.pdu[0] <= 4 ? keyOf(read) : read));
  return [...groups.values()].reduce((sum, { length }) => sum + Math.ceil(length / maxParties), 0);
}

/** What went wrong between the taking of a call and `end`, if anything did. */
export function causeOfFailure(evidence, call, end) {
  const [fromMs, toMs] = [call.taken.ms, msOf(end)];
  const trips = evidence.tripsFor(call).filter(({ endMs }) => endMs >= fromMs);
  const exact = trips.filter(({ pdu }) => same(pdu, call.pdu));
  // A read that was merged, or that joined one already on the wire, is owed a try of its own.
  const ownMs = call.isWrite ? 0 : evidence.ownSetting("backendRequestTimeoutMs", call, end).least;
  const timedOut = exact.find(
    ({ sent, timeoutMs }) => before(call.taken, sent) && by(Math.max(timeoutMs, sent.ms + ownMs), toMs),
  );
  if (timedOut) return timedOut.modes.includes("off") ? "timeout" : "broadcast";
  if (trips.filter(({ cutOffMs }) => by(cutOffMs, toMs)).length >= (call.isWrite ? 1 : 2)) return "cut off";
  if (call.rules.decodes(call.asked) && exact.some(({ odd }) => odd.some(({ at }) => before(at, end)))) {
    return "odd reply with a tag";
  }
  // What follows are reasons for not sending, and a write that was sent has none.
  if (call.trip) return undefined;
  if (call.followsFailedWrite) return "earlier write failed";
  if (wasUnreachable(evidence, call, end)) return "unreachable";
  if (wasRetired(evidence, call, toMs)) return "retired";
  if (waitedTooLong(evidence, call, end)) return "queued too long";
  // How soon a silent unit is refused, and for how long, is for the differential simulation to judge.
  const wasSilent = ({ unit, silentMs, cutOffMs, connection }) =>
    unit === call.unit && (by(silentMs, toMs) || (connection.spoiled && by(cutOffMs, toMs)));
  const silent = evidence.tripsTo(call.host).filter(wasSilent);
  return silent.length > 1 || silent[0]?.mayResync ? "unit was silent" : undefined;
}

/** An attempt failed while it waited, or the device ended one connection after another before it could be asked. */
function wasUnreachable(evidence, { host, taken }, end) {
  const isUsed = (connection) => evidence.tripsTo(host).some((trip) => trip.connection === connection && trip.answered);
  return evidence
    .connectionsTo(host)
    .some(
      (each) =>
        before(taken, each.closed) && before(each.closed, end) && (!each.opened || (each.hungUp && !isUsed(each))),
    );
}

/**
 * A PLC that is being stopped keeps the connection that it has, for the grace period, and makes no other.
 * Once it is silent, it is not waited for on behalf of a client that has left.
 */
function wasRetired(evidence, { host, taken, client, isWrite }, toMs) {
  return evidence.history.epochs.some(({ at }) => {
    if (!before(taken, at) || at.ms > toMs || evidence.epochs[at.epoch].some((plc) => plc.host === host)) return false;
    const isSilent = ({ silentMs, endMs }) => by(silentMs, toMs) && endMs >= at.ms;
    if (!isWrite && msOf(client.finished) <= toMs && evidence.tripsTo(host).some(isSilent)) return true;
    const lasted = ({ opened, closed }) => before(opened, at) && msOf(closed) > toMs;
    const isLastStep = !isWrite && evidence.epochs[at.epoch].length === 0 && at.ms + LAST_STEP_MS <= toMs;
    return evidence.graceEndsMs(at) <= toMs || isLastStep || !evidence.connectionsTo(host).some(lasted);
  });
}

/** The wait counts only if the wire was in use or being connected, or the proxy was stalled, when it ran out. */
function waitedTooLong(evidence, call, end) {
  const { host, taken } = call;
  const least = (key) => evidence.ownSetting(key, call, end).least;
  const hasLeft =
    call.isWrite && [call.client.finished, call.client.reset, call.client.closed].some((at) => before(at, end));
  const dueMs =
    taken.ms + Math.min(least("maxQueueWaitMs"), hasLeft ? least("backendRequestTimeoutMs") + LEFT_WRITE_MS : Infinity);
  if (dueMs > msOf(end)) return false;
  if (evidence.history.stalls.some(({ fromMs, toMs }) => fromMs <= dueMs && dueMs <= toMs)) return true;
  // A hit is looked up only once its client has had every earlier reply, and its client's later reads wait with it.
  const isOwed = (other) => other.index < call.index && other.host !== host && msOf(other.reply?.sent) >= dueMs;
  if (!call.isWrite && evidence.callsByClient.get(call.client).some(isOwed)) return true;
  const most = (key) => evidence.setting(key, host, START, end).most;
  const [gapMs, delayMs] = [most("requestGapMs"), most("connectDelayMs")];
  const trips = evidence.tripsTo(host).filter(({ sent }) => before(sent, end));
  const connections = evidence.connectionsTo(host).filter(({ dialed }) => before(dialed, end));
  return (
    trips.some(({ endMs }) => endMs + gapMs >= dueMs) ||
    connections.some(({ opened, closed }) => msOf(opened ?? closed) + delayMs >= dueMs) ||
    connections.some(({ dialed }) => dialed.ms + RECONNECT_MS >= dueMs) ||
    waitedForHangUp(trips, connections, dueMs)
  );
}

/** After a connection's first reply, a device is given time to hang up: longer if it has done so before. */
function waitedForHangUp(trips, connections, dueMs) {
  const waitMs = HANG_UP_WAIT_MS[connections.some(({ hungUp }) => hungUp) ? "most" : "least"];
  return [...Map.groupBy(trips, ({ connection }) => connection).values()].some(
    (own) =>
      own.filter(({ answered, endMs }) => answered && endMs < dueMs).length <= 1 &&
      own.some(({ replied, odd, endMs }) => (replied || odd.length > 0) && endMs + waitMs >= dueMs),
  );
}
