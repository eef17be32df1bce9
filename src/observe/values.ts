// What /plcs/NAME/values.json holds: each tag as clients last read it.
import { u16 } from "../base/bytes.ts";
import { PAIR_BASE } from "../bcd/codec.ts";
import { tagEnd } from "../bcd/tags.ts";
import { tableName } from "../modbus/describe.ts";
import { readKey } from "../modbus/request.ts";
import type { PlcWatch } from "./plc-watch.ts";

export interface TagValue {
  readonly name: string | null;
  readonly unit: number;
  readonly table: string;
  readonly address: number;
  readonly value: number;
  /** Since the device gave it, which for a cache hit is before the client asked. */
  readonly ageMs: number;
}

export function valuesOf({ traffic, plc }: PlcWatch): TagValue[] {
  const now = plc.clock.now();
  const latest = new Map<number, TagValue>();
  for (const { block, seen } of traffic.blocks.rows.values()) {
    // After a flush it may be another device's, or of other tags.
    if (seen?.rewriter !== plc.rewriter) continue;
    const { unit, fc, count } = block;
    const ageMs = Math.round(now - seen.receivedAt);
    for (const tag of plc.settings.tags.touching(block.address, count)) {
      const { name = null, address, width, format } = tag;
      const key = readKey({ unit, fc, address, quantity: 0 });
      if (
        address < block.address ||
        tagEnd(tag) > block.address + count ||
        (latest.get(key)?.ageMs ?? Infinity) < ageMs
      )
        continue;
      const at = 2 + 2 * (address - block.address);
      const high = width === 32 ? u16(seen.pdu, at + 2) * (format === "uint32" ? 0x10000 : PAIR_BASE) : 0;
      latest.set(key, { name, unit, table: tableName(fc), address, value: high + u16(seen.pdu, at), ageMs });
    }
  }
  return [...latest].sort(([a], [b]) => a - b).map(([, value]) => value);
}
