import { type Clock, Timeout } from "../base/clock.ts";
import type { ClientRequest } from "../plc/client-request.ts";

/** How much is read ahead to find where the client's stream stood. Past this, writes fail until it has been worked off. */
export const MAX_BACKLOG_BYTES = 65_536;

/**
 * After a write has failed, tells which later writes of that connection to the same unit must fail too: all that the
 * client sent before it could know. A recipe's last step must not land without its data.
 */
export class FailedWrites {
  /** For each unit, writes that start before this byte of the stream fail. */
  private failsBefore: Map<number, number> | undefined;
  /** For each unit, the latest failed write, while that byte is not yet known. */
  private unplaced: ClientRequest[] = [];
  /** Set once the socket has been resumed, until what the kernel held meanwhile has been read. */
  private backlog: Timeout | undefined;
  private hasBacklog = false;
  private cancelWait: (() => void) | undefined;
  private hasWaited = false;

  constructor(
    private readonly clock: Clock,
    private readonly onBacklogRead: () => void,
  ) {}

  /** How many bytes the session should hold untaken before it pauses its socket. */
  get readAheadBytes(): number {
    return this.unplaced.length > 0 ? MAX_BACKLOG_BYTES : 0;
  }

  add(request: ClientRequest): void {
    const { unit } = request.frame;
    this.failsBefore = (this.failsBefore ?? new Map()).set(unit, Infinity);
    this.unplaced = [...this.unplaced.filter(({ frame }) => frame.unit !== unit), request];
  }

  fails(unit: number, startsAt: number): boolean {
    return startsAt < (this.failsBefore?.get(unit) ?? 0);
  }

  /**
   * Has a failure's own reply wait until the socket has been read, and returns whether it must. After a stall or a
   * pause the kernel may hold later writes, and once the reply is out they cannot be told from a retry.
   */
  waitForInput(next: ClientRequest): boolean {
    if (!next.write || this.hasWaited || !this.unplaced.includes(next)) return false;
    this.cancelWait ??= this.clock.afterInput(() => {
      this.cancelWait = undefined;
      this.hasWaited = true;
      this.onBacklogRead();
      this.hasWaited = false;
    });
    return true;
  }

  /** Called with the session's state whenever that may have changed. */
  update(open: readonly ClientRequest[], isPaused: boolean, receivedBytes: number): void {
    if (this.unplaced.length === 0) return;
    if (isPaused) {
      this.hasBacklog = true;
      this.backlog?.clear();
      this.backlog = undefined;
    } else if (this.hasBacklog && !this.backlog) {
      this.backlog = new Timeout(this.clock, () => {
        this.hasBacklog = false;
        this.onBacklogRead();
      });
      this.backlog.ringIn(0);
    } else if (!this.hasBacklog) {
      for (const request of this.unplaced)
        if (!open.includes(request)) this.failsBefore?.set(request.frame.unit, receivedBytes);
      this.unplaced = this.unplaced.filter((request) => open.includes(request));
    }
  }

  stop(): void {
    this.backlog?.clear();
    this.cancelWait?.();
  }
}
