// The proxy's own exceptions need a cause. Without this, a proxy that failed every request would keep every promise.
import { before, msOf } from "./evidence.ts";
import { isException } from "./rules.ts";

const MAX_QUEUED_REQUESTS = 1024;
const MAX_BACKOFF_MS = 5000;
const TIMEOUTS_TO_SUSPEND = 3;
const MAX_SUSPENSION_MS = 8000;
const LINE_SETTLE_MS = 100;

/** Whether a reply that no PLC gave is one that the proxy had cause to give. Reports a 0x0B that had none. */
export function checkFailure(evidence, call) {
  const { pdu, sent } = call.reply;
  if (!isException(pdu) || pdu.length !== 2) return false;
  if (pdu[1] === 0x06) return !call.trip && queueWasFull(evidence, call);
  if (pdu[1] !== 0x0b) return false;
  const cause = causeOfFailure(evidence, call, sent);
  if (cause) evidence.count(`0x0B: ${cause}`);
  else evidence.fail("needless-failure", `${call.name} got 0x0B with no fault to justify it`);
  return true;
}

export function queueWasFull(evidence, { host, taken }) {
  const open = evidence.callsByHost
    .get(host)
    .filter((other) => before(other.taken, taken) && !before(other.reply?.sent, taken));
  if (open.length < MAX_QUEUED_REQUESTS) return false;
  evidence.count("queue full");
  return true;
}

/** What went wrong between the taking of a call and `end`, if anything did. */
export function causeOfFailure(evidence, call, end) {
  const [fromMs, toMs] = [call.taken.ms, msOf(end)];
  const trips = evidence.tripsFor(call).filter(({ endMs }) => endMs >= fromMs);
  if (trips.some(({ timeoutMs }) => timeoutMs <= toMs && timeoutMs < Infinity)) return "timeout";
  const cutOffs = trips.filter(({ cutOffMs }) => cutOffMs <= toMs && cutOffMs < Infinity).length;
  if (cutOffs >= (call.isWrite ? 1 : 2)) return "cut off";
  // What follows are reasons for not sending, and a write that was sent has none.
  if (call.trip) return undefined;
  const resyncs = evidence.tripsTo(call.host).filter(({ mayResync, unit }) => mayResync && unit === call.unit);
  if (resyncs.some(({ timeoutMs, endMs }) => timeoutMs <= toMs && timeoutMs < Infinity && endMs >= fromMs)) {
    return "resync timeout";
  }
  if (wasUnreachable(evidence, call, end)) return "unreachable";
  if (wasRetired(evidence, call, toMs)) return "retired";
  if (waitedTooLong(evidence, call, end)) return "queued too long";
  return wasSuspended(evidence, call, toMs) ? "unit suspended" : undefined;
}

/** From a failed attempt or a broken connection until the next attempt. */
function wasUnreachable(evidence, { host, taken }, end) {
  const connections = evidence.connectionsTo(host);
  return connections.some(({ opened, closed, hungUp, spoiled }, i) => {
    if (!before(closed, end) || (opened && !hungUp && !spoiled)) return false;
    const next = connections[i + 1]?.dialed;
    if (next?.ms === closed.ms) return false;
    return !before(next, taken) && taken.ms <= closed.ms + MAX_BACKOFF_MS;
  });
}

/** A PLC that is being stopped keeps the connection that it has, for the grace period, and makes no other. */
function wasRetired(evidence, { host, taken }, toMs) {
  return evidence.history.epochs.some(({ at }) => {
    if (!before(taken, at) || at.ms > toMs || evidence.epochs[at.epoch].some((plc) => plc.host === host)) return false;
    const lasted = ({ opened, closed }) => before(opened, at) && msOf(closed) > toMs;
    return at.ms + evidence.graceMs <= toMs || !evidence.connectionsTo(host).some(lasted);
  });
}

/** The wait counts only if the wire was in use, or being connected, when it ran out. */
function waitedTooLong(evidence, { host, taken }, end) {
  const dueMs = taken.ms + evidence.setting("maxQueueWaitMs", host, taken, end).least;
  if (dueMs > msOf(end)) return false;
  const most = (key) => evidence.setting(key, host, { epoch: 0 }, end).most;
  // A serial line is also left quiet after a fault, for the reply that may yet come.
  const settleMs = evidence.isSerial(host) ? Math.max(LINE_SETTLE_MS, most("backendRequestTimeoutMs")) : 0;
  const [gapMs, delayMs] = [Math.max(settleMs, most("requestGapMs")), most("connectDelayMs")];
  return (
    evidence.tripsTo(host).some(({ sent, endMs }) => before(sent, end) && endMs + gapMs >= dueMs) ||
    evidence
      .connectionsTo(host)
      .some(({ dialed, opened, closed }) => before(dialed, end) && msOf(opened ?? closed) + delayMs >= dueMs)
  );
}

function wasSuspended(evidence, { host, unit, taken }, toMs) {
  const trips = evidence.tripsTo(host).filter((trip) => trip.unit === unit);
  const answers = trips.filter(({ answered, replied }) => answered && before(replied, taken));
  const sinceMs = Math.max(0, ...answers.map(({ endMs }) => endMs));
  const timeouts = trips.filter(({ timeoutMs, endMs }) => timeoutMs <= toMs && endMs >= sinceMs);
  const recent = trips.some(({ sent, endMs }) => sent.ms <= toMs && endMs + MAX_SUSPENSION_MS >= taken.ms);
  return timeouts.length >= TIMEOUTS_TO_SUSPEND && recent;
}
