// RTU framing: MODBUS over Serial Line V1.02, section 2.5.1. A byte stream keeps none of the silences that end an RTU
// frame, so a reply is cut by what its function code says of its size. This side therefore cuts replies only.
import { copyOf, u8, u16 } from "../base/bytes.ts";
import type { Framing } from "./framing.ts";
import { EXCEPTION_BIT, Fc, MAX_PDU_BYTES, MEI_DEVICE_ID } from "./protocol.ts";
import { fixedReplySize } from "./reply.ts";

/** The unit id before the PDU, and the CRC after it. */
const ENVELOPE_BYTES = 3;

/** Section 6.2.2. Over a frame with its own CRC, it comes to 0. */
function crc16(bytes: Uint8Array, start: number, end: number): number {
  let crc = 0xffff;
  for (let i = start; i < end; i++) {
    crc ^= u8(bytes, i);
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xa001 : crc >> 1;
  }
  return crc;
}

/** A count that has not come yet reads as 0, so this is a lower bound until the PDU is whole. */
function replySize(pdu: Uint8Array): number | undefined {
  const fc = u8(pdu, 0);
  switch (fc) {
    case Fc.readCoils:
    case Fc.readDiscreteInputs:
    case Fc.readHoldingRegisters:
    case Fc.readInputRegisters:
    case Fc.getCommEventLog:
    case Fc.reportServerId:
    case Fc.readFileRecord:
    case Fc.writeFileRecord:
    case Fc.readWriteRegisters:
      return 2 + u8(pdu, 1);
    case Fc.readFifoQueue:
      return 3 + u16(pdu, 1);
    case Fc.encapsulated:
      return pdu[1] === MEI_DEVICE_ID ? deviceIdSize(pdu) : undefined;
    default:
      return fc >= EXCEPTION_BIT ? 2 : fixedReplySize(fc);
  }
}

/** Seven bytes that end in the number of objects, then an id, a length and a value for each. */
function deviceIdSize(pdu: Uint8Array): number {
  let size = 7;
  for (let objects = u8(pdu, 6); objects > 0; objects--) size += 2 + u8(pdu, size + 1);
  return size;
}

export const rtu: Framing = {
  cut(inbox) {
    const { bytes, offset, length } = inbox;
    if (length <= ENVELOPE_BYTES) return "incomplete";
    const known = replySize(bytes.subarray(offset + 1));
    // A function of unknown size ends where the bytes so far end, if the CRC agrees.
    const size = known ?? length - ENVELOPE_BYTES;
    if (size > MAX_PDU_BYTES) return "broken";
    if (length < size + ENVELOPE_BYTES) return "incomplete";
    if (crc16(bytes, offset, offset + size + ENVELOPE_BYTES) !== 0)
      return known === undefined ? "incomplete" : "broken";
    inbox.skip(size + ENVELOPE_BYTES);
    return { transactionId: 0, unit: u8(bytes, offset), pdu: copyOf(bytes, offset + 1, offset + 1 + size) };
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
