// The kinds of scenario. Each returns the line, the device's faults, the clients, and the judge's limits that apply
// beyond the general ones. Without a `timeoutMs`, the proxy has its default.
//
// Where a stall is as unavoidable for the proxy as for the relay, the timeout is short or the clients are patient.
// Otherwise one stall more or less, which is luck, would decide the comparison.
import { anySizes, culprit, differentReads, ODD_COUNT, pollers, withLateTwin, withTwin, writer } from "./clients.ts";

const NETWORK_LINES = ["tcp", "rtu-over-tcp"];
const ALL_LINES = [...NETWORK_LINES, "serial"];
const PATIENT_MS = 8000;
const DEAD_UNIT = 7;
const ODD_ADDRESS = 9000;

const anyTimeout = (random) => random.pick([undefined, undefined, 1000, 500]);
const sometimesSlow = (random) => ({ oneIn: random.int(15, 40), delayMs: [150, random.int(300, 600)] });
const jittery = (random) => ({ oneIn: random.int(4, 10), delayMs: [30, random.int(150, 400)] });
const deadForGood = (unit) => ({ unit, fromMs: 0, untilMs: Infinity });

const clean = (random) => ({
  line: random.pick(ALL_LINES),
  clients: [...withTwin(random, pollers(random)), writer(random)],
  limits: ["ofDirect", "extraFailures"],
});

const loss = (line) => (random) => {
  const sizes = anySizes(random);
  // Telling replies of one size apart after a loss takes a request, which at 5% would be all that is allowed.
  const worstOneIn = sizes === "different" ? 20 : 33;
  return {
    line,
    timeoutMs: anyTimeout(random),
    device: { lossOneIn: random.pick([worstOneIn, random.int(worstOneIn, 50), random.int(50, 100)]) },
    clients: pollers(random, { sizes }),
    limits: ["ofDirect"],
  };
};

function deadUnits(random) {
  const units = random.list(random.int(1, 2), (n) => DEAD_UNIT + n);
  const reads = units.flatMap((unit) => differentReads(random, unit, random.pick([1, 2, random.int(3, 20)])));
  return {
    line: random.pick(ALL_LINES),
    timeoutMs: anyTimeout(random),
    device: { dead: units.map(deadForGood) },
    clients: [...pollers(random), culprit(random, reads)],
    limits: ["ofDirect"],
  };
}

function unitReturns(random) {
  const outage = { unit: DEAD_UNIT, fromMs: random.int(35_000, 60_000), untilMs: random.int(70_000, 130_000) };
  const reads = differentReads(random, outage.unit, random.int(1, 20));
  const staysDead = random.chance(0.5) ? [culprit(random, differentReads(random, DEAD_UNIT + 1, 1))] : [];
  return {
    line: random.pick(ALL_LINES),
    timeoutMs: 500,
    device: { dead: [outage, deadForGood(DEAD_UNIT + 1)] },
    clients: [
      ...pollers(random, { patienceMs: 2000 }),
      culprit(random, reads, { name: "meter", patienceMs: 2000, isInnocent: true, innocentFromMs: outage.untilMs }),
      ...staysDead,
    ],
    limits: ["ofDirect"],
  };
}

function deviceReturns(random) {
  const fromMs = random.int(35_000, 60_000);
  const outages = random.list(3, (n) => ({
    unit: 1,
    fromMs: fromMs + 80_000 * n,
    untilMs: fromMs + 80_000 * n + random.int(20_000, 30_000),
  }));
  return {
    line: "tcp",
    timeoutMs: 1000,
    device: { dead: outages },
    clients: pollers(random, { units: 1, patienceMs: PATIENT_MS }),
  };
}

const deadBehindGateway = (random) => ({
  line: "tcp",
  device: {
    dead: [deadForGood(DEAD_UNIT)],
    gateway: { holdMs: random.pick([300, 500, 1000, 2000]), answers: random.chance(0.5) },
  },
  clients: [...pollers(random), culprit(random, differentReads(random, DEAD_UNIT, random.pick([20, 20, 1, 5])))],
  limits: ["ofPolls"],
});

function ignoredAddress(random) {
  const reads = differentReads(random, 1, random.int(1, 2), ODD_ADDRESS);
  return {
    line: random.pick(ALL_LINES),
    timeoutMs: anyTimeout(random),
    device: { ignoresFrom: ODD_ADDRESS },
    clients: [...pollers(random), culprit(random, reads)],
    limits: reads[0].count === ODD_COUNT ? ["ofDirect"] : [],
  };
}

