import { overlaps, type Read, WHOLE_DEVICE, type Write } from "../modbus/request.ts";

/** How long a reply is kept that a recent write could still change. */
export const UNSETTLED_TTL_MS = 500;
export const MAX_SETTLING_WRITES = 256;

const NONE: readonly Write[] = [];

/** The recent writes. Many devices show a write a little after they have acknowledged it. */
export class Settling {
  /** Oldest first, and one for each range. */
  private recent: { readonly write: Write; readonly until: number }[] = [];

  add(write: Write, until: number): void {
    const isOther = ({ unit, bits, registers, start, end }: Write): boolean =>
      start !== write.start ||
      end !== write.end ||
      unit !== write.unit ||
      bits !== write.bits ||
      registers !== write.registers;
    this.recent = this.recent.filter((old) => isOther(old.write));
    if (this.recent.push({ write, until }) <= MAX_SETTLING_WRITES) return;
    // The oldest two become one that could have changed anything.
    const oldest = this.recent.splice(0, 2).map((old) => old.until);
    this.recent.unshift({ write: WHOLE_DEVICE, until: Math.max(...oldest) });
  }

  /** Those that a read which was sent at this time may not yet have shown. */
  around(read: Read, askedAt: number): readonly Write[] {
    if (this.recent.length === 0) return NONE;
    return this.recent.flatMap(({ write, until }) => (askedAt < until && overlaps(write, read) ? write : []));
  }
}
