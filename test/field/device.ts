// A stand-in for a device in the field: slow, on any framing, and with whatever habit a test gives it.
import { join } from "node:path";
import { scratch } from "../support/process.ts";
import { Pty } from "../support/pty.ts";
import { TcpServer } from "../support/tcp.ts";
import { adu, frameReader, rtuFrame } from "../support/wire.ts";

/** What `behave` returns for a request that is neither carried out nor answered. */
export const IGNORE = Symbol("ignore");

/** Like `frameReader`. A request ends where its CRC first fits, which for functions 01 to 06 is not before 8 bytes. */
function rtuReader() {
  let held = [];
  return (chunk) => {
    const frames = [];
    for (const byte of chunk) {
      held.push(byte);
      const [unit, ...pdu] = held.slice(0, -2);
      if (held.length < (pdu[0] <= 6 ? 8 : 4) || !Bun.deepEquals(held, rtuFrame(unit, pdu))) continue;
      frames.push({ tx: 0, unit, pdu });
      held = [];
    }
    return frames;
  };
}

const RTU = { reader: rtuReader, frame: (_tx, unit, pdu) => rtuFrame(unit, pdu) };
const FRAMINGS = { tcp: { reader: frameReader, frame: adu }, "rtu-over-tcp": RTU, rtu: RTU };

/** Works on one request at a time, over all its connections. Each register starts out holding its own address. */
export class Device extends TcpServer {
  /** In order of arrival, as `{ tx, unit, pdu, fc, address, at, socket }`. */
  requests = [];
  work = Promise.resolve();

  /**
   * `behave(request)` returns nothing for the usual reply, `IGNORE`, or any of `{ afterMs, pdu, bytes }` in place of
   * the scan time, the reply and its whole frame. With `copiesReplies`, every connection gets every reply.
   * The protocol "rtu" puts the device on a pseudo-terminal.
   */
  static start({ scanMs = 0, protocol = "tcp", copiesReplies = false, behave = () => {} } = {}) {
    const device = Object.assign(new Device(), { scanMs, protocol, copiesReplies, behave });
    device.registers = device.registers.map((_, address) => address);
    device.newReader = FRAMINGS[protocol].reader;
    return protocol === "rtu" ? device.plugIn() : device.listen();
  }

  plugIn() {
    const cut = this.newReader();
    this.folder = scratch();
    this.pty = new Pty(join(this.folder.path, "tty"), (chunk) => {
      for (const frame of cut(chunk)) this.onFrame({ ...frame, socket: this.pty });
    });
    return this;
  }

  /** The keys of a config entry that lead here. */
  get route() {
    const { protocol, pty, port } = this;
    return pty ? { protocol, host: undefined, serial: { path: pty.path } } : { protocol, port };
  }

  /** The PDUs of the writes that have arrived, for one unit or for all. */
  writes(unit = undefined) {
    return this.requests.filter((each) => each.fc === 6 && each.unit === (unit ?? each.unit)).map(({ pdu }) => pdu);
  }

  onFrame(frame) {
    const [fc, high, low] = frame.pdu;
    const request = { ...frame, fc, address: high * 256 + low, at: performance.now() };
    this.requests.push(request);
    const habit = this.behave(request);
    if (habit !== IGNORE) this.work = this.work.then(() => this.reply(request, habit));
  }

  async reply(request, { afterMs = this.scanMs, pdu, bytes } = {}) {
    if (afterMs > 0) await Bun.sleep(afterMs);
    const frame = bytes ?? FRAMINGS[this.protocol].frame(request.tx, request.unit, pdu ?? this.answer(request.pdu));
    for (const socket of this.copiesReplies ? this.sockets : [request.socket]) socket.write(Buffer.from(frame));
  }

  [Symbol.dispose]() {
    if (!this.pty) return super[Symbol.dispose]();
    this.pty[Symbol.dispose]();
    this.folder[Symbol.dispose]();
  }
}
