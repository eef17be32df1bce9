// What /plcs/NAME/values.json holds: each tag as clients last read it.
import { u16 } from "../base/bytes.ts";
import { MAX_BCD_PAIR, MAX_BCD_WORD, PAIR_BASE } from "../bcd/codec.ts";
import { tagEnd } from "../bcd/tags.ts";
import { tableName } from "../modbus/describe.ts";
import { readKey } from "../modbus/request.ts";
import type { PlcWatch } from "./plc-watch.ts";

export interface TagValue {
  readonly name: string | null;
  readonly unit: number;
  readonly table: string;
  readonly address: number;
  /** Null if the device held no valid BCD. */
  readonly value: number | null;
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
      const [low, high] = [u16(seen.pdu, at), width === 32 ? u16(seen.pdu, at + 2) : 0];
      const value = high * (format === "uint32" ? 0x10000 : PAIR_BASE) + low;
      const isTooBig = format === "uint32" ? value > MAX_BCD_PAIR : Math.max(low, high) > MAX_BCD_WORD;
      const isRaw = isTooBig || plc.rewriter.wasRaw(tag, low) || plc.rewriter.wasRaw(tag, high);
      latest.set(key, { name, unit, table: tableName(fc), address, value: isRaw ? null : value, ageMs });
    }
  }
  return [...latest].sort(([a], [b]) => a - b).map(([, value]) => value);
}
