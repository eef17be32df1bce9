import { Timeout } from "../base/clock.ts";
import type { LinkContext } from "./context.ts";

/** Time for a broadcast to be carried out, or for the rest of a broken frame to clear a serial line. */
export const LINE_REST_MS = 100;
/** How long a device is given to hang up after a connection's first reply. One that was seen to gets twice its time. */
export const HANG_UP_WAIT_MS = { least: 50, most: 1000 };
/** After a timeout a serial port is quiet for as long again, as a request would collide with a late reply. */
const LINE_QUIET_MS = { least: 500, withTimeout: 3500 };

/** A long timeout has left little doubt, and is followed by less. */
export function quietAfterTimeout(timeoutMs: number): number {
  return Math.min(timeoutMs, Math.max(LINE_QUIET_MS.least, LINE_QUIET_MS.withTimeout - timeoutMs));
}

/** The pauses between requests: `connectDelayMs`, `requestGapMs`, a serial line's rest, and the gap between frames. */
export class Pacing {
  /** When anything last went either way. */
  lastUsedAt = 0;
  /** The same, but connecting does not count. */
  lastAskedAt = 0;
  /** Nothing is sent before this time. */
  quietUntil = 0;
  /** Some devices hang up after every reply, and a write that is sent just before that is lost. */
  habit: "unknown" | "hangs up" | "stays" = "unknown";
  private hangUpWaitMs = HANG_UP_WAIT_MS.least;
  /** Of this connection, while it is the only one. */
  private firstReplyAt = -Infinity;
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
    this.firstReplyAt = -Infinity;
    this.keepQuietUntil(now + this.context.settings.connection.connectDelayMs);
  }

  onUsed(now: number): void {
    this.lastUsedAt = this.lastAskedAt = now;
    this.keepQuietUntil(now + this.context.settings.connection.requestGapMs);
  }

  /** `count` is how many the connection has now carried. */
  onReply(count: number, receivedAt: number): void {
    this.firstReplyAt = count === 1 ? receivedAt : -Infinity;
    if (count > 1) this.habit = "stays";
  }

  /** With a request open, a device that has stayed before may only dislike that request. */
  onHangUp(wasIdle: boolean, now: number): void {
    const neededMs = 2 * (now - this.firstReplyAt);
    if (neededMs > HANG_UP_WAIT_MS.most || (this.habit === "stays" && !wasIdle)) return;
    this.habit = "hangs up";
    this.hangUpWaitMs = Math.max(HANG_UP_WAIT_MS.least, neededMs);
  }

  /** Until when a request waits for the hang-up. `isFreeToLose`: that would cost nothing but a second try. */
  awaitsHangUpUntil(isFreeToLose: boolean): number {
    const waits = this.habit === "hangs up" || (this.habit === "unknown" && !isFreeToLose);
    return waits ? this.firstReplyAt + this.hangUpWaitMs : 0;
  }

  stop(): void {
    this.frameGap?.clear();
  }
}
