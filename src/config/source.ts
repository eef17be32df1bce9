import { statSync } from "node:fs";
import type { Variables } from "./environment.ts";
import { type Loaded, loadFile } from "./load.ts";

/** Where a running proxy gets its config from. */
export interface ConfigSource {
  /** For messages. */
  readonly name: string;
  readonly initial: Loaded;
  /** From now on, hands over each new config, valid or not. */
  watch(onLoaded: (loaded: Loaded) => void): void;
  /** Looks now, as SIGHUP asks. */
  refresh(): void;
  close(): void;
}

/** A config that never changes. */
export function fixedSource(name: string, initial: Loaded): ConfigSource {
  return { name, initial, watch() {}, refresh() {}, close() {} };
}

export const DEBOUNCE_MS = 250;

/**
 * Polls, since one `stat` sees every way of replacing a file (in place, by rename, by a swapped symlink or folder) and
 * change notices miss some. A change counts once the file has stood still for a whole interval.
 */
export class FileSource implements ConfigSource {
  readonly initial: Loaded;
  private loadedStamp: string;
  private timer: Timer | undefined;
  private onLoaded: ((loaded: Loaded) => void) | undefined;

  constructor(
    readonly name: string,
    private readonly variables: Variables,
  ) {
    this.loadedStamp = this.stamp();
    this.initial = loadFile(name, variables);
  }

  watch(onLoaded: (loaded: Loaded) => void): void {
    this.onLoaded = onLoaded;
    let previous = this.loadedStamp;
    this.timer = setInterval(() => {
      const stamp = this.stamp();
      if (stamp !== this.loadedStamp && stamp === previous) this.refresh();
      previous = stamp;
    }, DEBOUNCE_MS);
  }

  refresh(): void {
    this.loadedStamp = this.stamp();
    this.onLoaded?.(loadFile(this.name, this.variables));
  }

  close(): void {
    clearInterval(this.timer);
    this.onLoaded = undefined;
  }

  private stamp(): string {
    try {
      const stat = statSync(this.name);
      return stat.isFile() ? `${stat.dev} ${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.ctimeMs}` : "no file";
    } catch {
      return "no file";
    }
  }
}
