// Appending whole lines to a file that rotates by size. All of it runs off the event loop.
import { constants } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import type { AuditSettings } from "../config/resolve.ts";

/** FILE, and FILE.1 to FILE.4, which is the oldest. */
export const AUDIT_FILES = 5;
const NEWLINE = 10;
/** Not blocking, since a pipe that nobody reads would hold a thread for good. */
const FLAGS = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | (constants.O_NONBLOCK ?? 0);
/** It holds register values. */
const MODE = 0o600;

/** Loaded only where a config needs it. */
const files = (): typeof import("node:fs/promises") => require("node:fs/promises");

export interface Appended {
  /** How many of the bytes are in the file. They are whole lines. */
  readonly length: number;
  readonly error?: unknown;
}

/** The file itself moves first, and older ones only up to the first gap, so a rotation that keeps failing costs none of them. */
async function rotate(file: string): Promise<void> {
  const { realpath, rename, stat } = files();
  const path = await realpath(file);
  const exists = (n: number): Promise<boolean> => stat(`${path}.${n}`).then(Boolean, () => false);
  if (!(await exists(0))) await rename(path, `${path}.0`);
  let gap = 1;
  while (gap < AUDIT_FILES - 1 && (await exists(gap))) gap++;
  for (let n = gap; n > 0; n--) await rename(`${path}.${n - 1}`, `${path}.${n}`);
}

/** A power cut may have torn the last line. A file that may only be written is taken to be whole. */
async function endsMidLine(file: string, size: number): Promise<boolean> {
  const last = await Bun.file(file)
    .slice(size - 1, size)
    .bytes()
    .catch(() => undefined);
  return (last?.[0] ?? NEWLINE) !== NEWLINE;
}

/** The length of the whole lines among the first `limit` bytes. */
function wholeLines(bytes: Buffer, limit: number): number {
  return limit > 0 ? bytes.lastIndexOf(NEWLINE, limit - 1) + 1 : 0;
}

/** A full disk may take part of a line, which is then cut off again. `size` is the file's before. */
async function write(handle: FileHandle, bytes: Buffer, size: number): Promise<Appended> {
  let written = 0;
  try {
    while (written < bytes.length) written += (await handle.write(bytes.subarray(written))).bytesWritten;
    return { length: written };
  } catch (error) {
    const length = wholeLines(bytes, written);
    if (length < written) await handle.truncate(size + length).catch(() => {});
    return { length, error };
  }
}

/** The file is opened each time, so that one that was moved or deleted is made anew. */
export async function append({ file, maxBytes }: AuditSettings, lines: Buffer): Promise<Appended> {
  let length = 0;
  try {
    for (;;) {
      const handle = await files().open(file, FLAGS, MODE);
      try {
        const stats = await handle.stat();
        const rest = lines.subarray(length);
        let { size } = stats;
        if (stats.isFile() && size > 0 && (await endsMidLine(file, size)))
          size += (await handle.write("\n")).bytesWritten;
        const room = stats.isFile() ? Math.floor(maxBytes / AUDIT_FILES) - size : rest.length;
        const part = await write(handle, rest.subarray(0, wholeLines(rest, room)), size);
        length += part.length;
        if (part.error || length === lines.length) return { length, error: part.error };
      } finally {
        await handle.close();
      }
      await rotate(file);
    }
  } catch (error) {
    return { length, error };
  }
}
