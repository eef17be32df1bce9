// A write reaches the right PLC at most once, with the right bytes, in time and in order, and only the PLC
// acknowledges it.
import { checkStillAllowed, wasStopped } from "./access.ts";
import { causeOfFailure, checkFailure, LEFT_WRITE_MS, queueWasFull } from "./failures.ts";
import { same } from "./pdus.ts";
import { before, by, msOf } from "./time.ts";

export function checkWrites(evidence) {
  for (const calls of evidence.callsByClient.values()) {
    for (const unit of new Set(calls.map(({ request }) => request.unit))) checkHoles(evidence, calls, unit);
  }
  const claimed = new Set();
  for (const host of evidence.callsByHost.keys()) {
    let previous;
    for (const call of evidence.callsTo(host)) {
      if (!call.isWrite) continue;
      if (call.exchange) {
        claimed.add(call.exchange);
        checkSending(evidence, call);
        checkStillAllowed(evidence, call);
      }
      if (call.trip && previous) checkOrder(evidence, previous, call);
      if (call.trip) previous = call;
      checkOutcome(evidence, call);
    }
  }
  for (const exchanges of evidence.sentWrites.values()) {
    const [{ connection, sent }] = exchanges;
    const name = `the write sent to ${connection.host} at ${sent.ms} ms`;
    if (exchanges.length > 1) evidence.fail("write-twice", `${name} was sent ${exchanges.length} times`);
    if (!claimed.has(exchanges[0])) evidence.fail("unasked", `${name} is none that a client was allowed`);
  }
}

function checkSending(evidence, call) {
  const { name, host, unit, taken, reply, exchange } = call;
  if (exchange.connection.host !== host || exchange.unit !== unit) {
    evidence.fail("wrong-device", `${name} went to unit ${exchange.unit} of ${exchange.connection.host}`);
  }
  const waitedMs = exchange.sent.ms - taken.ms;
  if (waitedMs > evidence.ownSetting("maxQueueWaitMs", call, exchange.sent).most) {
    evidence.fail("write-overdue", `${name} was sent after waiting ${waitedMs} ms`);
  }
  const { fin, reset } = call.client;
  const leftMs = evidence.ownSetting("backendRequestTimeoutMs", call, exchange.sent).most + LEFT_WRITE_MS;
  if (waitedMs > leftMs && (before(fin, exchange.sent) || (reset && before(call.client.closed, exchange.sent)))) {
    evidence.fail("write-overdue", `${name} was sent after ${waitedMs} ms, though its client had left`);
  }
  if (before(reply?.sent, exchange.sent)) evidence.fail("write-overdue", `${name} was sent after it had been answered`);
}

/** A device may carry out what it holds in any order, so the earlier write must also have ended. */
function checkOrder(evidence, earlier, later) {
  if (before(later.trip.sent, earlier.trip.sent)) {
    evidence.fail("write-order", `${later.name} was sent before ${earlier.name}, which was taken first`);
  } else if (later.trip.sent.ms < earlier.trip.firstEndMs) {
    evidence.fail("write-order", `${later.name} was sent while ${earlier.name} was on the wire`);
  } else if (earlier.client !== later.client) {
    evidence.count("write in order across connections");
  }
}

/** The writes that a client sent to a unit before it could know that an earlier one had failed must fail too. */
function checkHoles(evidence, calls, unit) {
  /** The writes that begin to arrive by this time may be failed. */
  let untilMs = -1;
  const failed = [];
  for (const call of calls) {
    const { name, request, arrived, taken, reply, exchange } = call;
    const follows = request.began.ms <= untilMs;
    // What arrives while the proxy is still reading a backlog cannot be told from that backlog.
    if (follows && taken.ms > arrived.ms) untilMs = Math.max(untilMs, evidence.awake(taken.ms));
    if (call.mayBeQueued && !reply) untilMs = Infinity;
    if (!call.isWrite || request.unit !== unit || call.refusals.length > 0) continue;
    if (exchange) {
      // A write to another line does not wait for this one, so it may have gone before anything failed.
      const isBehind = ({ host, reply: failure }) =>
        (before(arrived, failure?.sent) || request.arrivedMs < failure.sent.ms) &&
        (host === call.host || before(failure?.sent, exchange.sent));
      const hole = failed.find(isBehind);
      if (hole) evidence.fail("hole", `${name} was sent, though ${hole.name} before it failed`);
      if (call.trip.timeoutMs === Infinity || !call.trip.modes.includes("off")) continue;
      if (hasSurelyTimedOut(evidence, call.trip)) failed.push(call);
      untilMs = Math.max(untilMs, evidence.awake(msOf(reply?.sent)));
    } else {
      call.followsFailedWrite = follows;
      if (!follows) failed.push(call);
      untilMs = Math.max(untilMs, evidence.awake(msOf(reply?.sent)));
    }
  }
}

/** Another request's timeout, or the device, may have ended the connection first. */
function hasSurelyTimedOut(evidence, trip) {
  const { host, connection, sent, replied, odd, dueMs, cutOffMs, modes } = trip;
  if (replied || odd.length > 0 || modes.length > 1 || cutOffMs < dueMs || connection.hungUp || connection.spoiled)
    return false;
  return !evidence.tripsTo(host).some((other) => other !== trip && other.endMs > sent.ms && other.timeoutMs <= dueMs);
}

function checkOutcome(evidence, call) {
  const { name, rules, asked, reply, trip } = call;
  if (wasStopped(evidence, call)) return evidence.count("write stopped by a reload");
  if (!reply) {
    if (call.exchange) return evidence.count("write outlived its client");
    if (causeOfFailure(evidence, call, undefined) || queueWasFull(evidence, call)) return;
    return evidence.fail("write-lost", `${name} was never sent, because its client left`);
  }
  const isProper = before(trip?.replied, reply.sent) && !trip.late && !trip.isOdd;
  const isOddReply = ({ pdu, at }) =>
    before(at, reply.sent) && same(rules.backOdd(pdu), reply.pdu) && !rules.decodes(asked);
  if (isProper && same(reply.pdu, rules.back(asked, trip.answer))) {
    evidence.count("write answered");
  } else if (trip?.odd.some(isOddReply)) {
    evidence.count("odd reply to a write");
  } else if (trip && isMadeUp(call)) {
    evidence.count(call.isUnanswered ? "broadcast unanswered" : "broadcast acknowledged");
  } else if (call.isUnanswered) {
    if (reply.sent) evidence.fail("missing-reply", `${name} got no reply`);
  } else if (!checkFailure(evidence, call)) {
    evidence.fail("false-acknowledgement", `${name} got a reply that the PLC had not given it in time`);
  } else if (call.cause === "broadcast" && !trip.modes.includes("exception") && trip.cutOffMs === Infinity) {
    evidence.fail("needless-failure", `${name} is a broadcast that should not get an exception`);
  }
}

/** Whether it is what `broadcast` gives a client once the line has rested. */
function isMadeUp({ asked, reply, trip, isUnanswered }) {
  if (!by(trip.timeoutMs, msOf(reply.sent))) return false;
  const echo = asked[0] === 15 || asked[0] === 16 ? asked.slice(0, 5) : asked;
  return isUnanswered ? trip.modes.includes("silent") : trip.modes.includes("acknowledge") && same(reply.pdu, echo);
}
