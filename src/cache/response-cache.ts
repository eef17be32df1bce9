import { LRUCache } from "lru-cache";
import { Alarm, type Clock } from "../base/clock.ts";
import type { Log } from "../base/events.ts";
import type { LongReply } from "../blocks/known-read.ts";
import { sliceReply } from "../modbus/reply.ts";
import { type Read, readKey, type Write } from "../modbus/request.ts";
import { RangeIndex } from "./range-index.ts";
import { Settling, UNSETTLED_TTL_MS } from "./settling.ts";

export interface CacheSettings {
  readonly maxEntriesPerPlc: number;
  readonly evictionIntervalMs: number;
  /** 0 is off. */
  readonly refreshAheadPercent: number;
  readonly adaptiveTtl: boolean;
}

export interface CacheCounters {
  cacheHitCount: number;
  blockHitCount: number;
  cacheMissCount: number;
  cacheInvalidations: number;
}

export interface Entry extends Read {
  /** The decoded reply. Shared by every hit, so never changed. */
  readonly pdu: Uint8Array;
  readonly storedAt: number;
  readonly ttlMs: number;
  /** It was read for more than any one client had asked. */
  readonly isBlock: boolean;
  /** The device's reply that it is, or is cut from. */
  readonly source: LongReply;
}

function newEntry(
  read: Read,
  pdu: Uint8Array,
  ttlMs: number,
  storedAt: number,
  isBlock: boolean,
  source: LongReply,
): Entry {
  const { unit, fc, address, quantity } = read;
  return { unit, fc, address, quantity, pdu, storedAt, ttlMs, isBlock, source };
}

/** One PLC's recent replies. Ages are counted here, on the given clock; lru-cache only keeps the order of use. */
export class ResponseCache {
  bytes = 0;
  /** The share of its TTL that every entry gets, stored already or not. Never above 1. */
  ttlShare = 1;
  /** Made at the first store, since most PLCs cache nothing. */
  private entries: LRUCache<number, Entry> | undefined;
  private readonly index = new RangeIndex<Entry>();
  private readonly settling = new Settling();
  private readonly sweeper: Alarm;

  constructor(
    private settings: CacheSettings,
    private readonly clock: Clock,
    private readonly counters: CacheCounters,
    private readonly log: Log,
    /** An entry went because of `ttlShare`. */
    private readonly onCutShort: () => void,
  ) {
    this.sweeper = new Alarm(clock, () => this.sweep());
  }

  get size(): number {
    return this.entries?.size ?? 0;
  }

  /** Keeps the entries, or the most recently used of them under a smaller cap. */
  configure(settings: CacheSettings): void {
    const resized = settings.maxEntriesPerPlc !== this.settings.maxEntriesPerPlc;
    this.settings = settings;
    if (resized) {
      const oldestFirst = this.list().reverse();
      this.entries?.clear();
      this.entries = undefined;
      for (const entry of oldestFirst) this.insert(entry);
    }
    this.scheduleSweep();
  }

  /** The entry of this very read, if it is younger than `ttlMs`. Counts nothing: the caller calls `hit` or `miss`. */
  find(read: Read, ttlMs: number, now: number): Entry | undefined {
    const entry = this.entries?.get(readKey(read));
    return entry && !this.dropIfExpired(entry, now) && now - entry.storedAt < ttlMs * this.ttlShare ? entry : undefined;
  }

  /** Like `find`, for the newest entry that holds all of the read. */
  findAround(read: Read, ttlMs: number, now: number): Entry | undefined {
    if (this.size === 0 || read.quantity === 0) return undefined;
    let newest: Entry | undefined;
    for (const entry of this.index.containing(read)) {
      if (entry.storedAt > (newest?.storedAt ?? -Infinity) && !this.dropIfExpired(entry, now)) newest = entry;
    }
    return newest && this.find(newest, ttlMs, now);
  }

  isDueForRefresh(entry: Entry, ttlMs: number, now: number): boolean {
    const percent = this.settings.refreshAheadPercent;
    return percent > 0 && this.isPast(percent, entry, ttlMs, now);
  }

  /** Whether an entry holds the read, and is neither halfway through its life nor due for a refresh. */
  hasRecent(read: Read, ttlMs: number, now: number): boolean {
    // Of two reads that expire in turn, one is always past half, so they come to share a block.
    const isRecent = (entry: Entry): boolean =>
      !this.isPast(50, entry, ttlMs, now) && !this.isDueForRefresh(entry, ttlMs, now);
    return this.index.containing(read).some(isRecent);
  }

  hit(entry: Entry, read: Read): Uint8Array {
    this.counters.cacheHitCount++;
    if (entry.isBlock) this.counters.blockHitCount++;
    this.trace("cache.hit", read);
    return read.quantity === entry.quantity
      ? entry.pdu
      : sliceReply(entry.pdu, read.address - entry.address, read.quantity);
  }

