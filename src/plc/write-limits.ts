import { unitsMatch, type Write } from "../modbus/request.ts";
import type { WrittenRange } from "./write-rules.ts";

const HOUR_MS = 3_600_000;

export interface WriteLimit extends WrittenRange {
  readonly perHour: number;
}

interface Written {
  readonly unit: number;
  readonly at: number;
}

/** When each limited register or coil of one line's devices was written in the last hour. */
export class WriteCounts {
  /** By table and address, oldest first. */
  private readonly times = new Map<number, Written[]>();
  private sweptAt = 0;

  /** Counts the write and returns what takes that back, or counts nothing and returns the address that is spent. */
  take(write: Write, limits: readonly WriteLimit[], now: number): (() => void) | number {
    if (now - this.sweptAt > HOUR_MS) this.sweep(now);
    const counted = new Map<number, Written[]>();
    const written = { unit: write.unit, at: now };
    // What a vendor's function writes is not known.
    for (const limit of write.bits === write.registers ? [] : limits) {
      const end = (limit.table === "coil") === write.bits ? Math.min(write.end, limit.address + limit.count) : 0;
      for (let address = Math.max(write.start, limit.address); address < end; address++) {
        const key = 2 * address + Number(write.bits);
        const times = this.times.get(key) ?? [];
        while (now - (times[0]?.at ?? now) >= HOUR_MS) times.shift();
        if (times.filter(({ unit }) => unitsMatch(unit, write.unit)).length >= limit.perHour) return address;
        counted.set(key, times);
      }
    }
    for (const [key, times] of counted) {
      times.push(written);
      this.times.set(key, times);
    }
    return () => {
      for (const times of counted.values()) if (times.includes(written)) times.splice(times.indexOf(written), 1);
    };
  }

  private sweep(now: number): void {
    this.sweptAt = now;
    for (const [key, times] of this.times) if (now - (times.at(-1)?.at ?? -Infinity) >= HOUR_MS) this.times.delete(key);
  }
}

const byLine = new WeakMap<object, WriteCounts>();

/** The entries of one line share theirs, since they wear the same flash. */
export function writeCountsOf(line: object): WriteCounts {
  const counts = byLine.get(line) ?? new WriteCounts();
  byLine.set(line, counts);
  return counts;
}
