// A seed's cast and timetable. Each seed leaves most faults out, since a run with all of them at once is only 0x0B.
import { editConfig, firstConfig, PORTS } from "./configs.ts";
import { FAULTS, NEED_LENGTH_FIELD } from "./reply-faults.ts";
import { SPAN } from "./requests.ts";

/** In a storm, enough clients flood one PLC to fill its queue. Storms are slow, so they are few, but never missing. */
const SEEDS_PER_STORM = 200;
const STORM_CLIENTS = 22;
/** The share of runs in which reloads come so fast that each finds the work of the last unfinished. */
const CHURN_SHARE = 0.04;
/** The share of runs in which a few clients each ask several things at once, and send FIN straight after. */
const HASTE_SHARE = 0.1;

/**
 * An `exact` device echoes ids and may reorder. An `orderly` one is sometimes run with `lenientReplies`, and a `sloppy`
 * one needs it. A `serial` one stands behind a serial server.
 */
function device(host, { base, units, durationMs }, random) {
  const kind = random.pick(["exact", "exact", "exact", "exact", "exact", "orderly", "sloppy", "serial", "serial"]);
  const share = random.pick([0, 0.15, 0.4, 1]);
  // Lateness is the fault behind the subtlest mistakes, so it comes more often than the others.
  const isSlow = share < 1 && random.chance(kind === "serial" ? 0.7 : 0.25);
  const outage = () => ({
    atMs: random.int(0, durationMs),
    forMs: random.int(1, durationMs / 2),
    power: random.pick(["off", "black hole"]),
  });
  const lengthField = random.pick([
    ...new Array(8).fill("right"),
    "may be ignored",
    kind === "serial" ? "right" : "always 6",
  ]);
  const possible = FAULTS[kind].filter((fault) => lengthField === "right" || !NEED_LENGTH_FIELD.includes(fault));
  const timeoutMs = random.pick([40, 100, 300, 300]);
  return {
    host,
    kind,
    lengthField,
    exceptionLength: random.pick([0, 2, 4, 6, 9]),
    faults: new Set(possible.filter((fault) => (isSlow && fault === "delay") || random.chance(share))),
    faultsUntilMs: Infinity,
    leastScanMs: 0,
    faultRate: share === 1 ? 0.01 : random.pick([0.02, 0.06, 0.25]),
    scanMs: random.pick([0, 3, 10, 25]),
    timeoutMs,
    reorders: kind === "exact" && random.chance(0.6),
    window: random.chance(0.15) ? random.int(3, 40) : Infinity,
    blockBoundary: random.chance(0.3) ? base + SPAN / 2 : undefined,
    deadUnits: random.chance(0.2) ? [{ unit: units.at(-1), untilMs: random.int(0, durationMs * 2) }] : [],
    gatewayWaitMs: kind !== "serial" && random.chance(0.4) ? random.pick([10, timeoutMs / 2]) : undefined,
    ignoredAddress: random.chance(0.15) ? base + random.int(0, SPAN - 1) : undefined,
    wideFrom: random.chance(0.12) ? base + random.pick([0, SPAN / 2, SPAN - 8]) : undefined,
    hangsUpAfterMs: kind !== "serial" && random.chance(0.06) ? random.pick([0, 5, 40, 120]) : undefined,
    takesBroadcasts: random.chance(kind === "serial" ? 0.7 : 0.15),
    ownUnit: kind === "exact" && random.chance(0.3) ? 1 : undefined,
    outages: random.list(random.pick([0, 0, 0, 0, 0, 0, 1, 2]), outage),
  };
}