  miss(read: Read): void {
    this.counters.cacheMissCount++;
    this.trace("cache.miss", read);
  }

  store(
    read: Read,
    pdu: Uint8Array,
    ttlMs: number,
    receivedAt: number,
    isBlock = false,
    source: LongReply = { range: read, pdu, askedAt: receivedAt },
  ): void {
    // An older entry inside a block would be found first, and hide the newer values.
    for (const old of isBlock ? this.index.inside(read) : []) {
      if (old.storedAt + old.ttlMs <= receivedAt + ttlMs) this.entries?.delete(readKey(old));
    }
    const unsettled = this.settling.around(read, source.askedAt);
    if (isBlock && unsettled.length > 0) {
      // What lies beside those writes keeps its whole TTL.
      this.insert(newEntry(read, pdu, ttlMs, receivedAt, true, source));
      for (const write of unsettled) this.drop(write);
    }
    this.insert(
      newEntry(
        read,
        pdu,
        unsettled.length > 0 ? Math.min(ttlMs, UNSETTLED_TTL_MS) : ttlMs,
        receivedAt,
        isBlock,
        source,
      ),
    );
    this.scheduleSweep();
    this.trace("cache.store", read);
  }

  /** Drops the entries that a write overlaps, and for `settleMs` keeps new ones there only briefly. */
  invalidate(write: Write, settleMs = 0): void {
    if (settleMs > 0) this.settling.add(write, this.clock.now() + settleMs);
    const count = this.size > 0 ? this.drop(write) : 0;
    this.counters.cacheInvalidations += count;
    if (count > 0) this.log.emit("cache.invalidated", "a write dropped entries", { count });
  }

  /** Drops everything, which also stops the sweep. Returns how many entries went. */
  flush(reason: string): number {
    const count = this.size;
    this.entries?.clear();
    this.sweeper.clear();
    this.log.emit("cache.flushed", `flushed the cache: ${reason}`, { reason, count });
    return count;
  }

  lifeOf(entry: Entry): number {
    return entry.ttlMs * this.ttlShare;
  }

  /** Most recently used first. */
  list(): Entry[] {
    return [...(this.entries?.values() ?? [])];
  }

  private isPast(percent: number, entry: Entry, ttlMs: number, now: number): boolean {
    return (now - entry.storedAt) * 100 >= Math.min(ttlMs, entry.ttlMs) * this.ttlShare * percent;
  }

  /** Of a block, what lies on either side of the write stays. Returns how many entries went. */
  private drop(write: Write): number {
    const stale = this.index.overlapping(write);
    for (const entry of stale) this.entries?.delete(readKey(entry));
    for (const block of stale.filter(({ isBlock }) => isBlock)) {
      this.keepPart(block, block.address, write.start);
      this.keepPart(block, write.end, block.address + block.quantity);
    }
    return stale.length;
  }

  private keepPart(block: Entry, start: number, end: number): void {
    const part = { unit: block.unit, fc: block.fc, address: start, quantity: end - start };
    if (end <= start || (this.entries?.peek(readKey(part))?.storedAt ?? -Infinity) >= block.storedAt) return;
    const pdu = sliceReply(block.pdu, start - block.address, part.quantity);
    this.insert(newEntry(part, pdu, block.ttlMs, block.storedAt, true, block.source));
  }

  private insert(entry: Entry): void {
    if (this.settings.maxEntriesPerPlc === 0) return;
    this.entries ??= new LRUCache<number, Entry>({
      // With `max`, it would allocate for the whole cap at once.
      maxSize: this.settings.maxEntriesPerPlc,
      sizeCalculation: () => 1,
      dispose: (gone) => {
        this.bytes -= gone.pdu.length;
        this.index.delete(gone);
      },
    });
    this.entries.set(readKey(entry), entry);
    this.index.add(entry);
    this.bytes += entry.pdu.length;
  }

  private dropIfExpired(entry: Entry, now: number): boolean {
    if (now - entry.storedAt < this.lifeOf(entry)) return false;
    this.entries?.delete(readKey(entry));
    if (now - entry.storedAt < entry.ttlMs) this.onCutShort();
    return true;
  }

  private sweep(): void {
    const now = this.clock.now();
    for (const entry of this.list()) this.dropIfExpired(entry, now);
    this.scheduleSweep();
  }

  private scheduleSweep(): void {
    if (this.size > 0) this.sweeper.ringIn(this.settings.evictionIntervalMs);
  }

  private trace(event: "cache.hit" | "cache.miss" | "cache.store", { unit, fc, address, quantity }: Read): void {
    if (this.log.debugging) this.log.emit(event, event.replace(".", " "), { unit, fc, address, quantity });
  }
}
