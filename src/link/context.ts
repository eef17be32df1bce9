import type { Counters } from "../base/counters.ts";
import type { Log } from "../base/events.ts";
import type { Environment } from "../base/io.ts";
import type { LinkSettings } from "../base/line-settings.ts";

/** What every part of one link shares. Parts read `settings` afresh each time, so a reload reaches them all. */
export interface LinkContext extends Environment {
  readonly settings: LinkSettings;
  readonly counters: Counters;
  readonly log: Log;
}
