import { TcpPlc } from "../support/tcp.ts";
import { adu, registers } from "../support/wire.ts";
import { CLOCK, constant, fromBcd, SLOTS, TICK_MS, toBcd, UNITS } from "./layout.ts";
import { reservePort } from "./ports.ts";

/** The proxy's longest back-off, and a second for a busy machine. */
const RECONNECT_MS = 6000;
/** From our accepting a connection until the proxy has surely seen it open. */
const SETTLE_MS = 250;

/** A PLC that keeps its memory over a restart, tells the judge of each write, and remembers when it was at fault. */
export class Device {
  port = reservePort();
  faults = [];
  /** "up", "doomed" (it goes down with the next request unanswered), "dropping", "hung" or "down". */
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

  stop() {
    if (this.state !== "down") this.plc[Symbol.dispose]();
    this.state = "down";
  }

  wasAtFault(from, until) {
    return this.faults.some((fault) => fault.from <= until && from <= fault.until);
  }

  onRequest({ socket, tx, unit, pdu }) {
    this.plc.requests.length = 0;
    if (this.state === "down") return;
    // Carried out even if it is never answered, which is what makes sending a write again visible.
    const reply = Buffer.from(adu(tx, unit, this.answer(unit, Buffer.from(pdu))));
    if (this.state === "doomed") this.stop();
    else if (this.state === "dropping" && pdu[0] === 16) socket.destroy();
    else if (this.state !== "hung") setTimeout(() => socket.write(reply), this.random.int(2, 10));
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
