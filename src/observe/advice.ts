// From the traffic that an entry has seen, the config that would spare its device, and by how much.
import { hex } from "../base/bytes.ts";
import { firstOf } from "../base/lists.ts";
import { type CacheRange, ttlOf } from "../cache/ttl.ts";
import { describeRange, describeTarget, tableOf } from "../modbus/describe.ts";
import {
  ADDRESS_SPACE,
  Exception,
  isTableRead,
  looksLikeRegisterNumber,
  readsBits,
  TABLES,
} from "../modbus/protocol.ts";
import type { Read } from "../modbus/request.ts";
import type { PlcWatch } from "./plc-watch.ts";
import { type Prediction, predict } from "./prediction.ts";
import { recentOf } from "./recent.ts";
import type { Block, SampledRequest } from "./sample.ts";
import type { Tally } from "./tally.ts";
import { busiest, rounded } from "./traffic-report.ts";

export const MIN_SAMPLE = 20;
const TTL_MS = { least: 100, usual: 1000, most: 10_000 };
/** A change that saves less than this share is not worth its risk. */
const WORTHWHILE = 0.05;
/** Of a client's requests, the share that must have had another behind them. A retry or two is not pipelining. */
const PIPELINING = 0.2;
/** On a line as busy as this, clients poll as fast as they are answered, which says nothing of what they need. */
const FULL_LINE = 0.9;
const MAX_DEPTH = 8;
const MOST_NAMED = 8;

/** Given with any advice to cache. */
export const CACHE_CAUTION =
  "Do not cache what changes when it is read (queues, counters that clear), or what a client must see at once " +
  "(alarms, interlocks, heartbeats). The traffic does not show which those are: take them out of the ranges.";

export interface Advice {
  plc: string;
  /** One sentence. */
  summary: string;
  sample: { requests: number; seconds: number };
  /** Keys for the PLC's entry. Empty if there is nothing to change. */
  config: Record<string, unknown>;
  /** Null unless `config` caches. */
  prediction: { ttlMs: number; roundTripsPerMinute: number; predictedPerMinute: number; saving: number } | null;
  warnings: string[];
}

interface Seen {
  readonly block: Block;
  readonly tally: Tally;
}

const readOf = ({ unit, fc, address, count }: Block): Read => ({ unit, fc, address, quantity: count });
const tableName = (fc: number): string => Object.entries(TABLES).find(([, reader]) => reader === fc)?.[0] ?? "";
const savingOf = ({ before, after }: Prediction): number => (before > 0 ? 1 - after / before : 0);
const hadValues = ({ tally: t }: Seen): boolean => t.requests > t.exceptions + t.refused + t.failed;

const named = (items: readonly string[]): string => firstOf(items, MOST_NAMED);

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

/** A poll's period is the gap under which it spends a quarter of its time, so repeats within a cycle do not count. */
function shortestPeriodMs(requests: readonly SampledRequest[]): number {
  let shortest = Infinity;
  for (const [{ block, client }, own] of Map.groupBy(requests, ({ poll }) => poll)) {
    if (!isTableRead(block.fc) || client === undefined || own.length < 3) continue;
    const gaps = own.slice(1).map(({ at }, i) => at - (own[i] as SampledRequest).at);
    let left = gaps.reduce((sum, gap) => sum + gap) / 4;
    const period = gaps
      .sort((a, b) => a - b)
      .find((gap) => {
        left -= gap;
        return left <= 0;
      });
    // A burst is not yet a cycle.
    const isCycle = 4 * spanOf(own) >= spanOf(requests);
    if (period && isCycle) shortest = Math.min(shortest, period);
  }
  return shortest;
}

const spanOf = (requests: readonly SampledRequest[]): number => (requests.at(-1)?.at ?? 0) - (requests[0]?.at ?? 0);

