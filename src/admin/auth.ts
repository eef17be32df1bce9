import type { AdminSettings } from "../config/resolve.ts";

const digest = (secret: Uint8Array | string): NodeJS.TypedArray => Bun.SHA256.hash(secret);

/** Whether an Authorization header carries the token: as a Bearer token, or as the password of any Basic user. */
function carriesToken(header: string | undefined, token: string): boolean {
  const [, scheme, credentials = ""] = /^(bearer|basic) +(.+)$/i.exec(header ?? "") ?? [];
  if (!scheme) return false;
  const basic = scheme.toLowerCase() === "basic";
  const bytes = Buffer.from(credentials, basic ? "base64" : "latin1");
  // Digests have one length, so the time taken tells nothing of the token's.
  return crypto.timingSafeEqual(digest(basic ? bytes.subarray(bytes.indexOf(":") + 1) : bytes), digest(token));
}

/** `monitor` may read all but values. It is also anyone, where no token is set. */
export function roleOf(
  header: string | undefined,
  { token, monitorToken }: Partial<AdminSettings> = {},
): "admin" | "monitor" | undefined {
  if (token !== undefined && carriesToken(header, token)) return "admin";
  const isOpen = monitorToken === undefined ? token === undefined : carriesToken(header, monitorToken);
  return isOpen ? "monitor" : undefined;
}

/** What the routes know of a request. */
export interface AdminEnv {
  Variables: { isAdmin: boolean };
}
