import { LOOPBACK } from "../support/tcp.ts";

/**
 * These scripts leave ports unbound for a long time: a spare's, or a stopped PLC's. They count up through a range
 * apart from `freePort`'s, so that tests running beside them do not take one meanwhile.
 */
const RANGE = { first: 16_000, size: 4000 };
let offset = (process.pid * 125) % RANGE.size;

export function reservePort() {
  for (let attempt = 0; attempt < RANGE.size; attempt++) {
    const port = RANGE.first + (offset++ % RANGE.size);
    try {
      Bun.listen({ hostname: LOOPBACK, port, socket: { data() {} } }).stop(true);
      return port;
    } catch {}
  }
  throw new Error("no free port");
}
