// Each reply to a read needs a witness: a round trip that gave those very values, and that the promises allow.
import { before } from "./evidence.ts";
import { checkFailure } from "./failures.ts";
import { isException, isTableRead, narrowed, same, touches } from "./rules.ts";

/** The exceptions by which a PLC says that it did not carry out a write. */
const REFUSALS = [0x01, 0x02, 0x03, 0x06, 0x0a];

export function checkReads(evidence) {
  const writes = evidence.calls.filter(({ trip }) => trip && !wasRefused(trip));
  for (const calls of evidence.callsByClient.values()) {
    /** The earliest step at which the client's previous request can have gone to the PLC. */
    let reached = 0;
    for (const call of calls) {
      if (changedDevice(evidence, calls[call.index - 1], call)) reached = 0;
      if (call.trip) {
        if (call.trip.sent.step < reached) evidence.fail("out-of-order", `${call.name} overtook an earlier request`);
        reached = call.trip.sent.step;
      } else if (!call.isWrite && call.reply && call.refusals.length === 0) {
        reached = checkRead(evidence, call, writes, reached) ?? reached;
      }
    }
  }
}

function wasRefused({ answer }) {
  return answer !== undefined && isException(answer) && REFUSALS.includes(answer[1]);
}

function changedDevice(evidence, previous, { client, host, taken }) {
  if (!previous || previous.taken.epoch === taken.epoch) return false;
  const leadsThere = (plcs) => plcs.some((plc) => plc.listenPort === client.port && plc.host === host);
  return (
    previous.host !== host ||
    before(
      evidence.firstEpoch(previous.taken, (plcs) => !leadsThere(plcs)),
      taken,
    )
  );
}

/** Returns the earliest step at which the read can have gone to the PLC, if it is one that must have. */
function checkRead(evidence, call, writes, reached) {
  const { name, rules, asked, taken, reply } = call;
  const trips = evidence.tripsFor(call);
  let witnesses = trips.filter((trip) => {
    const answer = before(trip.replied, reply.sent) && narrowed(trip.pdu, trip.answer, asked);
    return answer && same(reply.pdu, rules.back(asked, answer));
  });
  if (witnesses.length === 0 && !isException(reply.pdu)) return explainWrongBytes(evidence, call);

  const ttlMs = isException(reply.pdu) ? 0 : rules.ttlMs(asked);
  const isLive = (trip) => before(taken, trip.replied);
  let broken = witnesses.length === 0 ? ["wrong-bytes", "got an exception that the PLC did not give"] : undefined;
  const demand = (kind, text, test) => {
    witnesses = witnesses.filter(test);
    if (witnesses.length === 0) broken ??= [kind, text];
  };
  demand("late-reply", "got a reply that came after its timeout", (trip) => !trip.late);
  demand("past-ttl", `got a value older than its TTL of ${ttlMs} ms`, (trip) => {
    return isLive(trip) || (ttlMs > 0 && reply.sent.ms - trip.replied.ms <= ttlMs);
  });
  for (const write of writes) {
    if (write.host === call.host && isTableRead(asked)) demandOrder(write, call, ttlMs, demand);
  }
  if (ttlMs === 0) demand("out-of-order", "overtook an earlier request", (trip) => trip.sent.step >= reached);

  if (broken) {
    if (!checkFailure(evidence, call)) evidence.fail(broken[0], `${name} ${broken[1]}`);
    return undefined;
  }
  const [witness] = witnesses;
  evidence.count(witnesses.some(isLive) ? "read answered" : "read served from the cache");
  if (!same(witness.pdu, asked)) evidence.count("read cut from a wider one");
  // An attempt that was cut off, or refused as part of a merged read, held the read's place in the order.
  const attempt = trips.find(({ sent, endMs, answered, answer }) => {
    const failed = !answered || isException(answer);
    return failed && endMs >= taken.ms && sent.step >= reached && before(sent, witness.sent);
  });
  if (attempt) evidence.count("read sent again");
  // A failure of the proxy's own can look just like the PLC's exception, and a hit like a round trip.
  return ttlMs === 0 && !isException(reply.pdu) ? (attempt ?? witness).sent.step : undefined;
}

function demandOrder(write, read, ttlMs, demand) {
  const sameClient = write.client === read.client;
  const follows = sameClient ? write.index < read.index : before(write.reply?.sent, read.arrived);
  if (!follows && !sameClient) return;
  const { sent, executed, answered, answer } = write.trip;
  const overlaps = touches(write, read);
  if (!follows) {
    if (!overlaps) return;
    demand("out-of-order", `was overtaken by ${write.name}`, (trip) => before(trip.sent, sent));
  } else if (answered && !isException(answer)) {
    if (!overlaps && ttlMs > 0) return;
    demand("behind-write", `got data from before ${write.name}`, (trip) => {
      return before(sent, trip.sent) && (!overlaps || before(executed, trip.executed));
    });
  } else if (overlaps) {
    // The PLC may yet carry it out at any time, so all that a proxy can do is to ask afresh.
    demand("behind-unsure-write", `got data from before ${write.name}, which may have landed`, (trip) => {
      return before(sent, trip.sent);
    });
  }
}

function explainWrongBytes(evidence, { name, host, rules, asked, reply }) {
  const source = evidence.trips.findLast(({ replied, answer }) => {
    return (
      before(replied, reply.sent) && answer.length === reply.pdu.length && same(reply.pdu, rules.back(asked, answer))
    );
  });
  if (!source) return evidence.fail("wrong-bytes", `${name} got values that no PLC gave`);
  const kind = source.host !== host ? "wrong-device" : source.late ? "late-reply" : "wrong-bytes";
  evidence.fail(kind, `${name} got the reply to what ${source.host} was asked at ${source.sent.ms} ms`);
}
