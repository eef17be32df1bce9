// Puts a device's faults into words, and names the setting that would cure each.
import { Inbox } from "../base/bytes.ts";
import { ascii } from "../modbus/ascii.ts";
import type { Framing } from "../modbus/framing.ts";
import { HEADER_BYTES, mbapReplies, mbapRepliesByFunction } from "../modbus/mbap.ts";
import { hasFunctionOf } from "../modbus/reply.ts";
import { rtu } from "../modbus/rtu.ts";
import type { Awaited, Finding } from "./awaited.ts";
import type { ReplyMatcher } from "./reply-matcher.ts";

export const WRONG_IDS: Finding = { what: "a reply with the wrong ids", cure: "connection.lenientReplies" };
export const WRONG_LENGTH: Finding = { what: "a reply with a wrong length field", cure: "connection.lenientFraming" };
export const ODD_REPLY: Finding = { what: "a reply of an odd size or echo, where it has sent a proper one before" };
export const OTHER_FUNCTION: Finding = { what: "a reply with another function code" };
export const MAYBE_LATE: Finding = { what: "a reply that could be an earlier request's" };
export const PART_OF_FRAME: Finding = { what: "only part of a frame" };
export const UNASKED: Finding = { what: "part of a frame that nobody asked for" };
export const STRAY: Finding = { what: "a reply with the wrong ids and another function code" };
export const ECHO: Finding = { what: "only the request itself, as an adapter does with its echo on" };
export const GARBLED: Finding = { what: "a garbled frame" };
export const SECOND_MASTER: Finding = { what: "another master's request" };
export const NO_FRAME: Finding = { what: "bytes that are no Modbus frame" };
export const NO_RTU_FRAME: Finding = { what: "a frame with a wrong CRC, or bytes that are no frame" };

export function describe({ what, cure }: Finding): string {
  return cure ? `${what}, so it may need ${cure}` : what;
}

/** Tries bytes that the line's framing cannot use against the other framings. */
export function findFraming(
  bytes: Uint8Array,
  { framing, serial }: ReplyMatcher,
  open: readonly Awaited[],
): Finding | undefined {
  const answers = (pdu: Uint8Array): boolean => open.some(({ request }) => hasFunctionOf(request.pdu, pdu));
  /** The size of the PDU, if it answers an open request. */
  const sizeUnder = (other: Framing): number | "incomplete" | "broken" => {
    const inbox = new Inbox();
    inbox.push(bytes);
    const frame = other.cut(inbox, open[0]?.request.pdu);
    if (typeof frame === "string") return frame;
    return answers(frame.pdu) ? frame.pdu.length : "broken";
  };
  const isReplyUnder = (other: Framing): boolean => typeof sizeUnder(other) === "number";
  if (serial) return isReplyUnder(mbapReplies) ? { what: "a Modbus TCP frame", cure: 'protocol "tcp"' } : undefined;
  if (isReplyUnder(rtu)) return { what: "an RTU frame", cure: 'protocol "rtu-over-tcp"' };
  if (isReplyUnder(ascii)) return { what: "an ASCII frame", cure: 'protocol "ascii-over-tcp"' };
  if (framing !== mbapReplies || !answers(bytes.subarray(HEADER_BYTES))) return undefined;
  const byFunction = sizeUnder(mbapRepliesByFunction);
  return byFunction !== "broken" && byFunction !== sizeUnder(mbapReplies) ? WRONG_LENGTH : undefined;
}

/** For the first bytes of a connection. A greeting that comes before the first request is dropped, and does no harm. */
export function findGreeting(bytes: Uint8Array): Finding | undefined {
  const isText = /^(?!HTTP)[\s -~]{3}/.test(String.fromCharCode(...bytes.subarray(0, 4)));
  return isText ? { what: "text ahead of its first reply", cure: "connection.connectDelayMs" } : undefined;
}
