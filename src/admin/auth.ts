const digest = (secret: Uint8Array | string): NodeJS.TypedArray => Bun.SHA256.hash(secret);

/** Whether an Authorization header carries the token: as a Bearer token, or as the password of any Basic user. */
export function carriesToken(header: string | undefined, token: string): boolean {
  const [, scheme, credentials = ""] = /^(bearer|basic) +(.+)$/i.exec(header ?? "") ?? [];
  if (!scheme) return false;
  const basic = scheme.toLowerCase() === "basic";
  const bytes = Buffer.from(credentials, basic ? "base64" : "latin1");
  // Digests have one length, so the time taken tells nothing of the token's.
  return crypto.timingSafeEqual(digest(basic ? bytes.subarray(bytes.indexOf(":") + 1) : bytes), digest(token));
}
