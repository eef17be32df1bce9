import { statSync } from "node:fs";
import { type Reading, type Surroundings, stampOf } from "./files.ts";
import type { Loaded } from "./load.ts";
import { type Input, loadHere, loadInChild } from "./loader.ts";
import { TRIED_AGAIN } from "./problems.ts";

export const DEBOUNCE_MS = 250;
const RETRY_MS = { first: 1000, last: 60_000 };
/** A config within both of these loads too quickly to be worth a process. */
const SMALL = { bytes: 4096, tags: 1000 };

function sizeOf(input: Input): number {
  try {
    return "path" in input ? statSync(input.path).size : JSON.stringify(input.value).length;
  } catch {
    return 0;
  }
}

/**
 * The files of the config in force, and of any that was rejected since. It polls, since one `stat` sees every way of
 * replacing a file (in place, by rename, by a swapped symlink or folder) and change notices miss some. A change counts
 * once all the files have stood still for a whole interval.
 */
export class WatchedFiles {
  /** Each path, with its stamp from just before it was read. */
  private stamps = new Map<string, string>();
  private textsInForce: ReadonlySet<string> | undefined;
  private tagsInForce = 0;
  private readonly closing = new AbortController();
  private onChange: (() => void) | undefined;
  private timer: Timer | undefined;
  private retry: Timer | undefined;
  private retryMs = 0;

  constructor(
    private readonly folder: string,
    private readonly ownPaths: readonly string[] = [],
  ) {}

  load(input: Input): Loaded {
    return this.note(loadHere(input, this.surroundings));
  }

  /** `count`, `defaults` and aliases make much of a small file, which the config in force is the best guide to. */
  isBig(input: Input): boolean {
    return this.tagsInForce > SMALL.tags || sizeOf(input) > SMALL.bytes;
  }

  /** Loads in a child process, or here if that fails. Undefined once closed. */
  async loadAside(input: Input): Promise<Loaded | undefined> {
    const { signal } = this.closing;
    const reading = await loadInChild(input, this.surroundings, signal);
    if (signal.aborted) return undefined;
    return reading ? this.note(reading) : this.load(input);
  }

  watch(onChange: () => void): void {
    this.onChange = onChange;
    this.poll();
  }

  /** Takes the files as they are now for seen, and reports a change. */
  report(): void {
    for (const path of this.stamps.keys()) this.stamps.set(path, stampOf(path));
    this.onChange?.();
  }

  close(): void {
    clearInterval(this.timer);
    this.onChange = undefined;
    this.closing.abort();
  }

  private get surroundings(): Surroundings {
    return { folder: this.folder, ownPaths: this.ownPaths, textsInForce: this.textsInForce };
  }

  private note({ loaded, stamps, texts }: Reading<Loaded>): Loaded {
    this.stamps = loaded.config ? stamps : new Map([...stamps, ...this.stamps]);
    if (loaded.config) {
      const { plcs } = loaded.config;
      this.textsInForce = texts;
      this.tagsInForce = plcs.reduce(
        (sum, { tags }) => sum + tags.own.tags.length,
        plcs[0]?.tags.shared.tags.length ?? 0,
      );
    }
    // Neither a lack of descriptors nor a date is mended by a change to a file.
    const mayPass = loaded.errors.some((error) => /\(E[MN]FILE\)/.test(error) || error.includes(TRIED_AGAIN));
    clearTimeout(this.retry);
    this.retryMs = mayPass ? Math.min(RETRY_MS.last, 2 * this.retryMs || RETRY_MS.first) : 0;
    if (mayPass) this.retry = setTimeout(() => this.report(), this.retryMs).unref();
    this.poll();
    return loaded;
  }

  private poll(): void {
    if (this.timer || !this.onChange || this.stamps.size === 0) return;
    let previous = "";
    this.timer = setInterval(() => {
      const current = [...this.stamps.keys()].map(stampOf).join();
      if (current === previous && current !== [...this.stamps.values()].join()) this.report();
      previous = current;
    }, DEBOUNCE_MS);
  }
}
