import { describeError, UsageError } from "../base/errors.ts";

/** One stored config. Numbers only ever rise: a rollback is a new revision with old content. */
export interface Revision {
  readonly revision: number;
  readonly config: unknown;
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
function parseUrl(option: string, text: string, schemes: RegExp, example: string): URL {
  const url = URL.parse(text);
  if (url && schemes.test(url.protocol)) return url;
  throw new UsageError(`--${option} must be a URL such as ${example}, with any special characters percent-encoded`);
}

export function storeUrls(options: { database?: string; redis?: string }): StoreUrls {
  const database = options.database ?? process.env.MBPROXY_DATABASE_URL;
  const redis = options.redis ?? process.env.MBPROXY_REDIS_URL;
  if (!database) throw new UsageError("fleet mode needs --database URL, or MBPROXY_DATABASE_URL");
  return {
    database: parseUrl("database", database, /^postgres(ql)?:$/, "postgres://user:password@host/database"),
    redis: redis ? parseUrl("redis", redis, /^rediss?:$/, "redis://:password@host") : undefined,
  };
}

/** A store that fails or stalls, named, and with the URL's password taken out of whatever its client says. */
export async function guarded<T>(store: string, url: URL, deadlineMs: number, work: () => Promise<T>): Promise<T> {
  let timer: Timer | undefined;
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`no answer within ${deadlineMs} ms`)), deadlineMs);
  });
  try {
    return await Promise.race([work(), deadline]);
  } catch (error) {
    if (error instanceof UsageError) throw error;
    const spellings = [
      url.password,
      new URLSearchParams(`p=${url.password}`).get("p"),
      url.searchParams.get("password"),
    ];
    const reason = spellings.reduce<string>(
      (text, secret) => (secret ? text.replaceAll(secret, "***") : text),
      describeError(error),
    );
    throw new Error(`${store} at ${url.host}: ${reason}`);
  } finally {
    clearTimeout(timer);
  }
}
