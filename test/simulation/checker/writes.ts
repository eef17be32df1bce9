// A write reaches the right PLC at most once, with the right bytes, in time, and only the PLC acknowledges it.
import { before } from "./evidence.ts";
import { causeOfFailure, checkFailure, queueWasFull } from "./failures.ts";
import { isWrite, same } from "./rules.ts";

/** Also pairs each write with its round trip, which the checks of reads build on. */
export function checkWrites(evidence) {
  const unclaimed = Map.groupBy(
    evidence.trips.filter(({ pdu }) => isWrite(pdu)),
    ({ pdu }) => pdu.join(),
  );
  for (const call of evidence.calls) {
    if (!call.isWrite || call.refusals.length > 0) continue;
    const trips = unclaimed.get(call.pdu.join()) ?? [];
    unclaimed.delete(call.pdu.join());
    if (trips.length > 1) evidence.fail("write-twice", `${call.name} was sent ${trips.length} times`);
    call.trip = trips[0];
    if (call.trip) checkSending(evidence, call);
    checkOutcome(evidence, call);
  }
  for (const [{ host, sent }] of unclaimed.values()) {
    evidence.fail("unasked", `the write sent to ${host} at ${sent.ms} ms is none that a client was allowed`);
  }
}

function checkSending(evidence, { name, host, unit, taken, reply, trip }) {
  if (trip.host !== host || trip.unit !== unit) {
    evidence.fail("wrong-device", `${name} went to unit ${trip.unit} of ${trip.host}`);
  }
  const waitedMs = trip.sent.ms - taken.ms;
  if (waitedMs > evidence.setting("maxQueueWaitMs", host, taken, trip.sent).most) {
    evidence.fail("write-overdue", `${name} was sent after waiting ${waitedMs} ms`);
  }
  if (before(reply?.sent, trip.sent)) evidence.fail("write-overdue", `${name} was sent after it had been answered`);
}

function checkOutcome(evidence, call) {
  const { name, rules, asked, reply, trip } = call;
  if (!reply) {
    if (trip) return evidence.count("write outlived its client");
    if (causeOfFailure(evidence, call, undefined) || queueWasFull(evidence, call)) return;
    return evidence.fail("write-lost", `${name} was never sent, because its client left`);
  }
  if (before(trip?.replied, reply.sent) && !trip.late && same(reply.pdu, rules.back(asked, trip.answer))) {
    evidence.count("write answered");
  } else if (!checkFailure(evidence, call)) {
    evidence.fail("false-acknowledgement", `${name} got a reply that the PLC had not given it in time`);
  }
}
