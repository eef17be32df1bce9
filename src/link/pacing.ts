import { Timeout } from "../base/clock.ts";
import type { LinkContext } from "./context.ts";

/**
 * After a timeout, a serial port is quiet for as long again. Long timeouts are followed by less, to keep the two
 * together short enough for a silent unit to be tried every 20 s.
 */
const LINE_QUIET_MS = { least: 500, withTimeout: 3500 };

export function quietAfterTimeout(timeoutMs: number): number {
  return Math.min(timeoutMs, Math.max(LINE_QUIET_MS.least, LINE_QUIET_MS.withTimeout - timeoutMs));
}

/** The pauses between requests: `connectDelayMs`, `requestGapMs`, a serial line's rest, and the gap between frames. */
export class Pacing {
  /** When anything last went either way. */
  lastUsedAt = 0;
  /** Nothing is sent before this time. */
  quietUntil = 0;
  /** Rings when a serial line has been silent for long enough. Made on first use. */
  private frameGap: Timeout | undefined;

  constructor(
    private readonly context: LinkContext,
    private readonly onFrameGap: (asOf: number) => void,
  ) {}

  keepQuietUntil(time: number): void {
    this.quietUntil = Math.max(this.quietUntil, time);
  }

  awaitFrameGap(busyUntil: number, now: number): void {
    if (busyUntil <= now) return;
    const { clock } = this.context;
    this.frameGap ??= new Timeout(clock.fine ?? clock, this.onFrameGap);
    this.frameGap.ringBy(busyUntil);
  }

  onConnected(now: number): void {
    this.lastUsedAt = now;
    this.keepQuietUntil(now + this.context.settings.connection.connectDelayMs);
  }

  onUsed(now: number): void {
    this.lastUsedAt = now;
    this.keepQuietUntil(now + this.context.settings.connection.requestGapMs);
  }

  stop(): void {
    this.frameGap?.clear();
  }
}
