import type { Clock } from "../base/clock.ts";
import type { Counters } from "../base/counters.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import type { Entry, ResponseCache } from "../cache/response-cache.ts";
import { ttlOf } from "../cache/ttl.ts";
import { type ParsedRequest, type Read, readRequest } from "../modbus/request.ts";
import type { Line } from "../multiplexer/line.ts";
import type { RequestRecord } from "../multiplexer/records.ts";
import type { Request } from "../multiplexer/request.ts";
import type { ClientRequest } from "./client-request.ts";
import type { PlcSettings } from "./settings.ts";

export interface CacheContext {
  readonly settings: PlcSettings;
  readonly counters: Counters;
  readonly clock: Clock;
  readonly rewriter: Rewriter;
  readonly cache: ResponseCache;
  readonly line: Line;
}

/** When an entry's cache may answer a client's read, and when a hit starts a refresh. */
export class CachedReads {
  /** When the cache entry was stored for which each read last started a refresh. The line's records bound it. */
  private readonly refreshedFrom = new WeakMap<RequestRecord, number>();

  constructor(
    private readonly plc: CacheContext,
    private readonly newRefresh: (read: Read, ttlMs: number, now: number) => Request,
  ) {}

  ttlOf(read: Read): number {
    const { tags, cacheRanges } = this.plc.settings;
    return ttlOf(read, tags, cacheRanges);
  }

  /** Returns the reply if it is a hit. `isNextInLine`: its client is owed no earlier reply. */
  onArrival(request: ClientRequest, isNextInLine: boolean): Uint8Array | undefined {
    const { settings, line } = this.plc;
    request.ttlMs = this.ttlOf(request);
    if (request.ttlMs === 0) return undefined;
    request.awaitsLookup = true;
    if (settings.blockReads) line.records.recordOf(request).known?.onAsked(request.arrivedAt);
    if (isNextInLine) return this.answer(request, request.arrivedAt);
    // A hit behind a slower reply would go out older than its TTL. It is looked up again when it is next in line.
    request.isHeld = this.find(request, request.ttlMs, request.arrivedAt) !== undefined;
    return undefined;
  }

  /** Counts a hit and returns its reply, or counts a miss. */
  answer(request: ClientRequest, now: number): Uint8Array | undefined {
    const { cache, rewriter } = this.plc;
    const entry = request.rewriter === rewriter ? this.find(request, request.ttlMs, now) : undefined;
    if (!entry) {
      this.countMiss(request);
      return undefined;
    }
    if (cache.isDueForRefresh(entry, request.ttlMs, now)) this.refresh(request, entry);
    request.storedAt = entry.storedAt;
    return cache.hit(entry, request);
  }

  countMiss(request: ClientRequest): void {
    request.awaitsLookup = false;
    this.plc.cache.miss(request);
  }

  private find(read: ParsedRequest, ttlMs: number, now: number): Entry | undefined {
    const { cache, settings, line } = this.plc;
    if (line.sharing.isBeingWritten(read, settings.invalidate)) return undefined;
    const widens = settings.mergeReads || settings.blockReads;
    const entry = cache.find(read, ttlMs, now) ?? (widens ? cache.findAround(read, ttlMs, now) : undefined);
    if (!entry || entry.source.range.quantity === read.quantity) return entry;
    const { known } = line.records.recordOf(read);
    return known && line.widener.checks.mayServe(known, entry.source) ? entry : undefined;
  }

  /** Only what is still being asked for is read again, and once for each entry, so a failing refresh is not repeated. */
  private refresh(request: ClientRequest, entry: Entry): void {
    const { line, counters } = this.plc;
    const { ttlMs } = request;
    const record = line.records.recordOf(request);
    if (this.refreshedFrom.get(record) === entry.storedAt) return;
    this.refreshedFrom.set(record, entry.storedAt);
    const read = readRequest(request);
    line.refresh((now) => {
      // Since then a write may have dropped it, another refresh may have covered it, or a reload turned this off.
      const current = this.find(read, ttlMs, now);
      if (current?.storedAt !== entry.storedAt || !this.plc.cache.isDueForRefresh(current, ttlMs, now))
        return undefined;
      counters.refreshAheadCount++;
      return this.newRefresh(read, ttlMs, now);
    });
  }
}
