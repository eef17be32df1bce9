const LEAST_MS = 60_000;
/** So many of its longest gap must pass before it is over: two polls missed. */
const GAPS = 2.5;

/** Something that has happened again and again, and that goes on for as long as its own pace suggests. */
export class Streak {
  count = 0;
  private lastAt = -Infinity;
  private longestGapMs = 0;

  /** It is over `mostMs` after the last, whatever its pace. */
  constructor(private readonly mostMs: number) {}

  add(now: number): void {
    const gapMs = now - this.lastAt;
    this.longestGapMs = this.count > 0 && gapMs < this.mostMs ? Math.max(this.longestGapMs, gapMs) : 0;
    this.lastAt = now;
    this.count++;
  }

  clear(): void {
    this.count = 0;
  }

  goesOn(now: number): boolean {
    return this.count > 0 && now - this.lastAt < Math.min(this.mostMs, Math.max(LEAST_MS, GAPS * this.longestGapMs));
  }
}
