import { type Tag, type Tags, tagEnd } from "../bcd/tags.ts";
import { readsBits } from "../modbus/protocol.ts";
import type { Read } from "../modbus/request.ts";

export interface CacheRange {
  /** The function that reads this range's table. */
  readonly fc: number;
  readonly address: number;
  readonly count: number;
  readonly cacheTtlMs: number;
  readonly coversTags?: boolean | undefined;
}

function ttlOfTag(tag: Tag, fc: number, tags: Tags, ranges: readonly CacheRange[]): number {
  if (tag.cacheTtlMs !== undefined) return tag.cacheTtlMs;
  for (const range of ranges) {
    if (range.address > tag.address) break;
    if (range.coversTags && range.fc === fc && tagEnd(tag) <= range.address + range.count) return range.cacheTtlMs;
  }
  return tags.defaultTtlMs;
}

/**
 * How long the reply to a read may be served again; 0 means not at all. A read opts in by touching a tag or by lying
 * wholly inside ranges, and gets the least TTL of all that it touches. The ranges are sorted by address.
 */
export function ttlOf(read: Read, tags: Tags, ranges: readonly CacheRange[]): number {
  if (ranges.length === 0 && tags.isEmpty) return 0;
  const end = read.address + read.quantity;
  let least = Infinity;
  if (!readsBits(read.fc)) {
    for (const tag of tags.touching(read.address, read.quantity))
      least = Math.min(least, ttlOfTag(tag, read.fc, tags, ranges));
  }
  const touchesTag = least < Infinity;

  let coveredTo = read.address;
  for (const range of ranges) {
    if (range.address >= end) break;
    const rangeEnd = range.address + range.count;
    if (range.fc !== read.fc || rangeEnd <= read.address) continue;
    least = Math.min(least, range.cacheTtlMs);
    if (range.address <= coveredTo) coveredTo = Math.max(coveredTo, rangeEnd);
  }
  return touchesTag || (coveredTo >= end && read.quantity > 0) ? least : 0;
}
