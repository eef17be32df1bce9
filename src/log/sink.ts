import { fstatSync, write } from "node:fs";
import { NO_BYTES } from "../base/bytes.ts";
import { errorCode } from "../base/errors.ts";

export const MAX_PENDING_LOG_CHARS = 512 * 1024;
const RETRY_MS = 50;
const NEWLINE = 10;

/**
 * Writes to a descriptor off the event loop. A reader that has stopped or gone, or a full disk, costs log lines and never a Modbus
 * reply: past a bound, new lines are dropped and counted.
 */
export class Sink {
  private pending = "";
  private writing = false;
  private dropped = 0;
  private isFailing = false;
  private isMidLine = false;
  private torn: { readonly rest: Buffer; readonly fileSize: number } | undefined;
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
    const { pending } = this;
    this.pending = "";
    this.writing = pending !== "" || this.torn !== undefined;
    if (this.writing) this.send(Buffer.concat([this.restOfTornLine(), Buffer.from(pending)]));
    else this.onIdle?.();
    const { dropped } = this;
    if (dropped === 0 || this.isFailing) return;
    this.dropped = 0;
    this.onRecovered(dropped);
  }

  private send(bytes: Buffer): void {
    write(this.fd, bytes, (error, written) => {
      if (errorCode(error) === "EAGAIN") setTimeout(() => this.send(bytes), RETRY_MS);
      else if (error) this.lose(bytes);
      else this.onWritten(bytes, written);
    });
  }

  private onWritten(bytes: Buffer, count: number): void {
    if (count > 0) this.isMidLine = bytes[count - 1] !== NEWLINE;
    this.isFailing = count < bytes.length;
    if (count < bytes.length) this.send(bytes.subarray(count));
    else this.next();
  }

  /** A line that is half written is finished once there is room again. The rest are dropped, until the next one is tried. */
  private lose(bytes: Buffer): void {
    const end = this.isMidLine ? bytes.indexOf(NEWLINE) + 1 : 0;
    if (end > 0) this.torn = { rest: bytes.subarray(0, end), fileSize: fstatSync(this.fd).size };
    this.dropped += (bytes.toString("latin1", end) + this.pending).split("\n").length - 1;
    this.pending = "";
    this.isFailing = true;
    this.writing = false;
    this.onIdle?.();
  }

  /** Not if the file has been emptied meanwhile, to make that room. */
  private restOfTornLine(): Uint8Array {
    const { torn } = this;
    this.torn = undefined;
    if (!torn || fstatSync(this.fd).size >= torn.fileSize) return torn?.rest ?? NO_BYTES;
    this.isMidLine = false;
    this.dropped++;
    return NO_BYTES;
  }
}
