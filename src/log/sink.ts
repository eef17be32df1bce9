import { write } from "node:fs";
import { errorCode } from "../base/errors.ts";

export const MAX_PENDING_LOG_CHARS = 512 * 1024;
const RETRY_MS = 50;

/**
 * Writes to a descriptor off the event loop. A reader that has stopped, or gone, costs log lines and never a Modbus
 * reply: past a bound, new lines are dropped and counted.
 */
export class Sink {
  private pending = "";
  private writing = false;
  private dropped = 0;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly fd: number,
    private readonly onRecovered: (dropped: number) => void,
  ) {}

  write(line: string): void {
    if (this.pending.length > MAX_PENDING_LOG_CHARS) this.dropped++;
    else this.pending += line;
    if (!this.writing) this.next();
  }

  /** Resolves when all is written, or after `patienceMs` if it cannot be. */
  flush(patienceMs: number): Promise<void> {
    if (!this.writing) return Promise.resolve();
    return new Promise((resolve) => {
      this.onIdle = resolve;
      setTimeout(resolve, patienceMs).unref();
    });
  }

  private next(): void {
    const { pending, dropped } = this;
    this.pending = "";
    this.dropped = 0;
    this.writing = pending !== "";
    if (this.writing) this.send(Buffer.from(pending));
    else this.onIdle?.();
    if (dropped > 0) this.onRecovered(dropped);
  }

  private send(bytes: Buffer): void {
    write(this.fd, bytes, (error, written) => {
      if (errorCode(error) === "EAGAIN") setTimeout(() => this.send(bytes), RETRY_MS);
      else if (!error && written < bytes.length) this.send(bytes.subarray(written));
      else this.next();
    });
  }
}
