import { describeError } from "../base/errors.ts";
import { Database } from "./database.ts";
import { SharedCache } from "./shared-cache.ts";
import type { StoreUrls } from "./stores.ts";

/** Longer than a gateway's, since a push may queue behind others. */
export const OPERATOR_DEADLINE_MS = 15_000;

export interface Published {
  readonly revision: number;
  /** What failed after the commit. The revision stands, and the gateway's next sync finds it. */
  readonly warnings: readonly string[];
}

/** Commits, then invalidates Redis, then notifies: whoever hears a notice can only find the new revision. */
export async function publish(urls: StoreUrls, gateway: string, config: unknown, note: string): Promise<Published> {
  const database = new Database(urls.database, OPERATOR_DEADLINE_MS);
  const revision = await database.push(gateway, config, note);
  const warnings: string[] = [];
  const warn = (error: unknown): void => void warnings.push(describeError(error));
  const shared = urls.redis && new SharedCache(urls.redis, urls.database, gateway);
  await shared?.invalidateAndNotify().catch(warn);
  shared?.close();
  await database.notify(gateway).catch(warn);
  return { revision, warnings };
}