/** Only on TCP, and if its reply differs in size, can a read be served while another is open. */
function addressScan(random) {
  const [line, count] = random.pick([
    ["tcp", ODD_COUNT],
    ["tcp", ODD_COUNT],
    ["tcp", 4],
    ["rtu-over-tcp", ODD_COUNT],
  ]);
  const mustWait = line !== "tcp" || count !== ODD_COUNT;
  return {
    line,
    timeoutMs: mustWait ? 500 : undefined,
    device: { ignoresFrom: ODD_ADDRESS },
    clients: [
      ...pollers(random, { units: 1, patienceMs: mustWait ? 2000 : 1000 }),
      culprit(random, [{ unit: 1, address: ODD_ADDRESS, count }], { scans: true }),
    ],
    limits: count === ODD_COUNT ? ["ofDirect"] : [],
  };
}

const hangUpRead = (random) => ({
  line: "tcp",
  device: { hangsUpAt: ODD_ADDRESS },
  clients: [
    ...pollers(random).slice(0, 3),
    writer(random, { periodMs: random.int(900, 1100), patienceMs: 1000, isInnocent: true }),
    culprit(random, differentReads(random, 1, 1, ODD_ADDRESS), { periodMs: random.pick([200, 500, 1000]) }),
  ],
  limits: ["ofDirect"],
});

/** A device that works as long as it is asked one thing at a time. */
const touchy = (faults) => (random) => ({
  line: "tcp",
  device: { ...faults, slow: sometimesSlow(random) },
  clients: [...withLateTwin(random, pollers(random, { patienceMs: PATIENT_MS })), writer(random)],
  limits: ["extraFailures"],
});

const touchyAndLossy = (faults) => (random) => ({
  line: "tcp",
  timeoutMs: 1000,
  device: { ...faults, slow: sometimesSlow(random), lossOneIn: random.int(60, 100) },
  clients: [...pollers(random, { patienceMs: PATIENT_MS }), writer(random)],
  limits: ["ofDirect"],
});

function poppingRegister(random) {
  const [first, ...others] = pollers(random, { patienceMs: PATIENT_MS });
  return {
    line: random.pick(["tcp", ...ALL_LINES]),
    device: { slow: random.pick([sometimesSlow, jittery])(random) },
    popsAt: ODD_ADDRESS,
    clients: [{ ...first, name: "queue reader", reads: differentReads(random, 1, 1, ODD_ADDRESS) }, ...others],
    limits: ["extraFailures"],
  };
}

const jitter = (random) => ({
  line: random.pick(ALL_LINES),
  device: { slow: jittery(random) },
  clients: [...pollers(random, { patienceMs: PATIENT_MS }), writer(random)],
  limits: ["extraFailures", "requestsPerReply"],
});

const slowAndLossy = (random) => ({
  line: random.pick(NETWORK_LINES),
  timeoutMs: 1000,
  device: { slow: { oneIn: random.int(6, 12), delayMs: [200, 400] }, lossOneIn: random.int(150, 300) },
  clients: pollers(random, { patienceMs: PATIENT_MS }),
  limits: ["ofDirect"],
});

const lateReplies = (line) => (random) => {
  const timeoutMs = random.pick([300, 500]);
  const overtaken = line === "tcp" && random.chance(0.5);
  return {
    line,
    timeoutMs,
    device: { slow: { oneIn: random.int(70, 150), delayMs: [timeoutMs + 10, timeoutMs * 1.7], overtaken } },
    clients: [...pollers(random, { patienceMs: PATIENT_MS }), writer(random, { periodMs: random.int(1000, 3000) })],
  };
};

function deafConnection(random) {
  const deaf = random.list(random.int(1, 2), (n) => {
    const fromMs = 130_000 * n + random.int(30_000, 100_000);
    // The relay just waits, which would be the best thing to do if the connection heard again soon.
    return { fromMs, untilMs: random.pick([Infinity, fromMs + random.int(45_000, 60_000)]) };
  });
  const scans = random.chance(0.3);
  return {
    line: random.pick(["tcp", ...NETWORK_LINES]),
    timeoutMs: anyTimeout(random),
    device: { deaf },
    clients: [
      ...pollers(random).map((poller) => ({ ...poller, scans })),
      // If it closed with FIN, its write could land late even on a direct connection.
      ...(scans ? [] : [writer(random, { periodMs: random.int(1000, 3000), givesUp: "reset" })]),
    ],
    limits: ["ofDirect"],
  };
}

