// Counts over the last quarter of an hour, kept minute by minute, in tables of a fixed size.
import type { Fate } from "./fate.ts";

export const MINUTE_MS = 60_000;
export const WINDOW_MINUTES = 15;

/** One minute of one row, or the sum of several. */
export class Tally {
  requests = 0;
  hits = 0;
  shared = 0;
  /** The device's own. */
  exceptions = 0;
  refused = 0;
  failed = 0;
  waitMs = 0;
  maxWaitMs = 0;
  lineMs = 0;
  /** Every exception that a client got, whoever made it. */
  codes: Map<number, number> | undefined = undefined;

  constructor(
    readonly minute: number,
    public older: Tally | undefined,
  ) {}

  /** `code` is 0 unless the client got an exception. */
  count(fate: Fate, code: number, waitMs: number, lineMs: number): void {
    this.requests++;
    this.waitMs += waitMs;
    this.lineMs += lineMs;
    if (waitMs > this.maxWaitMs) this.maxWaitMs = waitMs;
    if (fate === "hit") this.hits++;
    else if (fate === "shared") this.shared++;
    if (code === 0) return;
    if (fate === "refused") this.refused++;
    else if (fate === "failed") this.failed++;
    else this.exceptions++;
    this.countCode(code, 1);
  }

  add(other: Tally): void {
    for (const key of SUMS) this[key] += other[key];
    this.maxWaitMs = Math.max(this.maxWaitMs, other.maxWaitMs);
    for (const [code, count] of other.codes ?? []) this.countCode(code, count);
  }

  private countCode(code: number, count: number): void {
    this.codes ??= new Map();
    this.codes.set(code, (this.codes.get(code) ?? 0) + count);
  }
}

const SUMS = ["requests", "hits", "shared", "exceptions", "refused", "failed", "waitMs", "lineMs"] as const;

const SLOT_MS = 4000;

/** A sum over the last four to eight seconds. */
export class Lately {
  private slot = -2;
  private current = 0;
  private previous = 0;

  add(value: number, now: number): void {
    const slot = Math.floor(now / SLOT_MS);
    if (slot !== this.slot) {
      this.previous = slot === this.slot + 1 ? this.current : 0;
      this.current = 0;
      this.slot = slot;
    }
    this.current += value;
  }

  /** `since` is when the counting began, if that may be later than the start of that time. */
  perSecond(now: number, since = -Infinity): number {
    this.add(0, now);
    return (1000 * (this.previous + this.current)) / Math.max(1000, Math.min(SLOT_MS + (now % SLOT_MS), now - since));
  }
}

export class Row {
  /** It has lost its place in its table. */
  isEvicted = false;
  /** When it was first asked, or first again after a whole window of quiet. */
  firstAt = -Infinity;
  lastAt = -Infinity;
  private newest: Tally | undefined = undefined;

  onAsked(now: number): void {
    if (now - this.lastAt > WINDOW_MINUTES * MINUTE_MS) this.firstAt = now;
    this.lastAt = now;
  }

  /** Minutes never run back. */
  at(minute: number): Tally {
    if (this.newest?.minute === minute) return this.newest;
    this.newest = new Tally(minute, this.newest);
    for (let tally: Tally | undefined = this.newest; tally; tally = tally.older) {
      if (tally.older && tally.older.minute <= minute - WINDOW_MINUTES) tally.older = undefined;
    }
    return this.newest;
  }

  /** Of this minute and those before it, `minutes` in all. */
  sum(minute: number, minutes = WINDOW_MINUTES): Tally {
    const sum = new Tally(minute, undefined);
    for (let tally = this.newest; tally && tally.minute > minute - minutes; tally = tally.older) sum.add(tally);
    return sum;
  }

  /** Takes over another row's counts, each in the minute that it belongs to. */
  absorb(other: Row, minute: number): void {
    let into = this.at(minute);
    for (let tally = other.newest; tally && tally.minute > minute - WINDOW_MINUTES; tally = tally.older) {
      while (into.older && into.older.minute >= tally.minute) into = into.older;
      if (into.minute !== tally.minute) into = into.older = new Tally(tally.minute, into.older);
      into.add(tally);
    }
  }
}

/** When it is full, its quieter half is folded into `other`. So a scan cannot push out the rows that matter. */
export class Table<Key, Item extends Row> {
  readonly rows = new Map<Key, Item>();
  readonly other = new Row();

  constructor(public maxRows: number) {}

  add(key: Key, row: Item, minute: number): Item {
    if (this.rows.size >= this.maxRows) this.halve(minute);
    this.rows.set(key, row);
    return row;
  }

  private halve(minute: number): void {
    const ranked = [...this.rows].map(([key, row]) => ({ key, row, requests: row.sum(minute).requests }));
    for (const { key, row } of ranked
      .sort((a, b) => a.requests - b.requests)
      .slice(0, ranked.length - (this.maxRows >> 1))) {
      this.other.absorb(row, minute);
      this.rows.delete(key);
      row.isEvicted = true;
    }
  }
}
