import { TcpPlc } from "../support/tcp.ts";
import { adu, registers } from "../support/wire.ts";
import { CLOCK, constant, fromBcd, SLOTS, TICK_MS, toBcd, UNITS } from "./layout.ts";
import { soakPort } from "./ports.ts";

/** The proxy's longest back-off, and a second for a busy machine. */
const RECONNECT_MS = 6000;
/** From our accepting a connection until the proxy has surely seen it open. */
const SETTLE_MS = 250;
/** A request that is left unanswered this long may reach the proxy's default timeout of 3 s. */
const SILENCE_MS = 2500;
/** The longest that the proxy may take to try again what was silent. */
const RETURN_MS = 90_000;

/** A PLC that keeps its memory over a restart, tells the judge of each write, and remembers when it was at fault. */
export class Device {
  port = soakPort();
  faults = [];
  /** Requests that timed out, each with `answers`: when each kind of request to its unit was next answered. */
  silences = [];
  /** When it lost a reply or paused. */
  stalls = [];
  /**
   * "up", "doomed" (it goes down with the next request unanswered), "dropping", "losing" (one reply) and then "lost",
   * "slow", "hung" or "down".
   */
  state = "down";

  constructor(id, judge, random) {
    Object.assign(this, { id, judge, random });
    this.slots = new Map(UNITS.flatMap((unit) => SLOTS.map((at) => [`${unit} ${at}`, judge.newSlot()])));
  }

  slot(unit, address) {
    return this.slots.get(`${unit} ${address}`);
  }

  async start() {
    this.plc = await TcpPlc.start(this.port);
    this.plc.onRequest = (request) => this.onRequest(request);
    this.state = "up";
    const fault = this.faults.at(-1);
    if (!fault) return;
    fault.until = performance.now() + RECONNECT_MS;
    this.plc.server.once("connection", () => {
      fault.until = Math.min(fault.until, performance.now() + SETTLE_MS);
    });
  }

  /** `how` is "close", "reset", "mid-request" or "hang". */
  async restart(how, warningMs, downMs) {
    this.faults.push({ from: performance.now(), until: Infinity });
    if (how === "mid-request" || how === "hang") {
      this.state = how === "hang" ? "hung" : "doomed";
      await Bun.sleep(warningMs);
    }
    if (how === "reset") for (const socket of this.plc.sockets) socket.resetAndDestroy();
    this.stop();
    await Bun.sleep(downMs);
    await this.start();
  }

  /** Cuts the connection at each write for a while, and goes on listening: the proxy could send the write again. */
  async dropWrites(forMs) {
    const fault = { from: performance.now(), until: Infinity };
    this.faults.push(fault);
    this.state = "dropping";
    await Bun.sleep(forMs);
    this.state = "up";
    fault.until = performance.now() + (this.plc.sockets.size > 0 ? SETTLE_MS : RECONNECT_MS);
  }

  /** Carries out the next request and loses its reply. This excuses only what `wasSilent` does. */
  async loseReply(withinMs) {
    this.state = "losing";
    await Bun.sleep(withinMs);
    this.state = "up";
  }

  /** Keeps requests waiting for longer than impatient clients do, but within the timeout, so alone it excuses nothing. */
  async pause(forMs) {
    Object.assign(this, { state: "slow", waiting: [] });
    this.stalls.push(performance.now());
    await Bun.sleep(Math.min(forMs, SILENCE_MS - 500));
    this.state = "up";
    for (const request of this.waiting.splice(0)) this.onRequest(request);
  }

  stop() {
    if (this.state !== "down") this.plc[Symbol.dispose]();
    this.state = "down";
  }

  wasAtFault(from, until) {
    return this.faults.some((fault) => fault.from <= until && from <= fault.until);
  }

  /** Whether a silence may have cost a client's request its turn: its unit, or this read, had not answered since. */
  wasSilent(request) {
    const { unit, sentAt } = request;
    return this.silences.some(({ silent, answers }) => {
      if (silent.unit !== unit || sentAt > this.silences.at(-1).at + RETURN_MS) return false;
      const seen = [...answers.values()].filter(({ at }) => at + SETTLE_MS < sentAt);
      return covers(silent, request) ? !seen.some(({ answered }) => covers(answered, request)) : seen.length === 0;
    });
  }

  onRequest(request) {
    const { socket, tx, unit, pdu } = request;
    this.plc.requests.length = 0;
    if (this.state === "down") return;
    if (this.state === "slow") return void this.waiting.push(request);
    // Carried out even if it is never answered, which is what makes sending a write again visible.
    const reply = Buffer.from(adu(tx, unit, this.answer(unit, Buffer.from(pdu))));
    if (this.state === "doomed") this.stop();
    else if (this.state === "dropping" && pdu[0] === 16) socket.destroy();
    else if (this.state === "hung" || this.state === "losing") this.withhold(request);
    else setTimeout(() => this.send(request, reply), this.random.int(2, 10));
  }

  withhold({ socket, unit, pdu }) {
    if (this.state === "losing") {
      this.state = "lost";
      this.stalls.push(performance.now());
    }
    const silence = { silent: { unit, pdu }, at: performance.now(), answers: new Map() };
    setTimeout(() => {
      if (socket.destroyed) return;
      if (silence.at > this.silences.at(-1)?.at + RETURN_MS) this.silences = [];
      this.silences.push(silence);
    }, SILENCE_MS);
  }

  send({ socket, unit, pdu }, reply) {
    if (socket.destroyed) return;
    socket.write(reply);
    for (const { silent, answers } of this.silences) {
      const key = String(pdu.slice(0, 5));
      if (silent.unit === unit && !answers.has(key)) answers.set(key, { answered: { pdu }, at: performance.now() });
    }
  }

  answer(unit, pdu) {
    const [fc, address, count] = [pdu[0], pdu.readUInt16BE(1), pdu.readUInt16BE(3)];
    if (fc === 16) {
      const serial = fromBcd(pdu.readUInt16BE(6)) + fromBcd(pdu.readUInt16BE(8)) * 10000;
      this.judge.onWrite(this, unit, address, serial);
      return [...pdu.subarray(0, 5)];
    }
    const values = Array.from({ length: count }, (_, i) => this.register(unit, address + i));
    return registers(values, fc);
  }

  register(unit, address) {
    if (address === CLOCK) return Math.floor(performance.now() / TICK_MS) & 0xffff;
    if (address < SLOTS[0]) return toBcd(constant(this, unit, address));
    const { serial } = this.slot(unit, address & ~1).latest;
    return toBcd(address & 1 ? Math.floor(serial / 10000) : serial % 10000);
  }
}

/** Whether a read that came to the PLC, merged or not, holds all of a client's. All addresses here fit one byte. */
function covers({ pdu: [fc, , address, , count] }, request) {
  return (
    fc !== 16 &&
    fc === request.pdu[0] &&
    address <= request.address &&
    request.address + request.count <= address + count
  );
}
