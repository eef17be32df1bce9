import type { Clock } from "../base/clock.ts";
import { type Counters, newCounters } from "../base/counters.ts";
import type { Log } from "../base/events.ts";
import type { Environment, Network } from "../base/io.ts";
import type { LinkContext } from "../link/context.ts";
import type { EntrySettings, LineEntry } from "./entry.ts";

/** The entries that use one line, and what its parts share. Its counters and log lines show under every entry. */
export class LineContext implements LinkContext {
  readonly counters: Counters = newCounters();
  readonly clock: Clock;
  readonly network: Network;
  readonly log: Log;
  readonly random: () => number;

  /** In the order of the config. Once the line has started there is always one: a closing line keeps its last. */
  entries: readonly LineEntry[] = [];
  /** The first entry's. */
  settings!: EntrySettings;

  constructor(environment: Environment) {
    this.clock = environment.clock;
    this.network = environment.network;
    this.random = () => environment.random();
    this.log = {
      get debugging(): boolean {
        return environment.log.debugging;
      },
      emit: (event, message, fields) => {
        for (const { log } of this.entries) log.emit(event, message, fields);
      },
    };
  }

  get firstEntry(): LineEntry {
    return this.entries[0] as LineEntry;
  }

  setEntries(entries: readonly LineEntry[]): void {
    this.entries = entries;
    this.settings = this.firstEntry.settings;
  }
}
