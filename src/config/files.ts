// The files that a config names.
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { describeError } from "../base/errors.ts";
import { Unreadable } from "./problems.ts";
import { decodeText, readBounded } from "./text.ts";

export interface Files {
  /** Throws `Unreadable`. */
  read(path: string): string;
  /** Whether an expired certificate in this text is worth only a warning. */
  forgivesExpiry(text: string): boolean;
  /** Whether a proxy is running, and with some other text than this. */
  isNew(text: string): boolean;
}

/** A relative path starts at `folder`. */
export function filesIn(folder: string, forgivesExpiry = false): Files {
  return { read: (path) => readText(resolve(folder, path)), forgivesExpiry: () => forgivesExpiry, isNew: () => false };
}

function readText(path: string): string {
  try {
    // Opening a pipe would block.
    if (!statSync(path).isFile()) throw new Error("it is not a file");
  } catch (error) {
    throw new Unreadable(`cannot read the file: ${describeError(error)}`);
  }
  const bytes = readBounded(path);
  if (bytes[0] === 0x30 && (bytes[1] ?? 0) > 0x80) throw new Unreadable("it is DER; convert it to PEM with openssl");
  return decodeText(bytes);
}

export function stampOf(path: string): string {
  try {
    const stat = statSync(path);
    return stat.isFile() ? `${stat.dev} ${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.ctimeMs}` : "no file";
  } catch {
    return "no file";
  }
}

/** What a load needs to know of the proxy that it is for. */
export interface Surroundings {
  readonly folder: string;
  readonly ownPaths: readonly string[];
  readonly textsInForce: ReadonlySet<string> | undefined;
}

export interface Reading<Result> {
  readonly loaded: Result;
  /** Each path, with its stamp from just before it was read. */
  readonly stamps: Map<string, string>;
  readonly texts: ReadonlySet<string>;
}

/** Runs a load, and notes the files that it reads. */
export function withFiles<Result>(
  { folder, ownPaths, textsInForce }: Surroundings,
  load: (files: Files) => Result,
): Reading<Result> {
  const stamps = new Map(ownPaths.map((path) => [path, stampOf(path)]));
  const texts = new Set<string>();
  const loaded = load({
    read: (written) => {
      const path = resolve(folder, written);
      stamps.set(path, stampOf(path));
      const text = readText(path);
      texts.add(text);
      return text;
    },
    // A certificate that runs out must not keep the other PLCs from starting, nor their settings from changing.
    forgivesExpiry: (text) => textsInForce?.has(text) ?? true,
    isNew: (text) => textsInForce?.has(text) === false,
  });
  return { loaded, stamps, texts };
}
