// Ten times the PLCs may cost ten times as much, and no more.
import { writeFileSync } from "node:fs";
import { ProxyProcess } from "../support/process.ts";
import { until } from "../support/tcp.ts";
import { serves, startFleet } from "./fleet.ts";
import { attempt, usage, verdict } from "./measure.ts";

const [SMALL, FACTOR] = [54, 10];
/** The least of several counts, since a busy machine only ever adds time. */
const ROUNDS = 5;
const FIGURES = { startMs: "start-up, ms", reloadMs: "reload, ms", peakMb: "peak resident, MB" };

const bcdTags = { global: Array.from({ length: 20 }, (_, n) => ({ address: 1072 + n * 2, width: n % 2 ? 32 : 16 })) };

/** By the log's own timestamp, which is finer than our polling for it. */
async function loggedAt(proxy, event) {
  await proxy.printed(`mbproxy.${event}`);
  return Date.parse(proxy.events(event)[0].time);
}

async function measure(entries) {
  const spawnedAt = Date.now();
  await using proxy = new ProxyProcess({ bcdTags, plcs: entries });
  await proxy.printed("mbproxy.backend.connected", entries.length);
  const connectedAt = Date.parse(proxy.events("backend.connected").at(-1).time);
  const startMs = Math.max(connectedAt, await loggedAt(proxy, "startup.ready")) - spawnedAt;
  for (const n of entries.keys()) await until(() => serves(proxy, n), `PLC ${n} to be served`);

  // Every PLC changes. SIGHUP keeps the file watcher's fixed delay out of the figure.
  const plcs = entries.map((entry) => ({ ...entry, name: `new-${entry.name}`, defaultCacheTtlMs: 1000 }));
  writeFileSync(proxy.file, JSON.stringify({ ...proxy.config, plcs }));
  const signalledAt = Date.now();
  proxy.process.kill("SIGHUP");
  const reloadMs = (await loggedAt(proxy, "config.reload.applied")) - signalledAt;
  return { startMs, reloadMs, peakMb: usage(proxy).peakMb };
}

export function checkScale() {
  return attempt("scale", async () => {
    using fleet = await startFleet(SMALL * FACTOR);
    const rounds = [];
    while (rounds.length < ROUNDS) {
      rounds.push([await measure(fleet.entries.slice(0, SMALL)), await measure(fleet.entries)]);
    }
    for (const [key, label] of Object.entries(FIGURES)) {
      const [small, large] = [0, 1].map((size) => Math.min(...rounds.map((round) => round[size][key])));
      const figures = `${small.toFixed(0)} for ${SMALL} PLCs, ${large.toFixed(0)} for ${SMALL * FACTOR}`;
      verdict(large <= small * FACTOR, `${label}: ${figures}; ${(large / small).toFixed(1)} times (${FACTOR} at most)`);
    }
  });
}
