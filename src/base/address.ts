/** Loaded at first use, since most commands do without it. */
export function nodeNet(): typeof import("node:net") {
  return require("node:net");
}

/** 4 or 6, or 0 for what is no IP address. */
export function ipFamily(text: string): number {
  if (text.includes(":")) return nodeNet().isIP(text);
  return /^((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(\.(?!$)|$)){4}$/.test(text) ? 4 : 0;
}

/** `host:port`, with an IPv6 address in brackets. */
export function joinHostPort(host: string, port: number): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** A dual-stack listener reports an IPv4 peer as `::ffff:a.b.c.d`. */
export function unmapIpv4(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/i, "");
}

/** `HOST`, `HOST:PORT`, `[IPv6]:PORT`, a bare IPv6 address, or a bare `PORT`, whose host is empty. */
export function splitHostPort(text: string): { host: string; port: string | undefined } {
  if (/^\d+$/.test(text)) return { host: "", port: text };
  const [, bracketed, plain, port] = /^(?:\[(.*)\]|([^:]*))(?::([^:]*))?$/.exec(text) ?? [];
  return { host: bracketed ?? plain ?? text, port };
}

/** Undefined unless it is a URL whose password can be decoded. */
export function parseUrl(text: string): URL | undefined {
  try {
    const url = new URL(text);
    decodeURIComponent(url.username + url.password);
    return url;
  } catch {
    return undefined;
  }
}
