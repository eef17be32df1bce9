import { parseUrl } from "../base/address.ts";
import { describeError, UsageError, withoutUrl } from "../base/errors.ts";

export interface RevisionId {
  /** Only ever rises: a rollback is a new revision with old content. */
  readonly revision: number;
  /** Of the config. A database restored from backup may give a number out again. */
  readonly digest?: string | undefined;
}

/** One stored config. */
export interface Revision extends RevisionId {
  readonly config: unknown;
}

export function sameRevision(a: RevisionId, b: RevisionId | undefined): boolean {
  return a.revision === b?.revision && a.digest === b.digest;
}

export function isRevision(value: unknown): value is Revision {
  if (typeof value !== "object" || value === null || !("config" in value) || !("revision" in value)) return false;
  return Number.isSafeInteger(value.revision);
}

export interface StoreUrls {
  readonly database: URL;
  readonly redis: URL | undefined;
}

/** Never echoes what it was given, which may hold a password. */
function storeUrl(option: string, text: string, schemes: RegExp, example: string): URL {
  const url = parseUrl(text);
  if (url && schemes.test(url.protocol)) return url;
  throw new UsageError(`--${option} must be a URL such as ${example}, with any special characters percent-encoded`);
}

export function storeUrls(options: { database?: string; redis?: string }): StoreUrls {
  const database = options.database ?? process.env.MBPROXY_DATABASE_URL;
  const redis = options.redis ?? process.env.MBPROXY_REDIS_URL;
  if (!database) throw new UsageError("fleet mode needs --database URL, or MBPROXY_DATABASE_URL");
  return {
    database: storeUrl("database", database, /^postgres(ql)?:$/, "postgres://user:password@host/database"),
    redis: redis ? storeUrl("redis", redis, /^rediss?:$/, "redis://:password@host") : undefined,
  };
}

/** A store that fails or stalls, named, and with no URL in whatever its client says. */
export async function guarded<T>(store: string, url: URL, deadlineMs: number, work: () => Promise<T>): Promise<T> {
  let timer: Timer | undefined;
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`no answer within ${deadlineMs} ms`)), deadlineMs);
  });
  try {
    return await Promise.race([work(), deadline]);
  } catch (error) {
    throw new Error(`${store} at ${url.host}: ${withoutUrl(describeError(error))}`);
  } finally {
    clearTimeout(timer);
  }
}
