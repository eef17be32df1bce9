import { u16 } from "../base/bytes.ts";
import { readsBits } from "../modbus/protocol.ts";
import { sliceReply } from "../modbus/reply.ts";
import { contains, meet, type Read } from "../modbus/request.ts";
import type { Checked, KnownRead, LongReply } from "./known-read.ts";

/** How many longer reads in a row may be sent for a read in vain, before it goes alone for good. */
export const MAX_VAIN_TRIES = 3;
/** A value may flicker, so a slice must differ this often from a value that stood still. */
export const DISAGREEMENTS = 2;
/** How long a doubted read is kept out of longer ones, to see whether it changes at every read. */
const DOUBT_MS = 60_000;
const MAX_RANGES_OF_READ = 16;
export const MAX_WRONG_RANGES = 1024;

const same = (a: Uint8Array, b: Uint8Array): boolean => Buffer.compare(a, b) === 0;
const tableOf = ({ unit, fc }: Read): number => unit * 256 + fc;
const reachOf = (read: Read, range: Read): number => read.address + read.quantity - range.address;

function sliceOf({ address, quantity }: Read, { range, pdu }: LongReply, shift = 0): Uint8Array {
  return sliceReply(pdu, address - range.address + shift, quantity);
}

/** A device that pads a long reply, or moves its values along, would agree by luck on a blank or a repeated value. */
function isTelling(read: Read, long: LongReply): boolean {
  const slice = sliceOf(read, long);
  if (readsBits(read.fc)) return slice.subarray(2).some((byte) => byte !== 0);
  const isShifted = (shift: number): boolean =>
    contains(long.range, { ...read, address: read.address + shift }) && same(slice, sliceOf(read, long, shift));
  return !isBlank(slice) && !isShifted(-1) && !isShifted(1);
}

function isBlank(pdu: Uint8Array): boolean {
  for (let at = 2; at < pdu.length; at += 2) if (u16(pdu, at) !== 0 && u16(pdu, at) !== 0xffff) return false;
  return true;
}

/**
 * Some devices answer a long read wrongly, and say nothing. So a slice of one is served only once it has equalled the
 * device's answer to that read alone. A range in which every read has agreed vouches for any part of itself.
 */
export class Checks {
  /** The ranges that the device has got wrong, oldest first. */
  readonly wrong: Read[] = [];
  /** For each table of each unit, how far into a long reply a telling value has agreed. A blank is trusted up to there. */
  private readonly reaches = new Map<number, number>();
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
    // An inverter is all zeros at night.
    if (alone && isBlank(alone) && !isBlank(pdu)) known.vainTries = 0;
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
      this.reaches.set(tableOf(known.read), -Infinity);
      this.onWrong(differsFrom.range, known.read);
    }
  }

  /** It is another device now. */
  forget(all: Iterable<KnownRead>): void {
    for (const known of all)
      Object.assign(known, { checked: [], alone: undefined, differsFrom: undefined, vainTries: 0 });
    this.wrong.length = 0;
    this.reaches.clear();
    this.agreedWhole = new WeakSet();
  }

  private isWrong(range: Read): boolean {
    return this.wrong.length > 0 && this.wrong.some((other) => meet(range, other));
  }

  private trusts({ read, checked }: KnownRead, range: Read): boolean {
    const covers = (each: Checked): boolean =>
      contains(each.range, range) &&
      (each.range.quantity === range.quantity || this.agreedWhole.has(each.range)) &&
      (each.wasTelling || reachOf(read, range) <= (this.reaches.get(tableOf(read)) ?? 0));
    return checked.some(covers) && !this.isWrong(range);
  }

  private agree(known: KnownRead, long: LongReply): void {
    const { read } = known;
    const { range } = long;
    const wasTelling = isTelling(read, long);
    const reach = this.reaches.get(tableOf(read)) ?? 0;
    if (wasTelling && reach >= 0) this.reaches.set(tableOf(read), Math.max(reach, reachOf(read, range)));
    const others = known.checked.filter((old) => old.range !== range);
    known.checked = [...others, { range, wasTelling }].slice(-MAX_RANGES_OF_READ);
    if (long.parts?.every((part) => part.known && this.trusts(part.known, range))) this.agreedWhole.add(range);
    known.disagreements = 0;
    if (this.trusts(known, range)) known.vainTries = 0;
  }
}
