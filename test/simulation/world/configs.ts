// Config files as a user would write them, and the edits that a user might make while the proxy runs.
import { SPAN } from "./requests.ts";

export const PORTS = [5020, 5021, 5022];

const ttl = (random) => random.pick([0, 15, 60, 60, 250, 250, 250, 2000, 2000, 2000]);
const maybeTtl = (random) => (random.chance(0.5) ? { cacheTtlMs: ttl(random) } : {});

/** Tags that do not overlap, each starting on a multiple of 4 past `start`. */
function tags(start, random) {
  const density = random.pick([0, 0.15, 0.4]);
  const addresses = random.list(SPAN / 4, (i) => start + i * 4).filter(() => random.chance(density));
  return addresses.map((address) => ({
    address,
    ...random.pick([{ width: 16 }, { width: 32, format: "words" }, { width: 32, format: "uint32" }]),
    ...maybeTtl(random),
  }));
}

function caching({ base }, globalTags, random) {
  const range = () => {
    const offset = random.pick([0, random.int(0, SPAN - 1)]);
    const count = random.pick([SPAN - offset, random.int(1, SPAN - offset)]);
    const table = random.pick(["holding", "holding", "input", "coil", "discrete"]);
    return { table, address: base + offset, count, ...maybeTtl(random) };
  };
  const remove = globalTags.filter(() => random.chance(0.2)).map(({ address }) => address);
  const everything = ["holding", "input", "coil"].map((table) => ({ table, address: base, count: SPAN }));
  return {
    bcdTags: { add: tags(base + random.pick([0, 2]), random), remove },
    defaultCacheTtlMs: ttl(random),
    cacheRanges: random.chance(0.4) ? everything : random.list(random.int(0, 4), range),
  };
}

function connection({ base }, device, random) {
  return {
    backendConnectTimeoutMs: random.pick([50, 300]),
    backendRequestTimeoutMs: device.timeoutMs * random.pick([1, 1, 1, 2]),
    maxQueueWaitMs: random.pick([30, 300, 2000, 2000, 10_000]),
    pipelineDepth: random.pick([1, 1, 2, 4, 16]),
    connectDelayMs: random.pick([0, 0, 0, 20, 120]),
    requestGapMs: random.pick([0, 0, 0, 0, 3]),
    lenientReplies: random.chance({ exact: 0, orderly: 0.6, sloppy: 1, serial: 0.15 }[device.kind]),
    keepalive: { backendHeartbeatIdleMs: random.pick([0, 0, 150]), backendHeartbeatProbeAddress: base },
  };
}

function options(device, random) {
  return {
    protocol: device.kind === "serial" ? "rtu-over-tcp" : "tcp",
    mergeReads: random.chance(0.4),
    maxReadRegisters: random.pick([8, 125, 125]),
    unitIdMap: random.pick([{}, {}, {}, { 1: 0 }, { 2: 1 }, { 1: 2, 2: 1 }]),
    readOnly: random.chance(0.05),
  };
}

function plc(stage, file, name, listenPort, device, random) {
  return {
    name,
    listenPort,
    host: device.host,
    ...caching(stage, file.bcdTags.global, random),
    ...options(device, random),
    connection: connection(stage, device, random),
  };
}

function sharing(random) {
  return {
    cache: {
      maxEntriesPerPlc: random.pick([0, 2, 50, 50, 50]),
      evictionIntervalMs: random.pick([100, 5000]),
      refreshAheadPercent: random.pick([0, 0, 10, 60]),
      adaptiveTtl: random.chance(0.15),
    },
    resilience: { readCoalescing: { enabled: random.chance(0.85), maxParties: random.pick([2, 32, 32]) } },
  };
}

export function firstConfig(stage, plcCount, random) {
  const file = {
    bcdTags: { global: tags(stage.base, random) },
    connection: { gracefulShutdownTimeoutMs: random.pick([0, 100, 10_000, 10_000]) },
    ...sharing(random),
  };
  const plcs = random.list(plcCount, (i) => plc(stage, file, `plc${i}`, PORTS[i], stage.devices[i], random));
  return { ...file, plcs };
}

/** Each gives the file after the edit, or nothing if the edit does not apply to it. */
const EDITS = {
  same: ({ file }) => file,
  invalid: ({ change }) => change({ listenPort: 0 }),
  tags: ({ stage, file, change, random }) => change(caching(stage, file.bcdTags.global, random)),
  ttl: ({ change, random }) => change({ defaultCacheTtlMs: ttl(random) }),
  connection: ({ stage, device, change, random }) => change({ connection: connection(stage, device, random) }),
  options: ({ device, change, random }) => change(options(device, random)),
  sharing: ({ file, random }) => ({ ...file, ...sharing(random) }),
  rename: ({ change, name }) => change({ name }),
  move: ({ change, freePort }) => freePort && change({ listenPort: freePort }),
  remove: ({ file, target }) => ({ ...file, plcs: file.plcs.filter((other) => other !== target) }),
  add({ stage, file, name, freePort, freeDevice, random }) {
    return freeDevice && { ...file, plcs: [...file.plcs, plc(stage, file, name, freePort, freeDevice, random)] };
  },
  repoint({ stage, file, target, change, freeDevice, random }) {
    return freeDevice && change(plc(stage, file, target.name, target.listenPort, freeDevice, random));
  },
  swap({ file }) {
    const [a, b, ...rest] = file.plcs;
    return b && { ...file, plcs: [{ ...a, listenPort: b.listenPort }, { ...b, listenPort: a.listenPort }, ...rest] };
  },
};

export const EDIT_NAMES = Object.keys(EDITS);

export function editConfig(stage, file, random) {
  const target = random.pick(file.plcs);
  const edit = target ? random.pick([...EDIT_NAMES, "tags", "repoint", "swap"]) : "add";
  const edited = EDITS[edit]({
    stage,
    file,
    target,
    random,
    name: `plc${random.int(10, 2 ** 30)}`,
    device: stage.devices.find(({ host }) => host === target?.host),
    freeDevice: random.pick(stage.devices.filter(({ host }) => !file.plcs.some((other) => other.host === host))),
    freePort: PORTS.find((port) => !file.plcs.some((other) => other.listenPort === port)),
    change: (keys) => ({ ...file, plcs: file.plcs.map((other) => (other === target ? { ...other, ...keys } : other)) }),
  });
  return edited ? { edit, file: edited } : editConfig(stage, file, random);
}
