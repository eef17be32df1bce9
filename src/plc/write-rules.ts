import type { Write } from "../modbus/request.ts";
import type { Subnet } from "./subnets.ts";

export interface WrittenRange {
  readonly table: "holding" | "coil";
  readonly address: number;
  readonly count: number;
}

export interface WriteRule extends WrittenRange {
  /** Undefined is any address. */
  readonly clients?: readonly Subnet[] | undefined;
  /** Undefined is any role, or none. */
  readonly roles?: readonly string[] | undefined;
}

/** What the rules that match one client let it write. */
export class WritableRanges {
  /** Half-open, and joined where they touch, so that a write may lie across several rules. */
  private readonly ranges: { readonly bits: boolean; readonly start: number; end: number }[] = [];

  constructor(rules: readonly WrittenRange[]) {
    for (const { table, address, count } of rules.toSorted((a, b) => a.address - b.address)) {
      const bits = table === "coil";
      const last = this.ranges.findLast((range) => range.bits === bits);
      if (last && address <= last.end) last.end = Math.max(last.end, address + count);
      else this.ranges.push({ bits, start: address, end: address + count });
    }
  }

  /** Not if its effect is unknown, nor if it names no item: a device may take a quantity of 0 for any other. */
  cover({ bits, registers, start, end }: Write): boolean {
    if (bits === registers || end <= start) return false;
    for (const range of this.ranges) if (range.bits === bits && range.start <= start && end <= range.end) return true;
    return false;
  }
}
