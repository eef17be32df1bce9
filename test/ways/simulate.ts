// One seeded run with a serial master, RTU clients and TCP clients, on a device that speaks TCP, ASCII or UDP. It is
// judged by what the clients and the device saw.
import { Random } from "../support/random.ts";
import { plcEntry } from "../support/rig.ts";
import { adu, asciiFrame, read, registers, rtuFrame, writeRegister, writeRegisters } from "../support/wire.ts";
import { masterRig, PATH, rtuClient, speakAscii } from "./stage.ts";

const TIMEOUT_MS = 300;
const FAULTS_FOR_MS = 8000;
/** Reads stay below this address, where nothing is written, so that each has one right answer. */
const WRITTEN = 500;

const SHARED = "192.0.2.5";

/** A stream keeps its order, and loses whole requests. Datagrams are also doubled, overtaken, cut and forged. */
function troubleDevice({ plc, clock }, protocol, random, count) {
  const rate = random.pick([0.02, 0.2]);
  const faults = protocol === "udp" ? ["lost", "reply lost", "late", "doubled", "cut", "foreign"] : ["lost", "late"];
  let freeAt = 0;
  plc.onRequest = ({ tx, unit, pdu, socket }) => {
    const fault = clock.time < FAULTS_FOR_MS && random.chance(rate) ? random.pick(faults) : undefined;
    if (fault) count(fault);
    if (fault === "lost") return;
    const answer = plc.answer(pdu);
    const frame = protocol === "ascii-over-tcp" ? asciiFrame(unit, answer) : adu(tx, unit, answer);
    const send = (bytes, afterMs) => clock.after(afterMs, () => socket.deliver(bytes));
    const afterMs = fault === "late" ? random.int(100, 3 * TIMEOUT_MS) : random.int(1, 10);
    freeAt = protocol === "udp" ? clock.time + afterMs : Math.max(freeAt, clock.time + afterMs);
    if (fault !== "reply lost") send(fault === "cut" ? frame.slice(0, -1) : frame, freeAt - clock.time);
    if (fault === "doubled") send(frame, random.int(0, 5000));
    if (fault === "foreign")
      send(
        random.list(random.int(1, 20), () => random.int(0, 255)),
        0,
      );
  };
}

/** For two seconds the device is someone else's, from when the proxy has had time to let go of it. */
function goOffDuty(rig, config, how, count, problems) {
  const { clock, network, gateway, plc } = rig;
  const setDuty = (isOn) => {
    if (how === "standby") network.addresses = isOn ? [SHARED] : [];
    else gateway.reload(rig.load({ ...config, plcs: config.plcs.map((entry) => ({ ...entry, enabled: isOn })) }));
  };
  count(how);
  setDuty(false);
  clock.after(1000, () => {
    const { length } = plc.requests;
    clock.after(2000, () => {
      if (plc.requests.length > length || plc.sockets.some(({ closed }) => !closed))
        problems.push(`the device was used on ${how}`);
      setDuty(true);
    });
  });
}

