// What an entry could cache that it does not. Every TTL that the config sets stays as it is.
import { hex } from "../base/bytes.ts";
import { firstOf } from "../base/lists.ts";
import { type CacheRange, ttlOf } from "../cache/ttl.ts";
import { describeRange, describeTarget, tableName, tableOf } from "../modbus/describe.ts";
import { ADDRESS_SPACE, isTableRead, looksLikeRegisterNumber, readsBits, TABLES } from "../modbus/protocol.ts";
import type { Read } from "../modbus/request.ts";
import type { PlcSettings } from "../plc/settings.ts";
import type { PlcWatch } from "./plc-watch.ts";
import { type Prediction, predict } from "./prediction.ts";
import { recentOf } from "./recent.ts";
import type { Block, Poll, SampledRequest } from "./sample.ts";
import type { Tally } from "./tally.ts";
import { rounded } from "./traffic-report.ts";

export const MIN_SAMPLE = 20;
const MAX_TTL_MS = 10_000;
/** A change that saves less than this share is not worth its risk. */
const WORTHWHILE = 0.05;
/** On a line as busy as this, clients poll as fast as they are answered, which says nothing of what they need. */
const FULL_LINE = 0.9;
const MOST_NAMED = 8;

/** Given with any advice to cache. */
export const CACHE_CAUTION =
  "Do not cache what changes when it is read (queues, counters that clear), what a client must see at once " +
  "(alarms, interlocks, heartbeats), or a poll that feeds a watchdog. The traffic does not show which those are: " +
  "take them out of the ranges.";

export interface CacheAdvice {
  /** One sentence. */
  summary: string;
  /** Keys for the PLC's entry. Empty if there is nothing to change. */
  config: Record<string, unknown>;
  /** Null unless `config` caches. */
  prediction: { ttlMs: number; roundTripsPerMinute: number; predictedPerMinute: number; saving: number } | null;
  warnings: string[];
}

export interface Seen {
  readonly block: Block;
  readonly tally: Tally;
}

const readOf = ({ unit, fc, address, count }: Block): Read => ({ unit, fc, address, quantity: count });
const savingOf = ({ before, after }: Prediction): number => (before > 0 ? 1 - after / before : 0);
const spanOf = (requests: readonly SampledRequest[]): number => (requests.at(-1)?.at ?? 0) - (requests[0]?.at ?? 0);
export const hadValues = ({ tally: t }: Seen): boolean => t.requests > t.exceptions + t.refused + t.failed;
export const named = (items: readonly string[]): string => firstOf(items, MOST_NAMED);

/** The fewest ranges that hold just what the blocks do, by table and address. */
function rangesOf(blocks: readonly Block[], cacheTtlMs: number): CacheRange[] {
  const ranges: CacheRange[] = [];
  const sorted = blocks.map((block) => ({ ...block, fc: tableOf(block.fc) }));
  for (const { fc, address, count } of sorted.sort((a, b) => a.fc - b.fc || a.address - b.address)) {
    const last = ranges.at(-1);
    const joined = last?.fc === fc && address <= last.address + last.count ? ranges.pop() : undefined;
    const start = joined?.address ?? address;
    const end = Math.min(ADDRESS_SPACE, Math.max(address + count, start + (joined?.count ?? 0)));
    ranges.push({ fc, address: start, count: end - start, cacheTtlMs });
  }
  return ranges;
}

/** The parts of a range that lie in none of the others, which are sorted by address. */
function outside(range: CacheRange, others: readonly CacheRange[]): CacheRange[] {
  const parts: CacheRange[] = [];
  let from = range.address;
  const end = from + range.count;
  for (const { address, count } of [...others.filter(({ fc }) => fc === range.fc), { address: end, count: 0 }]) {
    if (Math.min(address, end) > from) parts.push({ ...range, address: from, count: Math.min(address, end) - from });
    from = Math.max(from, address + count);
  }
  return parts;
}

