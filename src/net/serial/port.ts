// Opens serial ports. Nothing loads this until one is named.
import { close, constants, open, statSync } from "node:fs";
import { promisify } from "node:util";
import { describeError } from "../../base/errors.ts";
import type { CancelAttempt, DialHandler } from "../../base/io.ts";
import type { SerialSettings } from "../../base/serial.ts";
import { requireDescriptor } from "../descriptors.ts";
import { describeOpenError, describeRefusal, IN_USE, NOT_A_PORT } from "./problems.ts";
import { configure, discardBuffers, isTerminal, lock, unlock } from "./terminal.ts";
import { TerminalSocket } from "./terminal-socket.ts";

/** It must not become our controlling terminal, or its loss would be a SIGHUP. */
export const OPEN_FLAGS = constants.O_RDWR | constants.O_NOCTTY | constants.O_NONBLOCK;

/** The path under which this process holds each device, by its number. */
const held = new Map<number, string>();
const alreadyOpen = (device: number): string =>
  `this proxy has it open as ${held.get(device)}; give every entry on one port the same path`;

/** Off the event loop, here and on closing, since a USB adapter may take a quarter of a second over either. */
async function openDevice(path: string): Promise<{ fd: number; device: number }> {
  let problem: string;
  try {
    requireDescriptor();
    const stats = statSync(path);
    if (!stats.isCharacterDevice()) problem = NOT_A_PORT;
    else if (held.has(stats.rdev)) problem = alreadyOpen(stats.rdev);
    else return { fd: await promisify(open)(path, OPEN_FLAGS), device: stats.rdev };
  } catch (error) {
    problem = describeOpenError(error, path);
  }
  throw new Error(problem);
}

/** Fails with what is wrong, and its cure. If it is no longer wanted by then, it takes no lock. */
export async function openPort(serial: SerialSettings, signal?: AbortSignal): Promise<TerminalSocket> {
  if (process.platform !== "linux") {
    throw new Error('serial ports work only on Linux; elsewhere, use a serial server and protocol "rtu-over-tcp"');
  }
  const { fd, device } = await openDevice(serial.path);
  let isLocked = false;
  const release = (): void => {
    if (isLocked) {
      // Closing waits for unsent bytes, and the stream's copy of the descriptor would keep the lock for a while.
      discardBuffers(fd);
      unlock(fd);
      held.delete(device);
    }
    close(fd, () => {});
  };
  try {
    signal?.throwIfAborted();
    if (!isTerminal(fd)) throw new Error(NOT_A_PORT);
    isLocked = lock(fd, device);
    if (!isLocked) throw new Error(held.has(device) ? alreadyOpen(device) : IN_USE);
    held.set(device, serial.path);
    const refused = configure(fd, serial);
    if (refused) throw new Error(describeRefusal(refused, serial));
    discardBuffers(fd);
    return new TerminalSocket(fd, release);
  } catch (error) {
    release();
    throw error;
  }
}

export function dialPort(serial: SerialSettings, handler: DialHandler): CancelAttempt {
  const attempt = new AbortController();
  const { signal } = attempt;
  // Out of the promise, so that what the handler throws is an uncaught exception.
  const ifWanted = (action: () => void, otherwise?: () => void): void =>
    queueMicrotask(() => (signal.aborted ? otherwise?.() : action()));
  openPort(serial, signal).then(
    (socket) =>
      ifWanted(
        () => socket.start(handler.onOpen(socket)),
        () => socket.end(),
      ),
    (error: unknown) => ifWanted(() => handler.onFail(describeError(error))),
  );
  return () => void attempt.abort();
}