export function simulateWays(seed, tally = {}) {
  const random = new Random(seed);
  const count = (what) => Object.assign(tally, { [what]: (tally[what] ?? 0) + 1 });
  const protocol = random.pick(["udp", "udp", "ascii-over-tcp", "tcp"]);
  const keys = {
    port: 502,
    protocol,
    units: [1],
    writeLimits: [{ address: WRITTEN, perHour: random.pick([10, 86_400, 86_400]) }],
    onFailure: random.pick(["exception", "mirror"]),
    connection: { backendRequestTimeoutMs: TIMEOUT_MS, maxQueueWaitMs: 2000, pipelineDepth: random.pick([1, 1, 4]) },
    ...(random.chance(0.4) && { cacheRanges: "all", defaultCacheTtlMs: 200, blockReads: random.chance(0.5) }),
  };
  const plcs = [
    plcEntry(0, { ...keys, listenSerial: { path: PATH } }),
    plcEntry(1, { ...keys, listenProtocol: "rtu-over-tcp" }),
  ];
  const config = { standby: true, listenHost: SHARED, plcs };
  const { rig, master } = masterRig(config, ({ plc, network }) => {
    network.addresses = [SHARED];
    if (protocol === "ascii-over-tcp") speakAscii(plc);
  });
  const [{ perHour }] = keys.writeLimits;
  const { clock, plc } = rig;
  for (let i = 0; i < WRITTEN; i++) plc.registers[i] = 1000 + i;
  troubleDevice(rig, protocol, random, count);
  master.echoes = random.chance(0.3);

  const problems = [];
  if (random.chance(0.4))
    clock.after(random.int(0, 5000), () =>
      goOffDuty(rig, config, random.pick(["standby", "disabled"]), count, problems),
    );
  const writers = new Map();
  const acknowledged = [];
  const question = (who) => {
    const [address, quantity] = [random.int(0, 5), random.int(1, 2)];
    if (random.chance(0.75))
      return { pdu: read(address, quantity), right: registers(random.list(quantity, (i) => 1000 + address + i)) };
    const value = writers.size + 1;
    writers.set(value, who);
    const pdu = random.pick([writeRegister(WRITTEN, value), writeRegisters(WRITTEN, [value])]);
    return { pdu, right: pdu.slice(0, 5), value };
  };
  const spoilt = (frame) =>
    random.pick([frame.slice(0, random.int(1, 6)), frame.with(-1, frame.at(-1) ^ 1), [0xff, 0x6b, 3]]);
  const connect = { rtu: () => rtuClient(rig, 5021), tcp: () => rig.client() };
  const clients = { master, rtu: connect.rtu(), tcp: connect.tcp() };

  /** Each waits for one reply at a time, for so long, and takes whatever comes for it unless it has ids. */
  const poll = (who, patienceMs, tx = 1) => {
    if (rig.network.bound.length === 0) return clock.after(100, () => poll(who, patienceMs, tx));
    if (clients[who].socket.closed) clients[who] = connect[who]();
    const { replies, socket } = clients[who];
    const isCalm = clock.time > FAULTS_FOR_MS + 12_000;
    const { pdu, right, value } = question(who);
    const isSpoilt = who !== "tcp" && clock.time < FAULTS_FOR_MS && random.chance(0.05);
    const isForeign = who === "master" && !isCalm && random.chance(0.1);
    const frame = who === "tcp" ? adu(tx, 1, pdu) : rtuFrame(isForeign ? 9 : 1, pdu);
    if (isSpoilt || isForeign) writers.set(value, "nobody");
    const seen = replies.length;
    (who === "master" ? master : socket).deliver(isSpoilt ? spoilt(frame) : frame);
    const end = (waitedMs) => {
      const got = replies.slice(seen).filter((reply) => who !== "tcp" || reply.tx === tx);
      if (got.length === 0 && waitedMs < patienceMs) return clock.after(10, () => end(waitedMs + 10));
      const isRight = got.length === 1 && Bun.deepEquals(got[0].pdu, right);
      const [fc, code] = got[0]?.pdu ?? [];
      const isLimited = value !== undefined && fc > 0x80 && code === 6 && writers.size > perHour;
      const isFailure =
        got.length === 0 || (got.length === 1 && (isLimited || (who !== "master" && fc > 0x80 && code >= 0x0a)));
      if (isLimited) count("limited");
      count(isRight ? `${who} answered` : `${who} failed`);
      if (isRight && value) acknowledged.push(value);
      if (isRight ? isSpoilt || isForeign : !isFailure)
        problems.push(`${who}'s ${pdu} was answered with ${got[0].pdu}`);
      if (isCalm && !isRight && !isLimited) problems.push(`${who} is not served once the faults have stopped`);
      if (!isCalm)
        clock.after(clock.time > FAULTS_FOR_MS ? 13_000 : random.int(30, 150), () => poll(who, patienceMs, tx + 1));
    };
    clock.after(10, () => end(10));
  };
  for (const who of Object.keys(clients)) poll(who, random.pick([150, 500, 1000]));
  rig.advance(FAULTS_FOR_MS + 18_000);

  const landed = plc.pdus.filter(([fc]) => fc > 4).map((pdu) => pdu.at(-2) * 256 + pdu.at(-1));
  if (landed.length > perHour) problems.push(`${landed.length} writes passed a limit of ${perHour}`);
  if (new Set(landed).size !== landed.length) problems.push("a write was sent twice");
  if (acknowledged.some((value) => !landed.includes(value))) problems.push("a write was acknowledged, and never sent");
  for (const [who, own] of Map.groupBy(landed, (value) => writers.get(value))) {
    if (!(who in clients)) problems.push(`a write was sent that ${who} asked for`);
    if (own.some((value, i) => value < own[i - 1])) problems.push(`${who}'s writes were sent out of order`);
  }
  rig.stop();
  rig.advance(11_000);
  if (!rig.stopped || !master.socket.closed || clock.timers.length > 0) problems.push("something outlived the proxy");
  return problems.map((problem) => `seed ${seed}, ${protocol}: ${problem}`);
}
