import { entryFor, ProxyProcess } from "../support/process.ts";
import { read, registers } from "../support/wire.ts";
import { ImpatientClient } from "./client.ts";
import { Device } from "./device.ts";

/** Longer than the proxy may take over any request, at its default settings. */
const PATIENT_MS = 20_000;

export const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

/**
 * Polls unit 1 five times a second. Resolves to the share of 30 s of polls that got the right value, once the proxy has
 * had 15 s to learn what is wrong with the line.
 */
export async function shareOfPollsServed(site) {
  const client = site.client();
  client.poll(read(7), 200);
  await Bun.sleep(15_000);
  const from = performance.now();
  await Bun.sleep(30_000);
  return client.count(registers([7]), from, from + 30_000) / 150;
}

/** A device with `habits`, and the proxy before it with a PLC entry for each item of `entries`. */
export async function startSite(habits, entries = [{}]) {
  await using stack = new AsyncDisposableStack();
  const device = stack.use(await Device.start(habits));
  const plcs = entries.map((keys, n) => entryFor(device, { name: `plc-${n}`, ...device.route, ...keys }));
  const proxy = stack.use(await ProxyProcess.start({ plcs }));
  await proxy.printed("mbproxy.backend.connected");
  const owned = stack.move();
  return {
    device,
    proxy,
    /** It waits for every reply, unless `patienceMs` says otherwise, and stops when the site does. */
    client: ({ entry = 0, ...options } = {}) =>
      owned.use(new ImpatientClient(plcs[entry].listenPort, { patienceMs: PATIENT_MS, ...options })),
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}
