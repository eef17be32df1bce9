// Modbus TCP framing: MODBUS Messaging on TCP/IP Implementation Guide V1.0b, section 3.1.3.
import { copyOf, type Inbox, type Outbox, putU16, u8, u16 } from "../base/bytes.ts";
import type { Cut, Framing } from "./framing.ts";
import { dataBytes, EXCEPTION_BIT, Fc, MAX_PDU_BYTES, MAX_VENDOR_PDU_BYTES, maxPduBytes } from "./protocol.ts";
import { echoSize, statedReplySize } from "./reply.ts";

/** Transaction id, protocol id, length and unit id. The length counts the unit id and the PDU. */
export const HEADER_BYTES = 7;
const EXCEPTION_BYTES = 2;

const hasOtherProtocol = (bytes: Uint8Array, offset: number): boolean => u16(bytes, offset + 2) !== 0;
export const declaredSize = (bytes: Uint8Array, offset: number): number => u16(bytes, offset + 4) - 1;

/** Whether the bytes so far rule out an ordinary frame at `offset`. A byte that has not come yet reads as 0. */
export function startsNoFrame(bytes: Uint8Array, offset: number): boolean {
  const size = declaredSize(bytes, offset);
  return hasOtherProtocol(bytes, offset) || size > MAX_PDU_BYTES || (bytes.length - offset >= 6 && size < 1);
}

/** Whether a whole header and a function code stand at `offset`. No run of padding before a real header looks so. */
export function startsFrame(bytes: Uint8Array, offset: number): boolean {
  return !hasOtherProtocol(bytes, offset) && declaredSize(bytes, offset) >= 1 && u8(bytes, offset + HEADER_BYTES) !== 0;
}

function take(inbox: Inbox, size: number): Cut {
  const { bytes, offset } = inbox;
  if (inbox.length < HEADER_BYTES + size) return "incomplete";
  inbox.skip(HEADER_BYTES + size);
  return {
    transactionId: u16(bytes, offset),
    unit: u8(bytes, offset + HEADER_BYTES - 1),
    pdu: copyOf(bytes, offset + HEADER_BYTES, offset + HEADER_BYTES + size),
  };
}

function cutByLength(inbox: Inbox, limitOf: (fc: number) => number): Cut {
  if (inbox.length === 0) return "incomplete";
  const { bytes, offset } = inbox;
  const size = declaredSize(bytes, offset);
  if (startsNoFrame(bytes, offset)) {
    // A function code that has not come yet reads as 0, which is no public one.
    const isLong = size > MAX_PDU_BYTES && size <= limitOf(u8(bytes, offset + HEADER_BYTES));
    if (!isLong || hasOtherProtocol(bytes, offset)) return "broken";
  }
  return take(inbox, size);
}

/** Devices get an exception's length field wrong both ways. It lacks its code only if the next frame bears that out. */
function cutException(inbox: Inbox): Cut {
  const { bytes, offset } = inbox;
  const lacksCode = declaredSize(bytes, offset) === 1 && startsFrame(bytes, offset + HEADER_BYTES + 1);
  return take(inbox, lacksCode ? 1 : EXCEPTION_BYTES);
}

function put(outbox: Outbox, transactionId: number, unit: number, pdu: Uint8Array): void {
  const offset = outbox.reserve(HEADER_BYTES + pdu.length);
  const { bytes } = outbox;
  putU16(bytes, offset, transactionId);
  putU16(bytes, offset + 2, 0);
  putU16(bytes, offset + 4, 1 + pdu.length);
  bytes[offset + HEADER_BYTES - 1] = unit;
  // For so few bytes a loop is cheaper than a call of `set`.
  for (let i = 0; i < pdu.length; i++) bytes[offset + HEADER_BYTES + i] = u8(pdu, i);
}

function replyFraming(cutSuccess: Framing["cut"]): Framing {
  return {
    put,
    cut(inbox, asked) {
      const { bytes, offset } = inbox;
      if (hasOtherProtocol(bytes, offset)) return "broken";
      if (inbox.length <= HEADER_BYTES) return "incomplete";
      // A few vendors' own functions have the exception bit.
      const fc = u8(bytes, offset + HEADER_BYTES);
      return fc >= EXCEPTION_BIT && fc !== asked?.[0] ? cutException(inbox) : cutSuccess(inbox, asked);
    },
  };
}

export const mbap: Framing = { put, cut: (inbox) => cutByLength(inbox, maxPduBytes) };

/** Requests, where any function may be as long as a vendor's. */
export const mbapOfAnySize: Framing = { put, cut: (inbox) => cutByLength(inbox, () => MAX_VENDOR_PDU_BYTES) };

/** Where the byte count stands in the writes that have one. */
const COUNT_OFFSETS: Partial<Record<number, number>> = {
  [Fc.writeCoils]: 5,
  [Fc.writeRegisters]: 5,
  [Fc.readWriteRegisters]: 9,
};

/** Whether it is a write with a byte count, and that count either has not come yet or fits the quantity before it. */
export function mayBeCountedWrite(pdu: Uint8Array): boolean {
  const countAt = COUNT_OFFSETS[u8(pdu, 0)];
  if (countAt === undefined) return false;
  const fc = pdu[0] === Fc.writeCoils ? Fc.readCoils : Fc.readHoldingRegisters;
  return pdu.length <= countAt || pdu[countAt] === dataBytes(fc, u16(pdu, countAt - 2));
}

/** Like `mbapOfAnySize`, but a write whose length field falls short of its quantity and byte count is cut by that count, as many devices do. */
export const mbapLenientRequests: Framing = {
  put,
  cut(inbox) {
    const { bytes, offset } = inbox;
    const start = offset + HEADER_BYTES;
    const declared = declaredSize(bytes, offset);
    const countAt = COUNT_OFFSETS[u8(bytes, start)];
    if (countAt === undefined) return mbapOfAnySize.cut(inbox);
    const size = mayBeCountedWrite(bytes.subarray(start)) ? countAt + 1 + u8(bytes, start + countAt) : 0;
    // If the next frame starts where the field says, the write really is short, and those bytes are not its data.
    const isRight = declared >= size || startsNoFrame(bytes, offset) || startsFrame(bytes, start + declared);
    return isRight ? mbapOfAnySize.cut(inbox) : take(inbox, size);
  },
};

export const mbapReplies: Framing = replyFraming(mbap.cut);

/** Replies whose length field is believed only where the function code does not tell their size. */
export const mbapRepliesByFunction: Framing = replyFraming((inbox, asked) => {
  const pdu = inbox.bytes.subarray(inbox.offset + HEADER_BYTES);
  const stated = u8(pdu, 0) < EXCEPTION_BIT ? statedReplySize(pdu) : undefined;
  const echoed = echoSize(asked, u8(pdu, 0));
  // A write of an odd size is answered with all of it, or with the usual five bytes, and then the field is right.
  const declared = declaredSize(inbox.bytes, inbox.offset);
  const size = declared === stated && pdu.length <= stated ? stated : (echoed ?? stated);
  if (size === undefined || (size < declared && declared === pdu.length)) return mbapOfAnySize.cut(inbox);
  return size > MAX_VENDOR_PDU_BYTES ? "broken" : take(inbox, size);
});
