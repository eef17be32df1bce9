// Modbus TCP framing: MODBUS Messaging on TCP/IP Implementation Guide V1.0b, section 3.1.3.
import { copyOf, type Inbox, putU16, u8, u16 } from "../base/bytes.ts";
import type { Framing } from "./framing.ts";
import { MAX_PDU_BYTES } from "./protocol.ts";

/** Transaction id, protocol id and length. The length counts what follows: the unit id and the PDU. */
const PREFIX_BYTES = 6;
const MIN_LENGTH = 2;
const MAX_LENGTH = 1 + MAX_PDU_BYTES;

/** Whether the bytes so far already rule out a frame. A byte that has not come yet reads as 0. */
export function startsNoFrame({ bytes, offset, length: available }: Inbox): boolean {
  const length = u16(bytes, offset + 4);
  return u16(bytes, offset + 2) !== 0 || length > MAX_LENGTH || (available >= PREFIX_BYTES && length < MIN_LENGTH);
}

export const mbap: Framing = {
  cut(inbox) {
    if (inbox.length === 0) return "incomplete";
    if (startsNoFrame(inbox)) return "broken";
    const { bytes, offset } = inbox;
    const size = PREFIX_BYTES + u16(bytes, offset + 4);
    if (inbox.length < size) return "incomplete";
    inbox.skip(size);
    return {
      transactionId: u16(bytes, offset),
      unit: u8(bytes, offset + PREFIX_BYTES),
      pdu: copyOf(bytes, offset + PREFIX_BYTES + 1, offset + size),
    };
  },

  put(outbox, transactionId, unit, pdu) {
    const offset = outbox.reserve(PREFIX_BYTES + 1 + pdu.length);
    const { bytes } = outbox;
    putU16(bytes, offset, transactionId);
    putU16(bytes, offset + 2, 0);
    putU16(bytes, offset + 4, 1 + pdu.length);
    bytes[offset + PREFIX_BYTES] = unit;
    bytes.set(pdu, offset + PREFIX_BYTES + 1);
  },
};
