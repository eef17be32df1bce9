// Chooses the block that a cacheable read is widened to.
import { readsBits } from "../modbus/protocol.ts";
import { meet, type Read } from "../modbus/request.ts";
import type { KnownRead } from "./known-read.ts";

/** A read counts as a neighbour for this long after a client last asked for it. */
export const ASKED_LATELY_MS = 3_600_000;
/** What a round trip costs a serial line beside its data, in registers: headers, CRCs, silences and the turnaround. */
export const ROUND_TRIP_REGISTERS = 16;
/** Only the nearest are weighed, which bounds the work that one miss can cause. */
export const MAX_NEIGHBOURS = 256;

interface Neighbour {
  readonly record: KnownRead;
  readonly read: Read;
  readonly start: number;
  readonly end: number;
  readonly ttlMs: number;
  /** The line time that having it in the block is expected to save, in registers. */
  worth: number;
}

/** What an entry says of its blocks. */
export interface BlockRules {
  readonly settings: { readonly blockReadGap: number };
  /** The read's TTL if it may be part of a block, or else 0. */
  blockTtlOf(read: Read): number;
  /** Whether every register or bit of a range may be cached. */
  isAllCacheable(range: Read): boolean;
  /** Whether the cache's answer to the read is so recent that reading it again now would gain too little. */
  hasRecent(read: Read, ttlMs: number, now: number): boolean;
}

export interface Block {
  readonly range: Read;
  /** The known reads that lie inside it. */
  readonly parts: readonly KnownRead[];
  /** The longest of theirs. */
  readonly ttlMs: number;
}

/** The cacheable reads that could share a block with `lead`, by address. Those that went unanswered go into `holes`. */
function neighboursOf(
  lead: Read,
  records: Iterable<KnownRead>,
  entry: BlockRules,
  limit: number,
  holes: Read[],
  now: number,
): Neighbour[] {
  const near: Neighbour[] = [];
  for (const record of records) {
    const { read, isAnswered, askedAt } = record;
    if (read.unit !== lead.unit || read.fc !== lead.fc || askedAt === -Infinity) continue;
    const [start, end] = [read.address, read.address + read.quantity];
    if (!isAnswered) holes.push(read);
    if (!isAnswered || now - askedAt > ASKED_LATELY_MS) continue;
    if (Math.max(end, lead.address + lead.quantity) - Math.min(start, lead.address) > limit) continue;
    const ttlMs = entry.blockTtlOf(read);
    if (ttlMs > 0) near.push({ record, read, start, end, ttlMs, worth: 0 });
  }
  const distance = ({ start }: Neighbour): number => Math.abs(start - lead.address);
  if (near.length > MAX_NEIGHBOURS) near.sort((a, b) => distance(a) - distance(b)).length = MAX_NEIGHBOURS;
  return near.sort((a, b) => a.start - b.start);
}

/** Those that can be reached from `lead` with no gap that is too wide, or that holds a hole or anything not cacheable. */
function connectedTo(
  lead: Read,
  neighbours: readonly Neighbour[],
  holes: readonly Read[],
  entry: BlockRules,
): Neighbour[] {
  const mayBridge = (from: number, to: number): boolean => {
    const gap = { unit: lead.unit, fc: lead.fc, address: from, quantity: to - from };
    return (
      to <= from ||
      (to - from <= entry.settings.blockReadGap && entry.isAllCacheable(gap) && !holes.some((hole) => meet(hole, gap)))
    );
  };
  let [low, high] = [lead.address, lead.address + lead.quantity];
  for (const { start, end } of neighbours) {
    if (!mayBridge(high, start)) break;
    high = Math.max(high, end);
  }
  for (const { start, end } of neighbours.toSorted((a, b) => b.end - a.end)) {
    if (!mayBridge(end, low)) break;
    low = Math.min(low, start);
  }
  return neighbours.filter(({ start, end }) => start >= low && end <= high);
}

/**
 * A wide read is not free on a serial line, so a block reaches only as far as it pays: each register costs 1, and each
 * neighbour saves its own round trip, times the chance that it is asked for while the block is fresh.
 */
export function chooseBlock(
  lead: Read,
  records: Iterable<KnownRead>,
  entry: BlockRules,
  limit: number,
  isAllowed: (range: Read) => boolean,
  now: number,
): Block {
  const { unit, fc } = lead;
  const costOf = (items: number): number => (readsBits(fc) ? items / 16 : items);
  // Allowing a gap says that a round trip costs that much more.
  const tripCost = ROUND_TRIP_REGISTERS + costOf(entry.settings.blockReadGap);
  const holes: Read[] = [];
  const neighbours = connectedTo(lead, neighboursOf(lead, records, entry, limit, holes, now), holes, entry);
  let [start, end] = [lead.address, lead.address + lead.quantity];
  const isInside = (each: Neighbour): boolean => each.start >= start && each.end <= end;
  const wanted = neighbours.filter((each) => !isInside(each) && !entry.hasRecent(each.read, each.ttlMs, now));
  for (const each of wanted) {
    each.record.offer(each.ttlMs, now);
    each.worth = each.record.chance * (tripCost + costOf(each.end - each.start));
  }

  for (let open = wanted; open.length > 0; open = open.filter((each) => !isInside(each))) {
    const options = open.map((each) => {
      const [from, to] = [Math.min(start, each.start), Math.max(end, each.end)];
      let gain = -costOf(to - from - (end - start));
      for (const other of open) if (other.start >= from && other.end <= to) gain += other.worth;
      return { gain, unit, fc, address: from, quantity: to - from };
    });
    // Clients mostly read upwards, so a tie goes that way.
    const best = options
      .filter(({ gain, quantity }) => gain > 0 && quantity <= limit)
      .sort((a, b) => b.gain - a.gain || b.address - a.address)
      .find(isAllowed);
    if (!best) break;
    [start, end] = [best.address, best.address + best.quantity];
  }
  const inside = neighbours.filter(isInside);
  return {
    range: { unit, fc, address: start, quantity: end - start },
    parts: inside.map(({ record }) => record),
    ttlMs: Math.max(...inside.map(({ ttlMs }) => ttlMs)),
  };
}