const shortIds = (random) => ({
  line: "tcp",
  device: { highestId: 255 },
  clients: [...pollers(random), writer(random)],
  limits: ["ofDirect", "extraFailures"],
});

/** It is alone, since one reply that waits half a second behind another client puts it out of step for good. */
const libmodbusClient = (random) => ({
  line: "tcp",
  device: { lossOneIn: random.int(33, 100) },
  clients: [
    {
      name: "libmodbus",
      isInnocent: true,
      periodMs: random.pick([600, 1000]),
      patienceMs: 500,
      givesUp: "stay",
      reads: random.list(random.int(1, 3), (n) => ({ unit: 1, address: 200 * n, count: 3 + n })),
    },
  ],
  limits: ["ofDirect"],
});

function impatientClients(random) {
  const hasty = () => ({ isInnocent: false, patienceMs: random.int(100, 400) });
  const [first, second, ...others] = pollers(random, { patienceMs: PATIENT_MS });
  return {
    line: random.pick(ALL_LINES),
    device: { slow: { oneIn: random.int(20, 40), delayMs: [300, 700] } },
    clients: [
      { ...first, ...hasty() },
      { ...second, ...hasty() },
      ...others,
      writer(random, { ...hasty(), periodMs: random.int(500, 1000) }),
    ],
  };
}

const writesPastDeadUnit = (random) => ({
  line: random.pick(ALL_LINES),
  timeoutMs: 500,
  device: { dead: [deadForGood(2)] },
  clients: [
    ...pollers(random, { units: 1, patienceMs: PATIENT_MS }).slice(0, 3),
    writer(random, { units: [1, 2, 3, 4], periodMs: random.int(2000, 3000), isInnocent: true }),
    writer(random, { units: [3], periodMs: random.int(1000, 1500), isInnocent: true }),
  ],
  limits: ["ofDirect"],
});

const writesWithLoss = (random) => ({
  line: random.pick(ALL_LINES),
  timeoutMs: 500,
  device: { lossOneIn: random.int(40, 100) },
  clients: [
    ...pollers(random, { units: 3, patienceMs: PATIENT_MS }).slice(0, 3),
    writer(random, { units: [1, 2, 1, 3], periodMs: random.int(2000, 3000) }),
    writer(random, { periodMs: random.int(1000, 1500), patienceMs: random.pick([300, PATIENT_MS]) }),
  ],
  limits: ["ofDirect"],
});

export const KINDS = {
  clean,
  "loss-tcp": loss("tcp"),
  "loss-rtu": loss("rtu-over-tcp"),
  "loss-serial": loss("serial"),
  "dead-units": deadUnits,
  "unit-returns": unitReturns,
  "device-returns": deviceReturns,
  "dead-behind-gateway": deadBehindGateway,
  "ignored-address": ignoredAddress,
  "address-scan": addressScan,
  "hang-up-read": hangUpRead,
  "busy-hangs-up": touchy({ whenBusy: "hangs up" }),
  "busy-drops-new": touchy({ whenBusy: "drops the new one" }),
  "busy-drops-both": touchy({ whenBusy: "drops both" }),
  "busy-06": touchy({ whenBusy: "answers 06" }),
  "newest-id": touchy({ labelsWithNewestId: true }),
  "busy-hangs-up-lossy": touchyAndLossy({ whenBusy: "hangs up" }),
  "busy-drops-new-lossy": touchyAndLossy({ whenBusy: "drops the new one" }),
  "busy-drops-both-lossy": touchyAndLossy({ whenBusy: "drops both" }),
  "busy-06-lossy": touchyAndLossy({ whenBusy: "answers 06" }),
  "newest-id-lossy": touchyAndLossy({ labelsWithNewestId: true }),
  "popping-register": poppingRegister,
  jitter,
  "slow-and-lossy": slowAndLossy,
  "late-tcp": lateReplies("tcp"),
  "late-rtu": lateReplies("rtu-over-tcp"),
  "deaf-connection": deafConnection,
  "short-ids": shortIds,
  "libmodbus-client": libmodbusClient,
  "impatient-clients": impatientClients,
  "writes-past-dead-unit": writesPastDeadUnit,
  "writes-with-loss": writesWithLoss,
};
