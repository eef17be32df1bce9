// pymodbus as the PLC, behind the proxy.
import { join } from "node:path";
import { Child, entryFor, ProxyProcess } from "../support/process.ts";
import { freePort, until } from "../support/tcp.ts";
import { Pymodbus } from "./clients.ts";
import { PYTHON } from "./programs.ts";

/** In both register tables, BCD16 holds 0x1234, and WORDS and UINT32 each hold 0x5678 then 0x1234. */
export const [BCD16, WORDS, UINT32] = [1072, 1080, 1090];
export const TABLE_SIZE = 2000;
/** An address that no table has. */
export const BEYOND = 5000;
export const IDENTITY = { 0: "Acme", 1: "PLC-1", 2: "2.5" };

/** What registers below 1000 hold at first. */
export const plain = (address, count = 1, unit = 1) =>
  Array.from({ length: count }, (_, i) => unit * 10000 + address + i);
/** What coils and discrete inputs hold at first. */
export const bits = (address, count) => Array.from({ length: count }, (_, i) => Number((address + i) % 3 === 0));

const TAGS = [{ address: BCD16 }, { address: WORDS, width: 32 }, { address: UINT32, width: 32, format: "uint32" }];
/** A read that no test makes. */
const MARKER_ADDRESS = 1999;

/** pymodbus, the proxy before it at `port`, and `direct`, a client that goes round the proxy. */
export async function startPlant(keys = {}) {
  await using stack = new AsyncDisposableStack();
  const framer = keys.protocol === "rtu-over-tcp" ? "rtu" : "socket";
  const device = { port: freePort() };
  const plc = stack.use(new Child([PYTHON, "-u", join(import.meta.dir, "plc.py"), String(device.port), framer]));
  await plc.printed("ready");
  const direct = stack.use(new Pymodbus(device.port, framer));
  const entry = entryFor(device, keys);
  const proxy = stack.use(await ProxyProcess.start({ bcdTags: { global: TAGS }, plcs: [entry] }));
  const owned = stack.move();
  let taken = 0;
  return {
    proxy,
    direct,
    port: entry.listenPort,
    /** The requests that pymodbus has decoded since the last call. A marker shows that its output has caught up. */
    async takeRequests() {
      await direct.read("input", MARKER_ADDRESS);
      return until(() => {
        const lines = plc.stdout.split("\n").slice(1 + taken, -1);
        const requests = lines.map((line) => JSON.parse(line));
        if (requests.at(-1)?.address !== MARKER_ADDRESS) return undefined;
        taken += requests.length;
        return requests.slice(0, -1);
      }, "pymodbus's list of requests");
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}
