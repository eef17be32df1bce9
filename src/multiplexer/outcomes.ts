// What the end of a round trip means: for the counters, for the requests that waited, and for the connection.
import { u8 } from "../base/bytes.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { isException } from "../modbus/protocol.ts";
import { isGatewayFailure, isRefusal, sliceReply } from "../modbus/reply.ts";
import type { Answer, Outcome, Request, RoundTrip } from "./request.ts";

/** A gateway's own 0A or 0B is silence if it took this long. */
export const GATEWAY_WAIT_MS = 100;

/** Whether the unit itself has answered, if only with an exception. */
export function isAnswer(outcome: Reply | Unknown): outcome is Reply {
  return outcome.kind === "reply" && !isGatewayFailure(outcome.pdu);
}

export function isData(outcome: Reply | Unknown): boolean {
  return outcome.kind === "reply" && !outcome.isOdd && !isException(outcome.pdu);
}

/** What the proxy made up, a wider read or a guess, is no evidence against a unit. */
export function isSilence(trip: RoundTrip, outcome: Reply | Unknown, now: number): boolean {
  if (trip.parts) return false;
  if (outcome.kind === "reply") return isGatewayFailure(outcome.pdu) && now - trip.sentAt >= GATEWAY_WAIT_MS;
  // A resync read that is cut off again would otherwise go for ever.
  const isCutAgain = outcome.reason === "cut-off" && trip.standsFor?.isSecondTry === true;
  return !trip.isAtRisk && (outcome.reason === "timeout" || outcome.isGarbled === true || isCutAgain);
}

export function mayHaveLanded(outcome: Outcome): boolean {
  return outcome.kind === "reply" ? !isRefusal(outcome.pdu) : outcome.kind === "unknown";
}

/**
 * A write may have been carried out, so it is never sent again. A read is, until it has had a fair try of its own, and
 * once more after a hang-up. `isOnceMore`: also after this timeout.
 */
export function goesAgain(
  request: Request,
  trip: RoundTrip,
  outcome: Unknown,
  isOnceMore: boolean,
  now: number,
): boolean {
  if (request.write || request.isAbandoned) return false;
  // Under mirror its client has its own timeout, and may take an answer so late for that of its next request.
  const isPastTimeout = outcome.reason === "timeout" || (outcome.reason === "ambiguous" && now >= trip.dueAt);
  if (request.entry.mirrors && isPastTimeout) return request.sequence > trip.sentAs;
  if (trip.isAtRisk || outcome.reason === "ambiguous") return true;
  if (outcome.reason === "cut-off") return !request.wasCutOff;
  if (trip.parts) return true;
  return request.sequence > trip.sentAs || (isOnceMore && !request.isRetry);
}

/** Cuts a waiter's answer from that of the round trip. */
export function sliceFor({ address, quantity }: Request, whole: Answer): Answer {
  return { ...whole, pdu: sliceReply(whole.pdu, address - whole.source.range.address, quantity) };
}

export function countSending({ entry: { counters }, request, isRepeated, isPassing }: RoundTrip): void {
  counters.requestsSent++;
  if (request.isTableRead) counters.readsSent++;
  if (isRepeated) counters.repeatedReads++;
  else if (isPassing) counters.passingReads++;
}

export function countOutcome(trip: RoundTrip, outcome: Reply | Unknown, lastError: string | null, now: number): void {
  const { entry, request, sentAt, parts } = trip;
  const { unit, fc } = request;
  if (parts && !isData(outcome)) entry.counters.mergeFallbackCount++;
  if (outcome.kind === "unknown") {
    if (outcome.reason !== "timeout") return;
    entry.counters.timeouts++;
    entry.log.emit("multiplex.request.timeout", lastError ?? "", { unit, fc });
    return;
  }
  entry.roundTrips.add(now - sentAt);
  if (outcome.isOdd) {
    entry.counters.oddReplies++;
    entry.log.emit("multiplex.reply.odd", `unit ${unit} answers function ${fc} with an odd size or echo`, { unit, fc });
  } else if (isException(outcome.pdu)) {
    const code = u8(outcome.pdu, 1);
    entry.exceptionsByCode.set(code, (entry.exceptionsByCode.get(code) ?? 0) + 1);
  }
}