/** A poll's period is the gap under which it spends a quarter of its time, so repeats within a cycle do not count. */
function periodsOf(requests: readonly SampledRequest[]): { poll: Poll; periodMs: number }[] {
  return [...Map.groupBy(requests, ({ poll }) => poll)].flatMap(([poll, own]) => {
    // A burst is not yet a cycle.
    if (!isTableRead(poll.block.fc) || !poll.client || own.length < 3 || 4 * spanOf(own) < spanOf(requests)) return [];
    const gaps = own.slice(1).map(({ at }, i) => at - (own[i] as SampledRequest).at);
    let left = spanOf(own) / 4;
    for (const periodMs of gaps.sort((a, b) => a - b)) {
      left -= periodMs;
      if (left <= 0 && periodMs > 0) return { poll, periodMs };
    }
    return [];
  });
}

function cacheWarnings(ranges: readonly CacheRange[], seen: readonly Seen[]): string[] {
  const meets = (a: CacheRange, b: CacheRange): boolean =>
    a.fc === b.fc && a.address < b.address + b.count && b.address < a.address + a.count;
  const writes = seen.flatMap(({ block, tally }) =>
    !isTableRead(block.fc) && block.count > 0 && tally.requests > tally.refused ? block : [],
  );
  const written = rangesOf(writes, 0).filter((write) => ranges.some((range) => meets(range, write)));
  const list = (of: readonly CacheRange[]): string =>
    named(of.map(({ fc, address, count }) => `${tableName(fc)} ${describeRange(address, count)}`));
  const bits = ranges.filter(({ fc }) => readsBits(fc));
  return [
    CACHE_CAUTION,
    written.length > 0 &&
      `Clients also write ${list(written)}. A write drops what is cached, but if the PLC changes these in answer, ` +
        "as in a handshake, take them out.",
    bits.length > 0 && `A pulse shorter than the TTL may be missed in ${list(bits)}.`,
  ].flatMap((warning) => warning || []);
}

/** `ranges` and new ones for the reads that those leave uncached. A tag is cached only through a range that holds it. */
function widened({ tags }: PlcSettings, ranges: readonly CacheRange[], reads: Block[], ttlMs: number): CacheRange[] {
  const withRangesFor = (blocks: Block[]): CacheRange[] => {
    const added = rangesOf(blocks, ttlMs).flatMap((range) => outside(range, ranges));
    const hasTags = ({ fc, address, count }: CacheRange): boolean =>
      !readsBits(fc) && tags.defaultTtlMs === 0 && tags.touching(address, count).length > 0;
    const all = [...ranges, ...added.map((range) => ({ ...range, coversTags: hasTags(range) }))];
    return all.sort((a, b) => a.address - b.address);
  };
  const uncached = reads.filter((block) => ttlOf(readOf(block), tags, ranges) === 0);
  const all = withRangesFor(uncached);
  return withRangesFor(uncached.filter((block) => ttlOf(readOf(block), tags, all) > 0));
}

/** As the config has it. In decimal, `check` would take some addresses for register numbers. */
export function writtenRange({ fc, address, count, cacheTtlMs, coversTags }: CacheRange): Record<string, unknown> {
  const written = looksLikeRegisterNumber(address) ? `0x${hex(address, 4)}` : address;
  return { table: tableName(fc), address: written, count, cacheTtlMs, ...(coversTags && { coversTags }) };
}

/** `"all"` with no TTL caches nothing, and says nothing of what must stay uncached. */
export function cachesNothing(ranges: readonly CacheRange[]): boolean {
  const isBlank = ({ cacheTtlMs, count }: CacheRange): boolean => cacheTtlMs === 0 && count === ADDRESS_SPACE;
  return ranges.length === Object.keys(TABLES).length && ranges.every(isBlank);
}

const noCache = (summary: string): CacheAdvice => ({ summary, config: {}, prediction: null, warnings: [] });

