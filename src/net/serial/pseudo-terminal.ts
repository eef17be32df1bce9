import { closeSync, lstatSync, openSync, readlinkSync, rmSync, statSync, symlinkSync } from "node:fs";
import { describeError } from "../../base/errors.ts";
import type { SerialSettings } from "../../base/serial.ts";
import { OPEN_FLAGS, openPort } from "./port.ts";
import { configure, otherEndOf } from "./terminal.ts";
import { TerminalSocket } from "./terminal-socket.ts";

/** Whether nothing is there, or only the link that a killed simulator left. */
function isFreePath(path: string): boolean {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats?.isSymbolicLink()) return !stats;
  return readlinkSync(path).startsWith("/dev/pts/") && !statSync(path, { throwIfNoEntry: false });
}

/** Makes a port that another program can open at a free `path`, and returns the end that a device would have. */
function createPseudoTerminal(serial: SerialSettings): TerminalSocket {
  rmSync(serial.path, { force: true });
  const fd = openSync("/dev/ptmx", OPEN_FLAGS);
  const port = otherEndOf(fd);
  // While nobody holds the port, this end reads as lost.
  const keeper = openSync(port, OPEN_FLAGS);
  configure(keeper, serial);
  symlinkSync(port, serial.path);
  return new TerminalSocket(fd, () => {
    // The link goes first, since the next pseudo-terminal, which may be anyone's, takes this one's number.
    rmSync(serial.path, { force: true });
    closeSync(keeper);
    closeSync(fd);
  });
}

/** For a stand-in device: the port at `path`, or the far end of a new virtual one if there is none. */
export async function openDeviceEnd(serial: SerialSettings): Promise<{ socket: TerminalSocket; isVirtual: boolean }> {
  try {
    // A mistyped port must not become a link under /dev.
    const isVirtual = process.platform === "linux" && !/^\/dev\/(?!shm\/)/.test(serial.path) && isFreePath(serial.path);
    return { socket: isVirtual ? createPseudoTerminal(serial) : await openPort(serial), isVirtual };
  } catch (error) {
    throw new Error(`cannot open ${serial.path}: ${describeError(error)}`);
  }
}
