// Linux's calls on a terminal device. The numbers are those of asm-generic, which x64 and arm64 share.
import { loadLibc } from "../../base/libc.ts";
import type { SerialSettings } from "../../base/serial.ts";

const REQUESTS = {
  TCGETS: 0x5401,
  TCSETS: 0x5402,
  TCFLSH: 0x540b,
  TIOCEXCL: 0x540c,
  TIOCNXCL: 0x540d,
  TIOCGRS485: 0x542e,
  TIOCSRS485: 0x542f,
  TCGETS2: 0x802c542a,
  TCSETS2: 0x402c542b,
  TIOCGPTN: 0x80045430,
  TIOCSPTLCK: 0x40045431,
};
const TCIOFLUSH = 2;
const PTY_MAJORS = { first: 136, last: 143 };
const [LOCK_EX, LOCK_NB, LOCK_UN] = [2, 4, 8];

/** `struct termios2` as 32-bit words. `struct termios` is the same without the speeds. */
const TERMIOS = { iflag: 0, oflag: 1, cflag: 2, lflag: 3, ispeed: 9, ospeed: 10, words: 11 };
const [VTIME_BYTE, VMIN_BYTE] = [22, 23];
const [IGNBRK, INPCK] = [0x1, 0x10];
const [CBAUD, BOTHER] = [0x100f, 0x1000];
const [CS7, CS8, CSTOPB, CREAD, PARENB, PARODD, CLOCAL] = [0x20, 0x30, 0x40, 0x80, 0x100, 0x200, 0x800];
const MODE_FLAGS = CS8 | CSTOPB | PARENB | PARODD;
/** The rates whose codes are 1 to 15, and then `BOTHER` plus 1 to 15. */
const LOW_RATES = [50, 75, 110, 134, 150, 200, 300, 600, 1200, 1800, 2400, 4800, 9600, 19_200, 38_400];
const HIGH_RATES = [57_600, 115_200, 230_400, 460_800, 500_000, 576_000, 921_600, 1_000_000];
/** What a UART at the other end still reads. */
const RATE_TOLERANCE = 0.02;

/** `struct serial_rs485`, whose first word is its flags. */
const RS485_WORDS = 8;
const [RS485_ENABLED, RS485_RTS_ON_SEND, RS485_RTS_AFTER_SEND] = [1, 2, 4];

interface Libc {
  ioctl(fd: number, request: number, argument: Uint32Array | number | null): number;
  flock(fd: number, operation: number): number;
}

let loaded: Libc | undefined;

function libc(): Libc {
  const calls = {
    ioctl: { args: ["i32", "u64", "ptr"], returns: "i32" },
    flock: { args: ["i32", "i32"], returns: "i32" },
  };
  loaded ??= loadLibc<Libc>(calls, "a serial port");
  return loaded;
}

function ioctl(fd: number, request: keyof typeof REQUESTS, argument: Uint32Array | number | null = null): boolean {
  return libc().ioctl(fd, REQUESTS[request], argument) === 0;
}

export function isTerminal(fd: number): boolean {
  return ioctl(fd, "TCGETS", new Uint32Array(TERMIOS.words));
}

/**
 * `flock` stops programs that ask for the lock, and exclusive mode stops all others but root's. On a pseudo-terminal that
 * mode would outlive a process that is killed, and keep out the next.
 */
export function lock(fd: number, device: number): boolean {
  if (libc().flock(fd, LOCK_EX | LOCK_NB) !== 0) return false;
  const major = (device >> 8) & 0xfff;
  if (major < PTY_MAJORS.first || major > PTY_MAJORS.last) ioctl(fd, "TIOCEXCL");
  return true;
}

export function unlock(fd: number): void {
  ioctl(fd, "TIOCNXCL");
  libc().flock(fd, LOCK_UN);
}

/** Drops what has been received and not read, and what has been written and not sent. */
export function discardBuffers(fd: number): void {
  ioctl(fd, "TCFLSH", TCIOFLUSH);
}

function codeOfRate(baud: number): number {
  return LOW_RATES.indexOf(baud) + 1 || BOTHER + HIGH_RATES.indexOf(baud) + 1;
}

function flagsOfMode([data, parity, stop]: string): number {
  const parityFlags = parity === "N" ? 0 : PARENB | (parity === "O" ? PARODD : 0);
  return (data === "7" ? CS7 : CS8) | parityFlags | (stop === "2" ? CSTOPB : 0);
}

/**
 * Makes the port raw, with no flow control, and returns the setting that it refuses, if any. A driver takes what it
 * can and reports success, so the settings are read back.
 */
export function configure(fd: number, { baud, mode, rs485 }: SerialSettings): "baud" | "mode" | "rs485" | undefined {
  const rate = codeOfRate(baud);
  // Only a rate with no code needs the newer calls, which some emulators lack.
  const [get, set] = rate === BOTHER ? (["TCGETS2", "TCSETS2"] as const) : (["TCGETS", "TCSETS"] as const);
  const termios = new Uint32Array(TERMIOS.words);
  if (!ioctl(fd, get, termios)) return "baud";
  // A character with bad parity reads as 0, which spoils its frame's check.
  termios[TERMIOS.iflag] = IGNBRK | (mode[1] === "N" ? 0 : INPCK);
  termios[TERMIOS.oflag] = termios[TERMIOS.lflag] = 0;
  termios[TERMIOS.cflag] = rate | flagsOfMode(mode) | CREAD | CLOCAL;
  termios[TERMIOS.ispeed] = termios[TERMIOS.ospeed] = baud;
  // With a minimum of 0, a read with nothing waiting would look like the end of the stream.
  Object.assign(new Uint8Array(termios.buffer), { [VTIME_BYTE]: 0, [VMIN_BYTE]: 1 });
  if (!ioctl(fd, set, termios) || !ioctl(fd, get, termios)) return "baud";
  const [flags, speed] = [termios[TERMIOS.cflag] ?? 0, termios[TERMIOS.ospeed] ?? 0];
  if (rate === BOTHER ? Math.abs(speed / baud - 1) > RATE_TOLERANCE : (flags & CBAUD) !== rate) return "baud";
  if ((flags & MODE_FLAGS) !== flagsOfMode(mode)) return "mode";
  return rs485 && !enableRs485(fd) ? "rs485" : undefined;
}

/** Keeps the polarity and the delays that the board's device tree gives. */
function enableRs485(fd: number): boolean {
  const settings = new Uint32Array(RS485_WORDS);
  if (!ioctl(fd, "TIOCGRS485", settings)) return false;
  const flags = settings[0] ?? 0;
  settings[0] = flags | RS485_ENABLED | (flags & RS485_RTS_AFTER_SEND ? 0 : RS485_RTS_ON_SEND);
  return ioctl(fd, "TIOCSRS485", settings) && (settings[0] & RS485_ENABLED) !== 0;
}

/** Given a descriptor of `/dev/ptmx`, frees the other end of its pseudo-terminal and returns that end's path. */
export function otherEndOf(fd: number): string {
  const number = new Uint32Array(1);
  if (!ioctl(fd, "TIOCSPTLCK", number) || !ioctl(fd, "TIOCGPTN", number)) throw new Error("no pseudo-terminal");
  return `/dev/pts/${number[0]}`;
}
