import { closeSync, openSync, readdirSync, readFileSync } from "node:fs";
import { devNull } from "node:os";
import { errorCode } from "../base/errors.ts";
import type { Log } from "../base/events.ts";

const WATCH_INTERVAL_MS = 2000;
export const MAX_STATUS_CONNECTIONS = 128;
/** Under a low open-file limit, the status port gets this share of it at most. */
const STATUS_SHARE = 1 / 8;
/** For the config and the process that loads it, the audit, the state folder, lookups, and the runtime's threads. */
const FOR_FILES = 16;
/** What ports and devices leave however many they need, so that the config file that would mend things can be read. */
const SPARE = 4;

/** Throws the system's own error unless `count` more descriptors can be opened. */
function tryOpening(count: number): void {
  const opened: number[] = [];
  try {
    while (opened.length < count) opened.push(openSync(devNull, "r"));
  } catch (error) {
    if (["EMFILE", "ENFILE"].includes(errorCode(error))) throw error;
  } finally {
    for (const fd of opened) closeSync(fd);
  }
}

/** The open-file limit, or infinity where the system does not tell it. */
function descriptorLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1"))?.[1] ?? Infinity);
  } catch {
    return Infinity;
  }
}

export function maxStatusConnections(): number {
  return Math.min(MAX_STATUS_CONNECTIONS, Math.ceil(descriptorLimit() * STATUS_SHARE));
}

/** How many are left for ports, devices and clients. Asked before any of those is open. */
export function descriptorsForModbus(): number {
  const limit = descriptorLimit();
  return limit === Infinity ? limit : limit - readdirSync("/proc/self/fd").length - maxStatusConnections() - FOR_FILES;
}

/** Throws unless there are so many to take, and a few to keep spare. */
export function requireDescriptor(count = 1): void {
  tryOpening(count + SPARE);
}

export function hasSpareDescriptor(log: Log | undefined): boolean {
  try {
    tryOpening(1);
    return true;
  } catch {
    log?.emit("process.descriptors_exhausted", "out of file descriptors (EMFILE); raise the open-file limit");
    return false;
  }
}

/** At the limit Bun stops accepting without a word. */
export function watchDescriptors(log: Log): void {
  setInterval(() => hasSpareDescriptor(log), WATCH_INTERVAL_MS).unref();
}
