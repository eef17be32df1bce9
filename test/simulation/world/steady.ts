// A long run of steady polling near the line's capacity. The faults stop early, and service must then return.
import { read } from "../../support/wire.ts";
import { PORTS } from "./configs.ts";
import { IGNORED_ADDRESS } from "./requests.ts";

const RECOVERY_MS = 20_000;
const PATIENCE_MS = 1000;
const FAULTS = ["delay", "lost_request", "lost_reply", "hang_up_before", "hang_up_after", "slow_connect"];

function device(host, calmMs, hasSilence, random) {
  const kind = random.pick(["exact", "exact", "serial"]);
  const scanMs = random.pick([80, 120]);
  const timeoutMs = hasSilence ? 300 : random.pick([300, 3000]);
  const outage = () => ({
    atMs: random.int(0, calmMs / 2),
    forMs: calmMs / 2,
    power: random.pick(["off", "black hole"]),
  });
  const returning = random.chance(0.4) ? [{ unit: 2, untilMs: calmMs }] : [];
  const dead = random.list(hasSilence ? random.int(0, 2) : 0, (i) => ({ unit: 3 + i, untilMs: Infinity }));
  return {
    host,
    kind,
    faults: new Set(FAULTS.filter(() => random.chance(0.5))),
    faultRate: random.pick([0.05, 0.3]),
    faultsUntilMs: calmMs,
    leastScanMs: scanMs,
    scanMs,
    timeoutMs,
    window: Infinity,
    deadUnits: [...returning, ...dead],
    gatewayWaitMs: kind === "exact" && random.chance(0.4) ? 250 : undefined,
    ignoredAddress: hasSilence && (dead.length === 0 || random.chance(0.5)) ? IGNORED_ADDRESS : undefined,
    outages: random.list(random.pick([0, 0, 1]), outage),
  };
}

function config({ host, kind, timeoutMs }, random) {
  const entry = (i) => ({
    name: `plc${i}`,
    listenPort: PORTS[i],
    host,
    protocol: kind === "serial" ? "rtu-over-tcp" : "tcp",
    bcdTags: { add: [], remove: [] },
    cacheRanges: [],
    priorityClients: random.chance(0.2) ? ["192.0.2.1"] : [],
    connection: {
      backendRequestTimeoutMs: timeoutMs,
      maxQueueWaitMs: 10_000,
      pipelineDepth: 1,
      keepalive: { backendHeartbeatIdleMs: 0 },
    },
  });
  return {
    bcdTags: { global: [] },
    connection: { gracefulShutdownTimeoutMs: 10_000, maxClientsPerPlc: random.pick([40, 256]) },
    cache: {},
    resilience: { readCoalescing: { enabled: true, maxParties: 32 } },
    plcs: random.list(random.int(1, 2), entry),
  };
}

export function steadyScenario(random) {
  const calmMs = 2 * random.int(500, 2000);
  const hasSilence = random.chance(0.5);
  const profile = device("198.51.100.1", calmMs, hasSilence, random);
  const file = config(profile, random);
  const healthy = random.list(random.int(3, 16), (i) => ({
    ...(i === 1 ? { asks: "setpoint" } : { question: { unit: random.pick([1, 1, 2]), pdu: read(100 + i * 10, 4) } }),
  }));
  const ignored = [
    ...profile.deadUnits.filter(({ unit }) => unit > 2).map(({ unit }) => ({ unit, pdu: read(0, 2) })),
    ...(profile.ignoredAddress ? [{ unit: random.pick([1, 2]), pdu: read(IGNORED_ADDRESS, 3) }] : []),
  ].map((question) => ({ question: { ...question, isIgnored: true }, periodMs: 1000 }));
  if (profile.ignoredAddress && random.chance(0.5)) ignored.push({ asks: "ignoredWrite", periodMs: 1000 });
  // What is never answered may take a fifth of the line, and on a serial line as much again in quiet.
  const load = hasSilence ? 0.5 : random.pick([0.7, 0.9]);
  const periodMs = Math.ceil((healthy.length * profile.scanMs) / load);
  const fromMs = calmMs + RECOVERY_MS;
  const untilMs = fromMs + 2 * (periodMs + PATIENCE_MS);
  const [ending, retries] = [random.pick(["close", "close", "reset"]), random.pick([0, 0, 2])];
  const pollers = [...healthy, ...ignored].map((task, i) => ({
    address: `192.0.2.${i + 1}`,
    port: random.pick(file.plcs).listenPort,
    startMs: random.int(1, periodMs),
    untilMs,
    periodMs,
    patienceMs: PATIENCE_MS,
    retries,
    ending,
    window: Infinity,
    splitRate: 0,
    ...task,
  }));
  return {
    stage: { base: 0, units: [1], writeShare: 0, devices: [profile] },
    config: file,
    talkers: [],
    pollers,
    reloads: [],
    stalls: { rate: random.pick([0, 0.1]), lengthsMs: [900], untilMs: calmMs - 900 },
    stopMs: untilMs + PATIENCE_MS,
    calm: { faultsEndMs: calmMs, untilMs },
  };
}