function talker(index, { durationMs }, plcCount, random) {
  const actions = random.int(1, 16);
  return {
    address: `192.0.2.${index + 1}`,
    asks: "next",
    port: random.chance(0.1) ? random.pick(PORTS) : PORTS[random.pick([0, random.int(0, plcCount - 1)])],
    startMs: random.pick([0, random.int(0, durationMs / 4), random.int(0, durationMs)]),
    actions,
    pauseMs: Math.ceil((durationMs / actions) * random.pick([0.2, 1, 2])),
    burst: random.int(2, 6),
    floodAt: random.chance(0.04) ? random.int(0, actions - 1) : undefined,
    eagerness: random.pick([0, 0, 0.4]),
    splitRate: random.pick([0, 0, 0.3]),
    stallRate: random.pick([0, 0, 0, 0.15]),
    window: random.chance(0.15) ? random.int(3, 60) : Infinity,
    ending: random.pick(["stay", "stay", "stay", "half_close", "half_close", "close", "reset", "reset", "bad_framing"]),
  };
}

function poller(index, stage, plcCount, random) {
  const { durationMs } = stage;
  const periodMs = Math.ceil(durationMs / random.int(2, 10));
  return {
    ...talker(index, stage, plcCount, random),
    untilMs: durationMs,
    periodMs,
    patienceMs: Math.max(durationMs / 20, random.pick([10, 30, 100])),
    retries: random.int(0, 2),
    ending: random.pick(["close", "close", "half_close", "reset"]),
  };
}

export function makeScenario(seed, random) {
  const storm = seed % SEEDS_PER_STORM === 0;
  const churn = random.chance(CHURN_SHARE);
  const stage = {
    durationMs: churn ? 200 : random.pick([200, 1000, 1000, 4000]),
    // The edges of the address space, and places where an index of ranges might change page.
    base: random.pick([0, 108, 2000, 0x10000 - SPAN]),
    units: random.pick([[1], [1], [1, 2], [0, 1, 2], [255, 1, 3]]),
    maxClients: !storm && random.chance(0.1) ? 3 : 256,
    writeShare: random.pick([0.03, 0.15, 0.4]),
  };
  const { durationMs } = stage;
  stage.devices = random.list(PORTS.length, (i) => device(`198.51.100.${i + 1}`, stage, random));
  const plcCount = random.pick([1, 1, 2]);
  const config = firstConfig(stage, plcCount, random);

  const flooder = { port: PORTS[0], startMs: 0, actions: 1, floodAt: 0, eagerness: 0, splitRate: 0 };
  const talkers = random.list(storm ? STORM_CLIENTS : random.int(1, 5), (i) => ({
    ...talker(i, stage, plcCount, random),
    ...(storm && { ...flooder, asks: i < STORM_CLIENTS - 2 ? "scan" : "next" }),
  }));
  const haste = {
    port: PORTS[0],
    startMs: talkers[0].startMs,
    asks: "scan",
    actions: 3,
    pauseMs: 0,
    ending: "half_close",
  };
  for (let count = random.chance(HASTE_SHARE) ? 3 : 0; count > 0; count--) {
    talkers.push({ ...talker(talkers.length, stage, plcCount, random), ...haste, floodAt: undefined });
  }
  const pollers = random.list(random.pick([0, 0, 1, 3]), (i) => poller(talkers.length + i, stage, plcCount, random));

  const reloadCount = churn ? 12 : random.pick([0, 0, 1, 2, 4]);
  const times = random.list(reloadCount, () => random.int(1, durationMs)).sort((a, b) => a - b);
  let current = config;
  const reloads = times.map((atMs) => {
    const { edit, file } = editConfig(stage, current, random);
    if (edit !== "invalid") current = file;
    return { atMs, edit, file };
  });
  // In the thick of the traffic, after it, or after even a stalled client's time is up.
  const stopMs = random.chance(0.03) ? 50_000 : random.int(times.at(-1) ?? durationMs / 2, durationMs * 2);
  const stalls = { rate: random.pick([0, 0, 0, 0.02, 0.1]), lengthsMs: [10, 45, 60, 200, 700], untilMs: Infinity };
  return { stage, config, talkers, pollers, reloads, stalls, stopMs };
}
