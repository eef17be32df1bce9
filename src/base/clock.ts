/** Time as the core sees it. The simulation hands in a fake one. */
export interface Clock {
  /** Monotonic milliseconds. Every age and deadline is counted on this. */
  now(): number;
  /** Milliseconds since 1970, only ever for display. */
  wallMs(): number;
  /** Calls back once; with no delay, after the events that have already arrived. Returns the function that cancels it. */
  after(delayMs: number, callback: () => void): () => void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, callback) {
    if (delayMs === 0) {
      const immediate = setImmediate(callback);
      return () => clearImmediate(immediate);
    }
    const timer = setTimeout(callback, Math.ceil(delayMs));
    return () => clearTimeout(timer);
  },
};

/**
 * One timer for many deadlines. It only ever moves earlier, so a stream of requests costs a comparison each and not
 * a timer each. It may therefore ring with nothing due: the callback checks its deadlines and sets it again.
 */
export class Alarm {
  private dueAt = Infinity;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  ringBy(time: number): void {
    if (time >= this.dueAt) return;
    this.clear();
    this.dueAt = time;
    this.cancel = this.clock.after(Math.max(0, time - this.clock.now()), () => {
      this.dueAt = Infinity;
      this.cancel = undefined;
      this.ring();
    });
  }

  ringIn(delayMs: number): void {
    this.ringBy(this.clock.now() + delayMs);
  }

  clear(): void {
    this.cancel?.();
    this.cancel = undefined;
    this.dueAt = Infinity;
  }
}
