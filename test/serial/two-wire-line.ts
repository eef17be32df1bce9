// RS-485 on a fake clock: bytes take time, two talkers garble each other, and the adapter may echo or be unplugged.
import { FakeSocket } from "../support/fake-network.ts";
import { Rig } from "../support/rig.ts";
import { Memory, readSerialFrame, SERIAL_FRAMES } from "../support/wire.ts";

export const PATH = "/dev/rs485";

export class TwoWireLine {
  isPlugged = true;
  /** All that anyone has said, as `{ talker, bytes, start, end, isGarbled }`. */
  talks = [];
  /** What the units understood and carried out, as `{ unit, pdu, at }`. */
  requests = [];
  /** The settings of each time that the port was opened. */
  opened = [];
  units = new Map([1, 2, 3].map((unit) => [unit, new Memory()]));
  /** When each unit will have finished its last reply, since it answers in order. */
  busyUntil = new Map();
  onRequest = (request) => this.reply(request);

  /** `burst` is how many bytes the adapter gathers before it hands them over. */
  constructor(clock, { baud = 9600, protocol = "rtu", echo = false, burst = 1 } = {}) {
    Object.assign(this, { clock, baud, protocol, echo, burst });
    for (const [unit, { registers }] of this.units) for (let i = 0; i < 1000; i++) registers[i] = unit * 1000 + i;
  }

  get characterMs() {
    return 10_000 / this.baud;
  }

  get sent() {
    return this.talks.filter(({ talker }) => talker === "proxy");
  }

  open(serial, handler) {
    return this.clock.after(0, () => {
      if (!this.isPlugged) return handler.onFail("no such device");
      if (this.socket?.closed === false) throw new Error("the port was opened twice");
      this.opened.push(serial);
      this.socket = new FakeSocket(this.clock, undefined);
      this.socket.onWrite = (bytes) => this.talk("proxy", [...bytes]).onEnd((heard) => this.hear(heard));
      this.socket.handler = handler.onOpen(this.socket);
    });
  }

  unplug() {
    this.isPlugged = false;
    this.socket?.end();
  }

  talk(talker, bytes) {
    const { clock, characterMs } = this;
    const talk = { talker, bytes, start: clock.time, end: clock.time + bytes.length * characterMs, isGarbled: false };
    const recent = () => this.talks.slice(-16).filter((other) => other !== talk);
    this.talks.push(talk);
    if (talker === "proxy") this.sendingUntil = talk.end;
    const heard = [];
    let onEnd;
    for (let from = 0; from < bytes.length; from += this.burst) {
      const part = bytes.slice(from, from + this.burst);
      clock.after((from + part.length) * characterMs, () => {
        const isMisread = this.opened.at(-1)?.baud !== this.baud;
        const isHit = recent().some(({ start, end }) => start < clock.time && end > talk.start + from * characterMs);
        talk.isGarbled ||= isHit;
        const received = isHit || isMisread ? part.map((byte, i) => (byte ^ (0x91 + 2 * (from + i))) & 0xff) : part;
        heard.push(...received);
        const isDeaf = !this.echo && this.sendingUntil + 1e-6 >= clock.time;
        if (!isDeaf) this.socket?.deliver(received);
        if (heard.length === bytes.length) onEnd?.(heard);
      });
    }
    return { onEnd: (callback) => (onEnd = callback) };
  }

  hear(bytes) {
    const frame = readSerialFrame(this.protocol, bytes);
    if (!frame || (frame.unit !== 0 && !this.units.has(frame.unit))) return;
    const request = { ...frame, at: this.clock.time };
    this.requests.push(request);
    if (frame.unit === 0) for (const memory of this.units.values()) memory.answer(frame.pdu);
    else this.onRequest({ ...request, answer: this.units.get(frame.unit).answer(frame.pdu) });
  }

  reply({ unit, answer }, { afterMs = 0, change = (bytes) => bytes } = {}) {
    const bytes = change(SERIAL_FRAMES[this.protocol](unit, answer));
    const earliest = Math.max(this.clock.time + afterMs, this.busyUntil.get(unit) ?? 0);
    const start = earliest + Math.max(1.75, 3.5 * this.characterMs);
    this.busyUntil.set(unit, start + bytes.length * this.characterMs);
    this.clock.after(start - this.clock.time, () => this.talk(`unit ${unit}`, bytes));
  }
}

/** The real service on such a line. `serial` and the other keys are the entry's, and `wire` the line's own. */
export function serialRig({ wire = {}, serial = {}, ...keys } = {}, Kind = Rig) {
  const entry = {
    name: "bus",
    listenPort: 5020,
    protocol: wire.protocol,
    connection: { backendRequestTimeoutMs: 300 },
    ...keys,
  };
  const configWith = (changes) => ({
    plcs: [{ ...entry, serial: { path: PATH, baud: wire.baud, ...serial, ...changes } }],
  });
  let line;
  const rig = new Kind(configWith(), ({ clock, network }) => {
    line = new TwoWireLine(clock, wire);
    network.openSerial = (settings, handler) => line.open(settings, handler);
  });
  const client = rig.client();
  /** Lets time pass until the reply comes. */
  const ask = (pdu, unit = 1) => {
    const count = client.replies.length;
    client.sendTo(unit, pdu);
    for (let ms = 0; ms < 30_000 && client.replies.length === count; ms++) rig.advance(1);
    return client.pdus[count];
  };
  return { rig, line, client, ask, configWith };
}

/** Spoils the CRC of an RTU frame, or the LRC of an ASCII one. */
export const flipLast = (bytes) => bytes.with(-3, bytes.at(-3) ^ 1);

/** How long the line had been silent before each request that followed some talk. */
export const gapsOf = ({ talks }) =>
  talks.flatMap(({ talker, start }, i) => (talker === "proxy" && i > 0 ? [start - talks[i - 1].end] : []));

/** The next request is treated in this way, and later ones are answered. */
export function once(line, treat) {
  line.onRequest = (request) => {
    line.onRequest = (next) => line.reply(next);
    treat(request);
  };
}
