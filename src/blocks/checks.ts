import { u8, u16 } from "../base/bytes.ts";
import { readsBits } from "../modbus/protocol.ts";
import { sliceReply } from "../modbus/reply.ts";
import { contains, meet, type Read } from "../modbus/request.ts";
import type { KnownRead, LongReply } from "./known-read.ts";

/** How many longer reads in a row may be sent for a read in vain, before it goes alone for good. */
export const MAX_VAIN_TRIES = 3;
/** A value may flicker, so a slice must differ this often from a value that stood still. */
export const DISAGREEMENTS = 2;
/** How long a doubted read is kept out of longer ones, to see whether it changes at every read. */
const DOUBT_MS = 60_000;
const MAX_RANGES_OF_READ = 16;
/** No longer than one 32-bit value. */
const SHORT_READ = { registers: 2, bits: 32 };
export const MAX_WRONG_RANGES = 1024;

const same = (a: Uint8Array, b: Uint8Array): boolean => Buffer.compare(a, b) === 0;
const endOf = ({ address, quantity }: Read): number => address + quantity;
const isBlankValue = (value: number): boolean => value === 0 || value === 0xffff;

function sliceOf({ address, quantity }: Read, { range, pdu }: LongReply): Uint8Array {
  return sliceReply(pdu, address - range.address, quantity);
}

/**
 * The address after the read's last value that cannot have agreed by luck, or 0. A device that pads a long reply, or
 * moves its values about, may well be right on a blank, on a value that is there twice, and in the first or middle place.
 */
function tellingEndOf(read: Read, { range, pdu }: LongReply): number {
  const isTelling = (place: number): boolean => {
    if (readsBits(read.fc)) return (u8(pdu, 2 + (place >> 3)) & (1 << (place & 7))) !== 0;
    const value = u16(pdu, 2 + 2 * place);
    if (isBlankValue(value) || place === 0 || 2 * place === range.quantity - 1) return false;
    for (let other = 0; other < range.quantity; other++)
      if (other !== place && u16(pdu, 2 + 2 * other) === value) return false;
    return true;
  };
  for (let end = endOf(read); end > read.address; end--) if (isTelling(end - 1 - range.address)) return end;
  return 0;
}

function isBlank(pdu: Uint8Array): boolean {
  for (let at = 2; at < pdu.length; at += 2) if (!isBlankValue(u16(pdu, at))) return false;
  return true;
}

/**
 * Some devices answer a long read wrongly, and say nothing. So a slice of one is served only once it has equalled the
 * device's answer to that read alone. A range in which every read has agreed vouches for any part of itself.
 */
export class Checks {
  /** The ranges that the device has got wrong, oldest first. */
  readonly wrong: Read[] = [];
  /** For each longer read, and each size of read checked in it, the end of the furthest telling value that has agreed. */
  private provenTo = new WeakMap<Read, Map<number, number>>();
  private agreedWhole = new WeakSet<Read>();
  private readonly doubted = new Map<KnownRead, number>();

  constructor(private readonly onWrong: (range: Read, read: Read) => void) {}

  /** Whether this longer read may be sent. */
  allows(range: Read, now: number): boolean {
    for (const [known, until] of this.doubted) {
      if (now >= until) this.doubted.delete(known);
      else if (meet(range, known.read)) return false;
    }
    return !this.isWrong(range);
  }

  /** Whether it is worth sending this longer read for it. */
  isWorthTrying(known: KnownRead, range: Read): boolean {
    return known.vainTries < MAX_VAIN_TRIES || this.trusts(known, range);
  }

  /** Whether the read may be answered from a longer reply. If that is not yet known, this looks for evidence. */
  mayServe(known: KnownRead, long: LongReply): boolean {
    if (long.range.quantity === known.read.quantity || this.trusts(known, long.range)) return true;
    if (!known.alone) return false;
    if (same(sliceOf(known.read, long), known.alone)) this.agree(known, long);
    else if (long.askedAt >= known.aloneAt) known.differsFrom = long;
    return this.trusts(known, long.range);
  }

  /** The device has answered it by itself, with data. */
  onAlone(known: KnownRead, pdu: Uint8Array, now: number): void {
    const { alone, differsFrom } = known;
    const standsStill = alone !== undefined && same(alone, pdu);
    if (alone && !standsStill) {
      // It may tell more now. An inverter is all zeros each night.
      if (!known.hasChanged || (isBlank(alone) && !isBlank(pdu))) known.vainTries = 0;
      known.hasChanged = true;
    }
    Object.assign(known, { alone: pdu, aloneAt: now, differsFrom: undefined });
    this.doubted.delete(known);
    if (differsFrom && same(sliceOf(known.read, differsFrom), pdu)) {
      this.agree(known, differsFrom);
    } else if (!standsStill) {
      known.disagreements = 0;
    } else if (differsFrom && ++known.disagreements < DISAGREEMENTS) {
      this.doubted.set(known, now + DOUBT_MS);
    } else if (differsFrom && !this.isWrong(differsFrom.range)) {
      if (this.wrong.push(differsFrom.range) > MAX_WRONG_RANGES) this.wrong.shift();
      this.onWrong(differsFrom.range, known.read);
    }
  }

  /** It is another device now. */
  forget(all: Iterable<KnownRead>): void {
    for (const known of all)
      Object.assign(known, { checked: [], alone: undefined, differsFrom: undefined, vainTries: 0 });
    this.wrong.length = 0;
    this.provenTo = new WeakMap();
    this.agreedWhole = new WeakSet();
  }

  private isWrong(range: Read): boolean {
    return this.wrong.length > 0 && this.wrong.some((other) => meet(range, other));
  }

  /** A read that is itself long may be wrong in the same way as the range, so it proves nothing for a shorter one. */
  private isProven(read: Read, range: Read): boolean {
    const longest = Math.max(read.quantity, readsBits(read.fc) ? SHORT_READ.bits : SHORT_READ.registers);
    for (const [quantity, end] of this.provenTo.get(range) ?? [])
      if (quantity <= longest && end >= endOf(read)) return true;
    return false;
  }

  private trusts({ read, checked }: KnownRead, range: Read): boolean {
    const covers = (each: Read): boolean =>
      contains(each, range) &&
      (each.quantity === range.quantity || this.agreedWhole.has(each)) &&
      this.isProven(read, each);
    return checked.some(covers) && !this.isWrong(range);
  }

  private agree(known: KnownRead, long: LongReply): void {
    const { read } = known;
    const { range } = long;
    const ends = this.provenTo.get(range) ?? new Map<number, number>();
    ends.set(read.quantity, Math.max(ends.get(read.quantity) ?? 0, tellingEndOf(read, long)));
    this.provenTo.set(range, ends);
    known.checked = [...known.checked.filter((old) => old !== range), range].slice(-MAX_RANGES_OF_READ);
    if (long.parts?.every((part) => part.known && this.trusts(part.known, range))) this.agreedWhole.add(range);
    known.disagreements = 0;
    if (this.trusts(known, range)) known.vainTries = 0;
  }
}
