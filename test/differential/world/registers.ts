// Values that show a mix-up. The device numbers all that it carries out. A register reads as that number plus a mark
// of its unit and address, so only a client that asked for that very register gets the number back.
import { isRead, wordAt } from "./frames.ts";
import { mix } from "./luck.ts";

const markOf = (unit, address) => mix(unit, address) & 0xffff;

/** Adds the request to `carriedOut`, and returns its reply. */
export function carryOut(carriedOut, at, unit, pdu) {
  const number = carriedOut.length;
  const address = wordAt(pdu, 1);
  if (!isRead(pdu)) {
    carriedOut.push({ number, at, unit, address, count: 1, value: wordAt(pdu, pdu.length - 2) });
    return pdu.slice(0, 5);
  }
  const count = wordAt(pdu, 3);
  carriedOut.push({ number, at, unit, address, count, value: undefined });
  const reply = [pdu[0], count * 2];
  for (let i = 0; i < count; i++) {
    const value = number + markOf(unit, address + i);
    reply.push((value >> 8) & 0xff, value & 0xff);
  }
  return reply;
}

export const covers = (read, address) => read.address <= address && address < read.address + read.count;

/** The read that the device carried out to make this reply, unless the data is not of the registers asked for. */
export function sourceOf(carriedOut, { unit, address, count, reply }) {
  if (reply[0] !== 3 || reply[1] !== count * 2 || reply.length !== 2 + count * 2) return undefined;
  const numberAt = (i) => (wordAt(reply, 2 + 2 * i) - markOf(unit, address + i)) & 0xffff;
  const read = carriedOut[numberAt(0)];
  if (read?.unit !== unit || read.value !== undefined) return undefined;
  for (let i = 0; i < count; i++) if (numberAt(i) !== read.number || !covers(read, address + i)) return undefined;
  return read;
}
