// The real service on a fake clock, with clients that speak RTU and devices that speak ASCII or UDP.
import { FakeSocket } from "../support/fake-network.ts";
import { Rig } from "../support/rig.ts";
import { asciiFrame, readSerialFrame, rtuFrame } from "../support/wire.ts";

export const PATH = "/dev/master";
/** At 9,600 baud. */
export const GAP_MS = 38_500 / 9600;

/** The master's end of `listenSerial`. Each write of the proxy's is kept as `{ unit, pdu, at }`. */
export class Master {
  replies = [];
  opened = [];
  isPlugged = true;
  echoes = false;
  echo = [];

  constructor(clock) {
    this.clock = clock;
  }

  get pdus() {
    return this.replies.map(({ pdu }) => pdu);
  }

  open(serial, handler) {
    return this.clock.after(0, () => {
      if (!this.isPlugged) return handler.onFail("no such device");
      this.opened.push(serial);
      this.socket = new FakeSocket(this.clock, undefined);
      this.socket.onWrite = (bytes) => {
        const frame = readSerialFrame("rtu", [...bytes]);
        if (!frame) throw new Error("the proxy sent the master bytes that are no frame");
        this.replies.push({ ...frame, at: this.clock.now() });
        if (!this.echoes) return;
        this.echo.push(...bytes);
        this.clock.after(8, () => this.deliver([]));
      };
      this.socket.handler = handler.onOpen(this.socket);
    });
  }

  /** Behind any echo that the adapter still holds. */
  deliver(bytes) {
    const all = [...this.echo.splice(0), ...bytes];
    if (all.length > 0) this.socket.deliver(all);
  }

  /** Says the bytes, and then nothing for a while. */
  say(bytes, silenceMs = 20) {
    this.deliver(bytes);
    this.clock.advance(silenceMs);
    return this;
  }

  ask(pdu, unit = 1, waitMs = 100) {
    const count = this.replies.length;
    return this.say(rtuFrame(unit, pdu), waitMs).pdus[count];
  }
}

/** `config` is the Rig's, or the keys of its one entry, which gets a serial master as unit 1. */
export function masterRig(config = {}, prepare = () => {}) {
  let master;
  const whole = config.plcs ? config : { plc: { listenSerial: { path: PATH }, units: [1], ...config } };
  const rig = new Rig(whole, (own) => {
    master = new Master(own.clock);
    own.network.openSerial = (serial, handler) => master.open(serial, handler);
    prepare(own, master);
  });
  return { rig, master };
}

/** A client that is set up for a serial server. */
export function rtuClient(rig, port = 5020) {
  const client = rig.client(port);
  client.socket.onWrite = (chunk) => {
    for (let rest = [...chunk]; rest.length > 0; ) {
      const [, fc, count] = rest;
      const size = fc > 0x80 ? 5 : fc <= 4 || fc === 23 ? 5 + count : fc === 6 || fc === 16 ? 8 : rest.length;
      client.replies.push(readSerialFrame("rtu", rest.slice(0, size)));
      rest = rest.slice(size);
    }
  };
  client.sendTo = (unit, ...pdus) => client.sendRaw(pdus.flatMap((pdu) => rtuFrame(unit, pdu)));
  return client;
}

/** Makes a scripted PLC a device behind a serial server that speaks ASCII. */
export function speakAscii(plc, frame = asciiFrame) {
  plc.accept = (socket) => {
    plc.sockets.push(socket);
    socket.onWrite = (bytes) => {
      const request = { ...readSerialFrame("ascii", [...bytes]), socket };
      plc.requests.push(request);
      plc.clock.after(0, () => plc.onRequest(request));
    };
  };
  plc.reply = ({ socket, unit, pdu }, answer = plc.answer(pdu)) => socket.deliver(frame(unit, answer));
}
