// Devices and clients that keep going by themselves, on a Rig's clock.
import { Rig } from "./rig.ts";
import { exception, read, withCrc } from "./wire.ts";

export const FAILED_READ = exception(3, 0x0b);
export const FAILED_WRITE = exception(6, 0x0b);

export const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
export const reads = (count, from = 0) => times(count, (i) => read(from + i));

/** The PLC holds its replies, and another client's read is on the wire. `sent()` is what has followed that read. */
export function busyRig(config, prepare = () => {}) {
  const rig = new Rig(config);
  prepare(rig);
  rig.plc.hold();
  rig.client().send(read(60_000));
  const before = rig.plc.requests.length;
  return Object.assign(rig, { sent: () => rig.plc.pdus.slice(before) });
}

/** As after SIGSTOP: time has passed, and every timer and delivery that fell due meanwhile comes late. */
export function stall({ clock }, ms) {
  clock.time += ms;
  for (const timer of clock.timers) timer.at = Math.max(timer.at, clock.time);
  clock.advance(0);
}

/**
 * A gateway whose units answer in `scanMs`, unless `rig.ignores(request)`. `kind` says what comes of that: nothing, on
 * "tcp" and "rtu", or after a second the exception of a gateway that answers "0A" or "0B".
 */
export function gatewayRig(kind = "tcp", { plc, ...config } = {}, scanMs = 100) {
  const protocol = kind === "rtu" ? "rtu-over-tcp" : "tcp";
  const rig = new Rig({ plc: { protocol, ...plc }, ...config }, ({ plc: device, clock }) => {
    if (kind !== "rtu") return;
    device.reply = ({ unit, pdu }) => device.socket.deliver(withCrc([unit, ...device.answer(pdu)]));
    device.accept = (socket) => {
      device.sockets.push(socket);
      socket.onWrite = ([unit, ...rest]) => {
        device.requests.push({ unit, pdu: rest.slice(0, -2), at: clock.now() });
        device.onRequest(device.requests.at(-1));
      };
    };
  });
  rig.ignores = () => false;
  rig.plc.onRequest = (request) => {
    const later = (ms, pdu) => rig.clock.after(ms, () => rig.plc.reply(request, pdu));
    if (!rig.ignores(request)) later(scanMs);
    else if (kind.startsWith("0")) later(1000, exception(request.pdu[0], Number.parseInt(kind, 16)));
  };
  return rig;
}

/** Asks every `everyMs`, or with 0 as soon as it is answered. Notes when it was `served`, and when it `failed`. */
export function poll(rig, unit, pdu, everyMs = 0, startMs = 0) {
  const { clock } = rig;
  const client = rig.client();
  const poller = { served: [], failed: [], isStopped: false };
  let askedAt;
  const ask = () => {
    askedAt = clock.now();
    if (!poller.isStopped) client.sendTo(unit, pdu);
  };
  client.sendRaw = (bytes) => client.socket.deliver(bytes);
  client.socket.onWrite = (frame) => {
    (frame[7] & 0x80 ? poller.failed : poller.served).push(clock.now());
    clock.after(Math.max(1, askedAt + everyMs - clock.now()), ask);
  };
  clock.after(startMs, ask);
  return poller;
}

/** Only reads that were answered last time are merged, and only values that tell are trusted. For `busyRig`, too. */
export const answering =
  (pdus, { units = [1], ports = [5020] } = {}) =>
  (rig) => {
    rig.plc.registers = rig.plc.registers.map((_, address) => (address % 1000) + 5);
    for (const client of ports.map((port) => rig.client(port)))
      for (const unit of units) for (const pdu of pdus) client.ask(pdu, unit);
    rig.plc.requests.length = 0;
  };
