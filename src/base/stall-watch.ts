import { type Clock, Timeout } from "./clock.ts";

/** A gap this long between two looks at the sockets is a stall. */
export const STALL_MS = 50;

/** Dates replies. One that sat in the socket while the proxy was stalled must not start its TTL afterwards. */
export class StallWatch {
  private inputSeenUpTo = 0;
  private readonly tick: Timeout;

  constructor(clock: Clock, isNeeded: () => boolean) {
    this.tick = new Timeout(clock, (asOf) => {
      this.inputSeenUpTo = asOf;
      if (isNeeded()) this.start(asOf);
    });
  }

  start(now: number): void {
    this.tick.ringBy(now + STALL_MS / 2);
  }

  stop(): void {
    this.tick.clear();
  }

  /** For a reply that is being read now: the present, or after a stall the earliest that it can have come. */
  arrivalTime(sentAt: number, now: number): number {
    const earliest = Math.max(sentAt, this.inputSeenUpTo);
    return now - earliest >= STALL_MS ? earliest : now;
  }
}