/** Just under the fastest poll, so that each cycle gets new values. If that spares nothing, a second. */
function ttlsToTry(requests: readonly SampledRequest[], busyShare: number): number[] {
  const leastMs = busyShare >= FULL_LINE ? TTL_MS.usual : TTL_MS.least;
  const natural = Math.min(TTL_MS.most, Math.max(leastMs, 0.9 * shortestPeriodMs(requests)));
  const ttlMs = Number(natural.toPrecision(2));
  return ttlMs < TTL_MS.usual ? [ttlMs, TTL_MS.usual] : [ttlMs];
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

type CacheAdvice = Pick<Advice, "summary" | "config" | "prediction" | "warnings">;

const noCache = (summary: string): CacheAdvice => ({ summary, config: {}, prediction: null, warnings: [] });

async function adviseCache(
  { plc: { settings }, readings, reading }: PlcWatch,
  seen: readonly Seen[],
  requests: readonly SampledRequest[],
  spanMs: number,
  givenTtlMs: number | undefined,
): Promise<CacheAdvice> {
  if (!settings.shareReads) return noCache("shareReads is off, which says that reads change values: cache nothing.");
  if (requests.length < MIN_SAMPLE) return noCache("Too few requests have been seen to tell what to cache.");
  // A TTL of 0 was set on purpose, unless it stands on a whole table.
  const holes = settings.cacheRanges.filter(({ cacheTtlMs, count }) => cacheTtlMs === 0 && count < ADDRESS_SPACE);
  const reads = seen.filter(({ block }) => isTableRead(block.fc) && block.count > 0);
  const unanswered = new Set(reads.flatMap((read) => (hadValues(read) ? [] : read.block)));
  const answered = reads.filter(hadValues).map(({ block }) => block);
  if (answered.length === 0) return noCache("No read has been answered with values, so there is nothing to cache.");

  const { busyShare } = recentOf([...readings, reading]).load;
  for (const ttlMs of givenTtlMs ? [givenTtlMs] : ttlsToTry(requests, busyShare)) {
    const tags = settings.tags.withDefaultTtl(ttlMs);
    const sorted = (ranges: CacheRange[]): CacheRange[] => [...ranges, ...holes].sort((a, b) => a.address - b.address);
    const all = sorted(rangesOf(answered, ttlMs));
    const ranges = rangesOf(
      answered.filter((block) => ttlOf(readOf(block), tags, all) > 0),
      ttlMs,
    );
    const under = (blockReads: boolean): Promise<Prediction> =>
      predict(requests, spanMs, { ...settings, tags, cacheRanges: sorted(ranges), blockReads }, unanswered, ttlMs);
    const [plain, blocks] = [await under(false), await under(true)];
    const blockReads = settings.blockReads || blocks.after < (1 - WORTHWHILE) * plain.after;
    const { before, after } = blockReads ? blocks : plain;
    const saving = savingOf({ before, after });
    // Held against the model of today's settings too, so that the model's own error is not taken for a saving.
    const today = await predict(requests, spanMs, settings, unanswered, ttlMs);
    if (saving < WORTHWHILE || after > (1 - WORTHWHILE) * today.after) continue;
    const cacheRanges = [...ranges, ...holes].map(({ fc, address, count, cacheTtlMs }) => ({
      table: tableName(fc),
      address,
      count,
      ...(cacheTtlMs === 0 && { cacheTtlMs }),
    }));
    return {
      summary:
        `With a TTL of ${ttlMs} ms, ${Math.round(before)} round trips a minute would be ${Math.round(after)}: ` +
        `${Math.round(100 * saving)}% fewer.`,
      config: { defaultCacheTtlMs: ttlMs, cacheRanges, ...(blockReads && { blockReads }) },
      prediction: {
        ttlMs,
        roundTripsPerMinute: rounded(before),
        predictedPerMinute: rounded(after),
        saving: rounded(saving),
      },
      warnings: cacheWarnings(ranges, seen),
    };
  }
  return noCache(`Caching${givenTtlMs ? ` for ${givenTtlMs} ms` : ""} would spare little more than is spared now.`);
}

/** The ids that answer, where clients also spend the line on ids that never do. */
function adviseUnits(seen: readonly Seen[], advice: Advice): void {
  const gatewayCodes = [Exception.gatewayPathUnavailable, Exception.gatewayTargetFailed];
  const wasHeard = ({ tally: { requests, codes } }: Seen): boolean =>
    requests > gatewayCodes.reduce((sum: number, code) => sum + (codes?.get(code) ?? 0), 0);
  const unitsOf = (of: readonly Seen[]): number[] =>
    [...new Set(of.map(({ block }) => block.unit))].sort((a, b) => a - b);
  const heard = unitsOf(seen.filter(wasHeard));
  const silent = unitsOf(seen.filter(({ tally }) => tally.lineMs > 0)).filter((unit) => !heard.includes(unit));
  if (heard.length === 0 || silent.length === 0) return;
  advice.config.units = heard;
  advice.warnings.push(
    `Unit ${named(silent.map(String))} is asked and never answers. With units, any id that is not listed gets ` +
      "exception 0A at once, so add those that are only switched off or seldom asked.",
  );
}

function advisePipeline({ plc, traffic }: PlcWatch, minute: number, advice: Advice): void {
  if (plc.line.link.matcher.byOrder || plc.line.context.settings.connection.pipelineDepth > 1) return;
  const clients = busiest(traffic.clients, minute)
    .map(({ row }) => row)
    .filter(({ requests, pipelined }) => requests >= MIN_SAMPLE && pipelined >= PIPELINING * requests);
  if (clients.length === 0) return;
  advice.config.connection = { pipelineDepth: Math.min(MAX_DEPTH, Math.max(...clients.map(({ depth }) => depth))) };
  advice.warnings.push(
    `Several requests at once come from ${named(clients.map(({ address }) => address))}. pipelineDepth passes them ` +
      "on together, which shortens waits if the device takes that. Remove it if timeouts follow.",
  );
}

/** Changes nothing. Without `ttlMs`, one is chosen from how often clients poll. */
export async function advise(watch: PlcWatch, ttlMs?: number): Promise<Advice> {
  const { traffic, plc } = watch;
  const now = plc.clock.now();
  const minute = traffic.minuteAt(now);
  const seen = busiest(traffic.blocks, minute).map(({ row: { block }, tally }) => ({ block, tally }));
  const requests = traffic.sample.since(now - traffic.windowMs(now));
  const spanMs = Math.max(1, now - (requests[0]?.at ?? now));
  const advice: Advice = {
    plc: plc.settings.name,
    sample: { requests: requests.length, seconds: Math.round(spanMs / 1000) },
    ...(await adviseCache(watch, seen, requests, spanMs, ttlMs)),
  };
  const refused = seen.filter((each) => !hadValues(each) && each.tally.codes?.has(Exception.illegalAddress));
  if (refused.length > 0) {
    const blocks = named(refused.map(({ block }) => `unit ${block.unit} ${describeTarget(block)}`));
    advice.warnings.push(`No cache helps with what only ever gets exception 02. Mend the client that asks: ${blocks}.`);
  }
  adviseUnits(seen, advice);
  advisePipeline(watch, minute, advice);
  return advice;
}

/** The keys as lines of JSON, to paste into an entry. */
export function configText({ config }: Pick<Advice, "config">): string {
  const inline = (value: unknown): string =>
    JSON.stringify(value, inHexIfDoubtful, 1)
      .replace(/\n */g, " ")
      .replace(/(\[) | (\])/g, "$1$2");
  const text = (key: string, value: unknown): string =>
    key === "cacheRanges" && Array.isArray(value)
      ? `[\n${value.map((range) => `  ${inline(range)}`).join(",\n")}\n]`
      : inline(value);
  return Object.entries(config)
    .map(([key, value]) => `"${key}": ${text(key, value)},`)
    .join("\n");
}

/** In decimal, `check` would take such an address for a register number. */
function inHexIfDoubtful(key: string, value: unknown): unknown {
  return key === "address" && typeof value === "number" && looksLikeRegisterNumber(value)
    ? `0x${hex(value, 4)}`
    : value;
}
