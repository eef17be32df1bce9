// A call is a request that the proxy took, with the device and the bytes that the config then in force gives it.
import { isDenied } from "./access.ts";
import { isBroadcastWrite, isWrite, same } from "./pdus.ts";
import { before } from "./time.ts";

const NO_SUCH_UNIT = 0x0a;

export const hasIdsOf = (request, { tx, unit, pdu }) =>
  tx === request.tx && unit === request.unit && pdu[0] % 0x80 === request.pdu[0];

/** A client that asks again when a read is this old may have given that read up. */
const GIVES_UP_MS = 400;

export function callsOf(evidence, client) {
  const calls = [];
  const replies = new Map(client.replies.map((reply) => [reply.tx, reply]));
  if (replies.size < client.replies.length) evidence.fail("extra-reply", `${client.name} was answered twice`);
  for (const request of client.requests) {
    if (!request.taken) break;
    const call = callOf(evidence, client, request);
    if (!call) break;
    call.reply = replies.get(request.tx);
    replies.delete(request.tx);
    const next = client.requests[request.index + 1]?.taken;
    call.mayBeGivenUp =
      !call.isWrite &&
      call.refusals.length === 0 &&
      next?.ms >= request.taken.ms + GIVES_UP_MS &&
      before(next, call.reply?.sent);
    calls.push(call);
  }
  for (const [i, call] of calls.entries()) {
    if (call.reply || !(call.mayBeGivenUp || mayGoUnanswered(evidence, call))) continue;
    // Nothing shows when it ended, but a broadcast did before the next reply left.
    const next = calls.slice(i).find(({ reply }) => reply)?.reply;
    call.reply = { pdu: [], sent: call.isWrite ? next?.sent : undefined, written: next?.written ?? client.closed };
    call.isUnanswered = true;
  }
  if (replies.size > 0) evidence.fail("extra-reply", `a reply to ${client.name} answers no request`);
  return calls;
}

function callOf(evidence, client, request) {
  const { index, unit, pdu: asked, arrived, taken } = request;
  const name = `request ${index} of ${client.name}`;
  const onPort = evidence.epochs[taken.epoch].filter(({ listenPort }) => listenPort === client.port);
  if (onPort.length === 0) return evidence.fail("wrong-device", `${name} was taken on a port that leads nowhere`);
  const rules = onPort.find((entry) => entry.answers(unit));
  const { pdu, refusals, mayRefuse } = rules?.forward(asked) ?? { pdu: asked, refusals: [NO_SUCH_UNIT] };
  if (isDenied(evidence, client, request, rules)) refusals.unshift(1);
  const [exchange] = (isWrite(asked) && refusals.length === 0 && evidence.sentWrites.get(pdu.join())) || [];
  const isRefusal = (reply) => hasIdsOf(request, reply) && same(reply.pdu.slice(1), [mayRefuse]);
  const isRefused =
    mayRefuse &&
    refusals.length === 0 &&
    !exchange &&
    !client.replies.some((reply) => hasIdsOf(request, reply) && !isRefusal(reply));
  return {
    name,
    client,
    request,
    index,
    asked,
    arrived,
    taken,
    rules,
    host: rules?.host,
    unit: rules?.plcUnit(unit),
    pdu,
    refusals: isRefused ? [mayRefuse] : refusals,
    /** Its refusal is only presumed, unless the reply shows it. */
    mayBeQueued: Boolean(isRefused),
    isWrite: isWrite(asked),
    hasPriority: rules?.priorityClients?.includes(client.address) ?? false,
    /** For a write, its one exchange, and the round trip made of that. */
    exchange,
    trip: undefined,
    trips: undefined,
    reply: undefined,
    /** For a read that cannot have been a hit, the only round trip that can have answered it. */
    witness: undefined,
    /** Why the proxy failed it, if it did. */
    cause: undefined,
    followsFailedWrite: false,
    mayBeGivenUp: false,
    /** It is a broadcast, or a read that was given up, whose client gets nothing. */
    isUnanswered: false,
  };
}

/** What `broadcast` may have been for a call. After a reload, its entry may be any of its line. */
export function broadcastModes(evidence, call, to) {
  if (!isBroadcastWrite(call)) return ["off"];
  const { host, rules, taken } = call;
  const last = to ?? evidence.history.epochs.at(-1).at;
  const entries = last.epoch === taken.epoch ? [rules] : evidence.entriesOf(host, last, taken);
  return entries.flatMap(({ broadcast, isSerial }) => {
    if (broadcast || !isSerial) return broadcast ?? "off";
    const isUnit0 = ({ connection, unit, replied }) => connection.host === host && unit === 0 && replied?.ms <= last.ms;
    return evidence.history.exchanges.some(isUnit0) ? ["exception", "off"] : "exception";
  });
}

function mayGoUnanswered(evidence, call) {
  return call.exchange !== undefined && broadcastModes(evidence, call, undefined).includes("silent");
}
