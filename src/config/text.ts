import { closeSync, openSync, readSync } from "node:fs";
import { describeError } from "../base/errors.ts";
import { Unreadable, type Warn } from "./problems.ts";
import { MAX_FILE_BYTES } from "./tree.ts";

/** Reads no more than one byte past the limit, whatever the path turns out to be. */
export function readBounded(path: string): Uint8Array {
  const buffer = Buffer.allocUnsafe(MAX_FILE_BYTES + 1);
  let length = 0;
  try {
    const fd = openSync(path, "r");
    try {
      for (let count = 1; count > 0 && length < buffer.length; length += count) {
        count = readSync(fd, buffer, length, buffer.length - length, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw new Unreadable(`cannot read the file: ${describeError(error)}`);
  }
  return buffer.subarray(0, length);
}

/** A config begins with an ASCII character, so without a byte-order mark a zero byte gives UTF-16 away. */
function encodingOf([first, second]: Uint8Array): "utf-16le" | "utf-16be" | "utf-8" {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Line by line, so that one line pasted from an older editor does not garble the UTF-8 of the rest. */
function decodeLine(latin1: string, index: number, warn: Warn): string {
  const bytes = Buffer.from(latin1, "latin1");
  const text = bytes.toString("utf8");
  if (!text.includes("\uFFFD")) return text;
  if (/[^\p{ASCII}\uFFFD]/u.test(text)) {
    throw new Unreadable("this line mixes UTF-8 with another encoding; save the file as UTF-8", `line ${index + 1}`);
  }
  warn(
    "is not UTF-8, and was read as Windows-1252; if its letters look wrong, save the file as UTF-8",
    `line ${index + 1}`,
  );
  return new TextDecoder("windows-1252").decode(bytes);
}

/** The text of a file as any editor saved it, with `\n` line ends. What is not valid UTF-8 is Windows-1252. */
export function decodeText(bytes: Uint8Array, warn: Warn = () => {}): string {
  if (bytes.length > MAX_FILE_BYTES) throw new Unreadable("the file is too large: the limit is 1 MiB");
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding as Bun.Encoding, { fatal: true }).decode(bytes);
  } catch {
    if (encoding !== "utf-8") throw new Unreadable("the file starts as UTF-16 but is damaged; save it as UTF-8");
    text = Buffer.from(bytes)
      .toString("latin1")
      .split("\n")
      .map((line, i) => decodeLine(line, i, warn))
      .join("\n");
  }
  if (text.includes("\0")) throw new Unreadable("the file is binary or UTF-32; save it as UTF-8 text");
  return text
    .replace(/^\uFEFF+/, "")
    .replace(/\r+\n?/g, (run) => (run.endsWith("\n") ? "\n" : "\n".repeat(run.length)));
}
