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
