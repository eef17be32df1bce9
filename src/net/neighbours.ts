import { readFileSync } from "node:fs";

/** `ATF_COM` in the kernel's flags: the entry has been resolved. */
const COMPLETE = 0x2;

/** IP to MAC, from the text of `/proc/net/arp`. An IP that two interfaces know under different MACs is left out. */
export function parseNeighbours(text: string): Map<string, string | undefined> {
  const macs = new Map<string, string | undefined>();
  for (const line of text.split("\n").slice(1)) {
    const [ip, , flags, mac] = line.split(/\s+/);
    if (ip && (Number(flags) & COMPLETE) !== 0) macs.set(ip, macs.has(ip) && macs.get(ip) !== mac ? undefined : mac);
  }
  return macs;
}

let latest = { readAt: -Infinity, macs: parseNeighbours("") };

/** From the kernel's IPv4 neighbour table, read again if the last reading is older than `maxAgeMs`. */
export function macOf(ip: string, maxAgeMs: number): string | undefined {
  if (performance.now() - latest.readAt >= maxAgeMs) {
    try {
      latest = { readAt: performance.now(), macs: parseNeighbours(readFileSync("/proc/net/arp", "latin1")) };
    } catch {
      return undefined;
    }
  }
  return latest.macs.get(ip);
}
