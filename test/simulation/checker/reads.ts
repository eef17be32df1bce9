// Each reply to a read needs a witness: a round trip that gave those very values, and that the promises allow.
import { checkFailure } from "./failures.ts";
import { includes, isException, isTableRead, narrowed, same } from "./pdus.ts";
import { touches } from "./rules.ts";
import { before } from "./time.ts";

/** A reply that has waited less than this for a stalled proxy may be dated as if it had just come. */
const UNNOTICED_STALL_MS = 50;

/** The exceptions by which a PLC says that it did not carry out a write. */
const REFUSALS = [0x01, 0x02, 0x03, 0x06, 0x0a];

export function checkReads(evidence) {
  const writes = Map.groupBy(
    evidence.calls.filter(({ trip }) => trip && !wasRefused(trip)),
    ({ host }) => host,
  );
  for (const calls of evidence.callsByClient.values()) {
    /** For each line, the earliest step at which the client's previous request can have gone to the PLC. */
    const reached = new Map();
    for (const call of calls) {
      const { host, trip } = call;
      const previous = calls[call.index - 1];
      if (previous && previous.taken.epoch !== call.taken.epoch) forgetLeftLines(evidence, reached, previous, call);
      const step = reached.get(host) ?? 0;
      if (trip) {
        if (trip.sent.step < step) evidence.fail("out-of-order", `${call.name} overtook an earlier request`);
        reached.set(host, trip.sent.step);
      } else if (!call.isWrite && call.reply && !call.isUnanswered && call.refusals.length === 0) {
        reached.set(host, checkRead(evidence, call, writes.get(host) ?? [], step) ?? step);
      }
    }
  }
  checkUnshared(evidence);
}

function wasRefused({ answer }) {
  return answer !== undefined && isException(answer) && REFUSALS.includes(answer[1]);
}

function forgetLeftLines(evidence, reached, previous, { taken }) {
  for (const host of reached.keys()) if (!evidence.remembers(host, previous.taken, taken)) reached.delete(host);
}

/** Whether the reply can be cut from the trip's proper answer, or is one of its odd replies just as it came. */
function gave(trip, { rules, asked, taken, reply }) {
  if (before(trip.replied, reply.sent) && !trip.isOdd) {
    const answer = narrowed(trip.pdu, trip.answer, asked);
    if (answer && answer.length === reply.pdu.length && same(reply.pdu, rules.back(asked, answer))) return "proper";
  }
  if (trip.odd.length === 0 || !same(trip.pdu, asked) || rules.decodes(asked) || trip.endMs < taken.ms)
    return undefined;
  return trip.odd.some(({ pdu, at }) => before(at, reply.sent) && same(pdu, reply.pdu)) ? "odd" : undefined;
}

/** Returns the earliest step at which the read can have gone to the PLC, if it is one that must have. */
function checkRead(evidence, call, writes, reached) {
  const { name, rules, asked, taken, reply } = call;
  const trips = evidence.tripsFor(call);
  let witnesses = trips.filter((trip) => gave(trip, call));
  if (witnesses.length === 0 && !isException(reply.pdu)) return explainWrongBytes(evidence, call);

  const isOdd = witnesses.length > 0 && gave(witnesses[0], call) === "odd";
  const ttlMs = isException(reply.pdu) || isOdd ? 0 : rules.ttlMs(asked);
  const isLive = (trip) => isOdd || before(taken, trip.replied);
  let broken = witnesses.length === 0 ? ["wrong-bytes", "got an exception that the PLC did not give"] : undefined;
  const demand = (kind, text, test) => {
    witnesses = witnesses.filter(test);
    if (witnesses.length === 0) broken ??= [kind, text];
  };
  demand("late-reply", "got a reply that came after its timeout", (trip) => isOdd || !trip.late);
  demand("past-ttl", `got a value older than its TTL of ${ttlMs} ms`, (trip) => {
    if (isLive(trip)) return true;
    const datedMs = trip.replied.ms - trip.arrivedMs < UNNOTICED_STALL_MS ? trip.replied.ms : trip.arrivedMs;
    return ttlMs > 0 && reply.sent.ms - datedMs <= ttlMs;
  });
  if (isTableRead(asked)) for (const write of writes) if (!broken) demandOrder(write, call, ttlMs, demand);
  if (ttlMs === 0) demand("out-of-order", "overtook an earlier request", (trip) => trip.sent.step >= reached);

  if (broken) {
    if (!checkFailure(evidence, call)) evidence.fail(broken[0], `${name} ${broken[1]}`);
    return undefined;
  }
  const [witness] = witnesses;
  if (witnesses.length === 1 && ttlMs === 0 && !isException(reply.pdu)) call.witness = witness;
  evidence.count(
    isOdd ? "odd reply to a read" : witnesses.some(isLive) ? "read answered" : "read served from the cache",
  );
  if (!same(witness.pdu, asked)) evidence.count("read cut from a wider one");
  // An attempt that was cut off or refused, or a merged read or block that was not served, held the read's place in the order.
  const attempt = trips.find(({ sent, endMs, answered, answer }) => {
    const failed = !answered || isException(answer) || rules.mergeReads || rules.blockReads;
    return failed && endMs >= taken.ms && sent.step >= reached && before(sent, witness.sent);
  });
  if (attempt) evidence.count("read sent again");
  // A failure of the proxy's own can look just like the PLC's exception, and a hit like a round trip.
  return ttlMs === 0 && !isException(reply.pdu) ? (attempt ?? witness).sent.step : undefined;
}

