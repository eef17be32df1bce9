// Running under systemd: sd_notify(3)'s datagrams, and whether the output goes to the journal.
import { fstatSync } from "node:fs";
import { loadLibc } from "../base/libc.ts";

const AF_UNIX = 1;
const SOCK_DGRAM_NONBLOCK_CLOEXEC = 2 | 0o4000 | 0o2000000;
/** systemd drops a datagram of more than 4,096 bytes, and a character takes up to three. */
const MAX_STATUS_CHARS = 1000;

/** JOURNAL_STREAM is inherited by programs whose output goes elsewhere, so it names the stream that it means. */
export function isJournal(fd: number): boolean {
  const stream = process.env.JOURNAL_STREAM;
  if (!stream) return false;
  const { dev, ino } = fstatSync(fd, { bigint: true });
  return stream === `${dev}:${ino}`;
}

/** Bun has no Unix datagram socket. This one is opened once, so a proxy that is out of descriptors can still send. */
function openSocket(path: string): (message: string) => void {
  const calls = {
    socket: { args: ["i32", "i32", "i32"], returns: "i32" },
    sendto: { args: ["i32", "ptr", "u64", "i32", "ptr", "u32"], returns: "i64" },
  };
  const { socket, sendto } = loadLibc<Record<keyof typeof calls, (...args: unknown[]) => number>>(
    calls,
    "telling systemd that the proxy is ready",
  );
  const fd = socket(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
  if (fd < 0) throw new Error("cannot open a socket to systemd");
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path.replace(/^@/, "\0"))]);
  return (message) => {
    const bytes = Buffer.from(message);
    sendto(fd, bytes, bytes.length, 0, address, address.length);
  };
}

export class Notifier {
  private readonly send: (message: string) => void;

  /** Undefined unless systemd is listening, since `bun:ffi` costs memory. */
  static open(): Notifier | undefined {
    const path = process.env.NOTIFY_SOCKET;
    return path && process.platform === "linux" ? new Notifier(path) : undefined;
  }

  private constructor(path: string) {
    this.send = openSocket(path);
  }

  /** From now on the watchdog is fed from the event loop, which is what serves requests. */
  ready(): void {
    this.send("READY=1");
    const limitMs = Number(process.env.WATCHDOG_USEC) / 1000;
    if (limitMs > 0) setInterval(() => this.send("WATCHDOG=1"), Math.min(limitMs / 4, 60_000)).unref();
  }

  /** The line that `systemctl status` shows. */
  status(text: string): void {
    this.send(`STATUS=${text.slice(0, MAX_STATUS_CHARS).replace(/\p{Cc}/gu, " ")}`);
  }

  stopping(): void {
    this.send("STOPPING=1");
  }
}
