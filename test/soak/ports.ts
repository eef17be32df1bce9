import { LOOPBACK } from "../support/tcp.ts";

const RANGE_SIZE = 4000;

/**
 * These scripts leave ports unbound for a long time: a spare's, or a stopped PLC's. Each counts up through a range of
 * its own, apart from `freePort`'s, so that tests running beside it do not take one meanwhile.
 */
function portsFrom(first) {
  let offset = process.pid * 125;
  return () => {
    for (let attempt = 0; attempt < RANGE_SIZE; attempt++) {
      const port = first + (offset++ % RANGE_SIZE);
      try {
        Bun.listen({ hostname: LOOPBACK, port, socket: { data() {} } }).stop(true);
        return port;
      } catch {}
    }
    throw new Error("no free port");
  };
}

export const soakPort = portsFrom(11_000);
export const limitsPort = portsFrom(16_000);