/** Under `shareReads: false`, a read that is not cached has a round trip to itself. */
function checkUnshared(evidence) {
  const reads = evidence.calls.filter(({ witness }) => witness);
  for (const [trip, calls] of Map.groupBy(reads, ({ witness }) => witness)) {
    for (const { name, rules, asked, taken, reply } of calls) {
      if (rules.shareReads !== false || reply.sent.epoch !== taken.epoch) continue;
      const isAlone = calls.length === 1 && same(trip.pdu, asked) && (before(taken, trip.sent) || trip.mayServeRetry);
      if (isAlone) evidence.count("read not shared");
      else evidence.fail("shared", `${name} shared a round trip, though its entry has shareReads off`);
    }
  }
}

function demandOrder(write, read, ttlMs, demand) {
  const sameClient = write.client === read.client;
  const follows = sameClient ? write.index < read.index : before(write.reply?.sent, read.arrived);
  if (!follows && !sameClient) return;
  const { sent, executed, answered, answer } = write.trip;
  const overlaps = touches(write, read);
  // A client's pipelined requests wait for each other only if the write's own entry says that they meet.
  const mustWait = sameClient ? touches(write, read, [write]) : overlaps;
  if (!follows) {
    if (!mustWait) return;
    demand("out-of-order", `was overtaken by ${write.name}`, (trip) => before(trip.sent, sent));
  } else if (answered && !isException(answer)) {
    if (!overlaps && (ttlMs > 0 || !sameClient)) return;
    demand("behind-write", `got data from before ${write.name}`, (trip) => {
      return before(sent, trip.sent) && (!mustWait || before(executed, trip.executed));
    });
  } else if (overlaps) {
    // The PLC may yet carry it out at any time, so all that a proxy can do is to ask afresh.
    demand("behind-unsure-write", `got data from before ${write.name}, which may have landed`, (trip) => {
      return before(sent, trip.sent);
    });
  }
}

function explainWrongBytes(evidence, { name, host, rules, asked, reply }) {
  const odd = evidence.tripsTo(host).findLast(({ isOdd, pdu, answer, replied }) => {
    if (!isOdd || !before(replied, reply.sent) || pdu[0] !== asked[0]) return false;
    const forms = [answer, ...(includes(pdu, asked) ? [narrowed(pdu, answer, asked) ?? answer] : [])];
    return forms.some((form) => same(form, reply.pdu) || same(rules.back(asked, form), reply.pdu));
  });
  if (odd) return evidence.fail("odd-reply", `${name} may not have the odd reply to the read of ${odd.sent.ms} ms`);
  const source = evidence.trips.findLast(({ replied, answer }) => {
    return (
      before(replied, reply.sent) && answer.length === reply.pdu.length && same(reply.pdu, rules.back(asked, answer))
    );
  });
  if (!source) return evidence.fail("wrong-bytes", `${name} got values that no PLC gave`);
  const kind = source.host !== host ? "wrong-device" : source.late ? "late-reply" : "wrong-bytes";
  evidence.fail(kind, `${name} got the reply to what ${source.host} was asked at ${source.sent.ms} ms`);
}
