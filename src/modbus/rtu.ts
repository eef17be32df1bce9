// RTU framing: MODBUS over Serial Line V1.02, section 2.5.1. A byte stream keeps none of the silences that end an RTU
// frame, so a reply is cut by what its function code says of its size. Requests are cut in rtu-requests.ts.
import { copyOf, type Inbox, u8 } from "../base/bytes.ts";
import type { Cut, Frame, Framing } from "./framing.ts";
import { Fc, MAX_VENDOR_PDU_BYTES } from "./protocol.ts";
import { echoSize, hasFunctionOf, statedReplySize } from "./reply.ts";

/** The unit id before the PDU, and the CRC after it. */
const ENVELOPE_BYTES = 3;

export function rtuFrameSize(pduBytes: number): number {
  return pduBytes + ENVELOPE_BYTES;
}

/** Section 6.2.2. Over a frame with its own CRC, it comes to 0. */
export function crc16(bytes: Uint8Array, start: number, end: number): number {
  let crc = 0xffff;
  for (let i = start; i < end; i++) {
    crc ^= u8(bytes, i);
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xa001 : crc >> 1;
  }
  return crc;
}

/** The PDU sizes that a frame at `start` is expected to have, if its function tells. */
function expectedSizes(bytes: Uint8Array, start: number, asked: Uint8Array | undefined): number[] {
  const pdu = bytes.subarray(start + 1);
  const stated = statedReplySize(pdu);
  // Some adapters repeat what is sent, and the reply may follow that without a pause.
  // One reply to function 07 in 256 is its request and a zero, so that function is never taken for a repeat.
  const isRepeated =
    stated !== undefined && pdu[0] !== Fc.readExceptionStatus && asked?.every((byte, i) => byte === pdu[i]);
  return [isRepeated ? asked?.length : echoSize(asked, u8(pdu, 0)), stated].filter((size) => size !== undefined);
}

export const availableAt = (bytes: Uint8Array, start: number): number => bytes.length - start - ENVELOPE_BYTES;

export function hasCrc(bytes: Uint8Array, start: number, size: number): boolean {
  const limit = Math.min(availableAt(bytes, start), MAX_VENDOR_PDU_BYTES);
  return size >= 1 && size <= limit && crc16(bytes, start, start + size + ENVELOPE_BYTES) === 0;
}

/**
 * The size of the PDU of a whole frame that starts at `start`. With `isOpenEnded`, one of no stated size, or longer
 * than it states, ends where the bytes so far end, if the CRC agrees.
 */
function measure(
  bytes: Uint8Array,
  start: number,
  asked: Uint8Array | undefined,
  isOpenEnded = true,
): number | undefined {
  const expected = expectedSizes(bytes, start, asked);
  const available = availableAt(bytes, start);
  if (isOpenEnded && available > Math.max(0, ...expected)) expected.push(available);
  return expected.find((size) => hasCrc(bytes, start, size));
}

/** A USB adapter holds bytes back for up to 16 ms. */
const BURST_MS = 20;

/** If the bytes are a whole frame but for a zero that may yet come, how long to wait for that. Otherwise Infinity. */
export function waitForLastZeroMs(
  { bytes, offset }: Inbox,
  asked: Uint8Array | undefined,
  longestPauseMs: number,
): number {
  const available = availableAt(bytes, offset);
  return measure(bytes, offset, asked) === available ? BURST_MS + 4 * longestPauseMs : Infinity;
}

/** A driver that turns the line round often adds a zero. The last of a run may also be the id of unit 0. */
function startsOf({ bytes, offset }: Inbox): number[] {
  return bytes[offset] === 0 ? [offset + 1, offset] : [offset];
}

export function take(inbox: Inbox, start: number, size: number): Frame {
  const { bytes, offset } = inbox;
  inbox.skip(start - offset + size + ENVELOPE_BYTES);
  return { transactionId: 0, unit: u8(bytes, start), pdu: copyOf(bytes, start + 1, start + 1 + size) };
}

/**
 * For when the line has fallen silent on bytes that `cut` has left. They may be a reply that is shorter than it states,
 * or end in one that came behind noise.
 */
export function cutAfterSilence(inbox: Inbox, asked: Uint8Array): Cut {
  const { bytes, offset } = inbox;
  const starts = startsOf(inbox);
  const short = starts.find((start) => hasCrc(bytes, start, availableAt(bytes, start)));
  if (short !== undefined) return take(inbox, short, availableAt(bytes, short));
  const answers = (start: number): boolean => hasFunctionOf(asked, bytes.subarray(start + 1));
  const unfinished = starts.filter((start) => {
    const expected = expectedSizes(bytes, start, asked);
    return expected.length === 0 || availableAt(bytes, start) < Math.max(...expected);
  });
  // The data of a reply that has only paused must not be searched for frames.
  if (unfinished.some(answers)) return "incomplete";
  for (let start = offset + 1; start < bytes.length; start++) {
    const size = answers(start) ? measure(bytes, start, asked) : undefined;
    if (size !== undefined && hasCrc(bytes, start, availableAt(bytes, start))) return take(inbox, start, size);
  }
  return unfinished.length > 0 ? "incomplete" : "broken";
}

export const rtu: Framing = {
  /** A wrong CRC may only mean that the frame is longer than it states, so it takes silence to call that broken. */
  cut(inbox, asked, isInPieces = false): Cut {
    while (inbox.bytes[inbox.offset] === 0 && inbox.bytes[inbox.offset + 1] === 0) inbox.skip(1);
    const { bytes } = inbox;
    // Each chunk is one more chance for a CRC to fit by accident, so a likelier start leaves the other none.
    // A frame whose CRC ends in 00 also has a right one a byte sooner, so one that comes in pieces waits for silence.
    let isOpenEnded = !isInPieces;
    for (const start of startsOf(inbox)) {
      const size = measure(bytes, start, asked, isOpenEnded);
      isOpenEnded &&= asked !== undefined && !hasFunctionOf(asked, bytes.subarray(start + 1));
      if (size !== undefined) return take(inbox, start, size);
    }
    return availableAt(bytes, inbox.offset) > MAX_VENDOR_PDU_BYTES ? "broken" : "incomplete";
  },

  put(outbox, _transactionId, unit, pdu) {
    const offset = outbox.reserve(pdu.length + ENVELOPE_BYTES);
    const { bytes } = outbox;
    const end = offset + 1 + pdu.length;
    bytes[offset] = unit;
    bytes.set(pdu, offset + 1);
    const crc = crc16(bytes, offset, end);
    bytes[end] = crc;
    bytes[end + 1] = crc >> 8;
  },
};
