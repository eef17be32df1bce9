import { dirname } from "node:path";
import { describeError } from "../base/errors.ts";
import type { LastGood } from "./last-good.ts";
import type { Loaded } from "./load.ts";
import type { Input } from "./loader.ts";
import { WatchedFiles } from "./watched-files.ts";

/** Where a running proxy gets its config from. */
export interface ConfigSource {
  /** For messages. */
  readonly name: string;
  readonly initial: Loaded;
  /** Set if `initial` is a saved config, since this one was rejected. */
  readonly rejected?: Loaded | undefined;
  readonly lastGood?: LastGood | undefined;
  /** From now on, hands over each new config, valid or not. */
  watch(onLoaded: (loaded: Loaded) => void): void;
  /** Looks now, as SIGHUP asks. It may call back, once what it found has been handed over. */
  refresh(done?: () => void): void;
  close(): void;
}

/** A config that never changes. */
export function fixedSource(name: string, initial: Loaded): ConfigSource {
  return { name, initial, watch() {}, refresh() {}, close() {} };
}

/** A config that is loaded again when one of its files changes: its own, if it has one, or a certificate's. */
export class FileSource implements ConfigSource {
  initial: Loaded;
  rejected: Loaded | undefined;
  private readonly files: WatchedFiles;
  private onLoaded: ((loaded: Loaded) => void) | undefined;
  /** One load at a time, so that configs apply in order. It is outdated if another was asked for meanwhile. */
  private state: "idle" | "loading" | "outdated" = "idle";
  private readonly waiting: (() => void)[] = [];

  constructor(
    readonly name: string,
    private readonly input: Input,
    readonly lastGood?: LastGood,
  ) {
    this.files = "path" in input ? new WatchedFiles(dirname(input.path), [input.path]) : new WatchedFiles(".");
    this.initial = this.files.load(input);
  }

  /** Saves a config that is valid, or falls back on the saved one. */
  async start(): Promise<void> {
    const { lastGood, initial, input, files } = this;
    if (!lastGood) return;
    if (initial.config && initial.bytes) return lastGood.save(initial.bytes);
    try {
      const bytes = lastGood.read();
      if (!bytes) return;
      const saved = files.load({ ...input, bytes });
      if (!saved.config) throw new Error(saved.errors[0]);
      // Once more, so that the certificates that it names are watched too.
      const again = files.load(input);
      [this.initial, this.rejected] = again.config ? [again, undefined] : [saved, again];
    } catch (error) {
      const why = `and the last good config, ${lastGood.path}, cannot stand in for it: ${describeError(error)}`;
      this.initial = { ...initial, errors: [...initial.errors, why] };
    }
  }

  watch(onLoaded: (loaded: Loaded) => void): void {
    this.onLoaded = onLoaded;
    this.files.watch(() => this.reload());
  }

  refresh(done?: () => void): void {
    if (done) this.waiting.push(done);
    this.files.report();
  }

  close(): void {
    this.onLoaded = undefined;
    this.files.close();
  }

  private reload(): void {
    if (this.state !== "idle") {
      this.state = "outdated";
    } else if (this.lastGood || this.files.isBig(this.input)) {
      this.state = "loading";
      // Outside the promise, a bug ends the process, and does not leave it half reloaded or deaf to changes.
      this.loadAndSave().then(
        (loaded) => setImmediate(() => this.finish(loaded)),
        (bug: unknown) =>
          setImmediate(() => {
            throw bug;
          }),
      );
    } else {
      this.finish(this.files.load(this.input));
    }
  }

  /** Saved before it runs, so that a restart never goes back to an older one. */
  private async loadAndSave(): Promise<Loaded | undefined> {
    const { files, input } = this;
    const loaded = files.isBig(input) ? await files.loadAside(input) : files.load(input);
    if (loaded?.config && loaded.bytes) await this.lastGood?.save(loaded.bytes);
    return loaded;
  }

  private finish(loaded: Loaded | undefined): void {
    const isOutdated = this.state === "outdated";
    this.state = "idle";
    if (loaded) this.onLoaded?.(loaded);
    if (isOutdated) this.refresh();
    else for (const done of this.waiting.splice(0)) done();
  }
}
