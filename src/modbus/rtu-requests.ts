// Finds RTU requests: in a client's stream of bytes, and in the talk on a bus.
import type { Inbox } from "../base/bytes.ts";
import type { Cut, Frame } from "./framing.ts";
import { EXCEPTION_BIT, MAX_VENDOR_PDU_BYTES } from "./protocol.ts";
import { statedReplySize } from "./reply.ts";
import { statedRequestSize } from "./request.ts";
import { availableAt, hasCrc, rtuFrameSize, take } from "./rtu.ts";

/** The PDU size of a whole request at `start`. One of no stated size ends where the bytes do, if the CRC agrees. */
export function measureRequest(bytes: Uint8Array, start: number): number | undefined {
  const size = statedRequestSize(bytes.subarray(start + 1)) ?? availableAt(bytes, start);
  return bytes[start + 1] !== 0 && hasCrc(bytes, start, size) ? size : undefined;
}

/** Whether a request's function says that more of it is to come. */
export function isUnfinishedRequest(bytes: Uint8Array, start: number): boolean {
  return availableAt(bytes, start) < (statedRequestSize(bytes.subarray(start + 1)) ?? 0);
}

export function cutRequest(inbox: Inbox): Cut {
  const { bytes, offset } = inbox;
  const size = measureRequest(bytes, offset);
  if (size !== undefined) return take(inbox, offset, size);
  const stated = statedRequestSize(bytes.subarray(offset + 1));
  return availableAt(bytes, offset) < (stated ?? MAX_VENDOR_PDU_BYTES) ? "incomplete" : "broken";
}

/** `start`, and the places that follow it behind a driver's zero or a whole frame. */
function startsFrom(bytes: Uint8Array, start: number): number[] {
  const starts: number[] = [];
  for (let at = start; at < bytes.length; ) {
    starts.push(at);
    const pdu = bytes.subarray(at + 1);
    const size = [statedRequestSize(pdu), statedReplySize(pdu)].find((stated) => hasCrc(bytes, at, stated ?? 0));
    if (size === undefined && bytes[at] !== 0) break;
    at += size === undefined ? 1 : rtuFrameSize(size);
  }
  return starts;
}

/**
 * For a bus that has fallen silent: the request that its talk ended with, or `other` for any other frame. Frames start
 * at the first byte or after one of the `silences`, but an adapter hands bytes over in bursts, and may both hide a
 * silence and add one. So a request is also looked for behind other bytes, unless it may be the data of a longer frame.
 */
export function lastRequestOnBus(inbox: Inbox, silences: readonly number[]): Frame | "other" | undefined {
  const { bytes } = inbox;
  const endsAt = (start: number, size: number): boolean => bytes.subarray(start + size + 3).every((byte) => byte === 0);
  const starts = [0, ...silences];
  for (const start of new Set(starts.flatMap((each) => startsFrom(bytes, each)))) {
    const size = measureRequest(bytes, start);
    if (size !== undefined && endsAt(start, size) && (bytes[start + 1] as number) < EXCEPTION_BIT)
      return take(inbox, start, size);
    if (hasCrc(bytes, start, availableAt(bytes, start))) return "other";
  }
  const isUnfinished = (start: number): boolean =>
    isUnfinishedRequest(bytes, start) || availableAt(bytes, start) < (statedReplySize(bytes.subarray(start + 1)) ?? 0);
  if (starts.some(isUnfinished)) return undefined;
  for (let start = 1; start < bytes.length; start++) {
    const size = statedRequestSize(bytes.subarray(start + 1));
    if (size !== undefined && hasCrc(bytes, start, size) && endsAt(start, size)) return take(inbox, start, size);
  }
  return undefined;
}
