// ASCII framing: MODBUS over Serial Line V1.02, section 2.5.2. Requests and replies are framed alike.
import { copyOf, u8 } from "../base/bytes.ts";
import type { Cut, Framing } from "./framing.ts";
import { maxPduBytes } from "./protocol.ts";

const [COLON, CR, LF] = [0x3a, 0x0d, 0x0a];
/** Some devices start their replies with `>`. */
const isStart = (byte: number): boolean => byte === COLON || byte === 0x3e;
/** So few bytes with no start among them are noise, and a frame may follow. */
const MAX_NOISE_BYTES = 3;
const DIGITS = "0123456789ABCDEF";
/** The unit id before the PDU, and the LRC after it. */
const ENVELOPE_BYTES = 2;

/** How many characters carry a PDU of this size. */
export function asciiFrameSize(pduBytes: number): number {
  return 3 + 2 * (pduBytes + ENVELOPE_BYTES);
}

/** Section 6.2.1. Over a frame with its own LRC, it comes to 0. */
function lrc(bytes: Uint8Array): number {
  return -bytes.reduce((sum, byte) => sum + byte, 0) & 0xff;
}

/** Undefined unless every character is a hexadecimal digit. An odd one at the end is left out. */
function decode(characters: Uint8Array): Uint8Array | undefined {
  const text = Buffer.from(characters).toString("latin1");
  return /^[\da-f]*$/i.test(text) ? Buffer.from(text, "hex") : undefined;
}

export const ascii: Framing = {
  /** What comes before a colon is noise, and so is a frame that another colon cuts short. */
  cut(inbox): Cut {
    const { bytes, offset } = inbox;
    const noise = bytes.subarray(offset).findIndex(isStart);
    if (noise < 0) return inbox.length > MAX_NOISE_BYTES ? "broken" : "incomplete";
    const lineFeed = bytes.indexOf(LF, offset + noise);
    const end = lineFeed < 0 ? bytes.length : lineFeed;
    const start = bytes.subarray(0, end).findLastIndex(isStart) + 1;
    const digits = bytes.subarray(start, bytes[end - 1] === CR ? end - 1 : end);
    const frame = decode(digits);
    if (!frame || frame.length > maxPduBytes(u8(frame, 1)) + ENVELOPE_BYTES) return "broken";
    if (lineFeed < 0) return "incomplete";
    const isWhole = bytes[end - 1] === CR && digits.length % 2 === 0 && frame.length > ENVELOPE_BYTES;
    if (!isWhole || lrc(frame) !== 0) return "broken";
    inbox.skip(end + 1 - offset);
    return { transactionId: 0, unit: u8(frame, 0), pdu: copyOf(frame, 1, frame.length - 1) };
  },

  put(outbox, _transactionId, unit, pdu) {
    let at = outbox.reserve(asciiFrameSize(pdu.length));
    const { bytes } = outbox;
    bytes[at++] = COLON;
    for (const byte of [unit, ...pdu, (lrc(pdu) - unit) & 0xff]) {
      bytes[at++] = DIGITS.charCodeAt(byte >> 4);
      bytes[at++] = DIGITS.charCodeAt(byte & 15);
    }
    bytes.set([CR, LF], at);
  },
};