async function adviseRanges(
  settings: PlcSettings,
  seen: readonly Seen[],
  requests: readonly SampledRequest[],
  spanMs: number,
  ttlMs: number,
): Promise<CacheAdvice> {
  const reads = seen.filter(({ block }) => isTableRead(block.fc) && block.count > 0);
  const unanswered = new Set(reads.flatMap((read) => (hadValues(read) ? [] : read.block)));
  const answered = reads.filter(hadValues).map(({ block }) => block);
  if (answered.length === 0) return noCache("No read has been answered with values, so there is nothing to cache.");
  const kept = cachesNothing(settings.cacheRanges) ? [] : settings.cacheRanges;
  const cacheRanges = widened(settings, kept, answered, ttlMs);
  const added = cacheRanges.filter((range) => !kept.includes(range));
  const under = (changes: Partial<PlcSettings>): Promise<Prediction> =>
    predict(requests, spanMs, { ...settings, ...changes }, unanswered, ttlMs);
  const [plain, blocks] = [await under({ cacheRanges }), await under({ cacheRanges, blockReads: true })];
  const addsBlocks = blocks.after < (1 - WORTHWHILE) * plain.after;
  const { before, after } = addsBlocks ? blocks : plain;
  const saving = savingOf({ before, after });
  // Held against the model of today's settings too, so that the model's own error is not taken for a saving.
  if (saving < WORTHWHILE || after > (1 - WORTHWHILE) * (await under({})).after)
    return noCache(`Caching more, for ${ttlMs} ms, would spare little more than is spared now.`);
  const how = added.length > 0 ? `a TTL of ${ttlMs} ms${kept.length > 0 ? " for what has none" : ""}` : "block reads";
  const trips = `${Math.round(before)} round trips a minute would be ${Math.round(after)}`;
  return {
    summary: `With ${how}, ${trips}: ${Math.round(100 * saving)}% fewer.`,
    config: {
      ...(added.length > 0 && { cacheRanges: [...kept, ...added].map(writtenRange) }),
      ...(addsBlocks && { blockReads: true }),
    },
    prediction: {
      ttlMs,
      roundTripsPerMinute: rounded(before),
      predictedPerMinute: rounded(after),
      saving: rounded(saving),
    },
    warnings: cacheWarnings(added, seen),
  };
}

export async function adviseCache(
  { plc: { settings }, readings, reading }: PlcWatch,
  seen: readonly Seen[],
  requests: readonly SampledRequest[],
  spanMs: number,
  givenTtlMs: number | undefined,
): Promise<CacheAdvice> {
  if (!settings.shareReads) return noCache("shareReads is off, which says that reads change values: cache nothing.");
  if (requests.length < MIN_SAMPLE) return noCache("Too few requests have been seen to tell what to cache.");
  const periods = periodsOf(requests).sort((a, b) => a.periodMs - b.periodMs);
  // Just under the fastest poll, so that each cycle gets new values.
  const under = (periodMs: number): number => Math.max(1, Math.floor(Number((0.9 * periodMs).toPrecision(2))));
  const ttlMs = givenTtlMs ?? Math.min(MAX_TTL_MS, under(periods[0]?.periodMs ?? spanMs));
  const advice = await adviseRanges(settings, seen, requests, spanMs, ttlMs);
  const ttlNow = ({ block }: Poll): number => ttlOf(readOf(block), settings.tags, settings.cacheRanges);
  const stale = periods.find(({ poll, periodMs }) => ttlNow(poll) > periodMs);
  if (stale) {
    const { poll, periodMs } = stale;
    const what = `The TTL of ${ttlNow(poll)} ms is longer than the poll of ${periodMs} ms`;
    if (!advice.prediction) advice.summary = `${what}.`;
    advice.warnings.push(
      `${what} with which ${poll.client} asks to ${describeTarget(poll.block)}, so it gets the same value again. ` +
        `If it needs a new one each time, or its poll feeds a watchdog, set ${under(periodMs)} ms or less there.`,
    );
  } else if (!givenTtlMs && ttlMs < 1000 && recentOf([...readings, reading]).load.busyShare >= FULL_LINE) {
    advice.warnings.push(
      "The line is full, so clients may poll only as fast as they are answered. If values may be a second old, " +
        "see what mbproxy advise --ttl 1000 saves.",
    );
  }
  return advice;
}
