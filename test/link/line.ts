// The service on a fake clock, before a device whose every byte a test decides.
import { Rig } from "../support/rig.ts";
import { splitAt } from "../support/streams.ts";
import { adu, exception, frameReader, withCrc, word } from "../support/wire.ts";

export const HANG_UP = "hang up";
export const SILENCE = [];
export const RTU = { protocol: "rtu-over-tcp" };
export const TIMEOUT_MS = 3000;
export const UNTROUBLED = { connectsSuccess: 1, discardedReplies: 0, timeouts: 0, lastError: null };
export const failed = (fc) => exception(fc, 0x0b);
export const cached = (table = "holding") => ({ cacheRanges: [{ table, address: 0, count: 99, cacheTtlMs: 60_000 }] });

/** The frame that answers a request, with whichever fields `wrong` overrides. */
export function frameOf(protocol, request, pdu, wrong = {}) {
  const { tx, unit, length = pdu.length + 1 } = { ...request, ...wrong };
  return protocol === "tcp" ? adu(tx, unit, pdu).toSpliced(4, 2, ...word(length)) : withCrc([unit, ...pdu]);
}

/** Ways to cut a frame of up to `size` bytes into chunks: whole, byte by byte, and in two at every byte. */
export function everySplit(size) {
  const points = Array.from({ length: size - 1 }, (_, i) => i + 1);
  return [[], points, ...points.map((point) => [point])];
}

/**
 * `behave(request)` returns nothing for the usual reply, or steps: bytes to send, milliseconds to wait, or `HANG_UP`.
 * `request.frame(pdu, wrong)` makes a reply's frame, by default the usual one. Each register holds its own address.
 * With `isInOrder`, one request's steps wait for the last one's.
 * Bytes are split at `cuts`, a millisecond apart. A serial server sends them to whichever connection is newest.
 */
export function line({ cuts = [], isFresh = false, isInOrder = false, greeting, ...keys } = {}, behave = () => {}) {
  const { protocol = "tcp" } = keys;
  const rig = new Rig({ plc: keys }, (starting) => {
    const { plc, clock } = starting;
    starting.startsFresh = isFresh;
    for (let address = 0; address < 2000; address++) plc.registers[address] = address;
    let freeAt = 0;
    const play = (socket, steps) => {
      let delay = 1 + Math.max(0, freeAt - clock.now());
      const deliver = (bytes) => clock.after(delay, () => (protocol === "tcp" ? socket : plc.socket).deliver(bytes));
      for (const step of steps) {
        if (typeof step === "number") delay += step;
        else if (step === HANG_UP) deliver(null);
        else {
          const within = cuts.filter((cut) => cut < step.length);
          for (const [n, chunk] of splitAt(step, within).entries()) {
            if (n > 0) delay++;
            deliver(chunk);
          }
        }
      }
      if (isInOrder) freeAt = clock.now() + delay;
    };
    plc.accept = (socket) => {
      const cut = protocol === "tcp" ? frameReader() : ([unit, ...rest]) => [{ unit, pdu: rest.slice(0, -2) }];
      let count = 0;
      plc.sockets.push(socket);
      if (greeting) play(socket, greeting);
      socket.onWrite = (chunk) => {
        for (const asked of cut(chunk)) {
          const frame = (pdu = plc.answer(asked.pdu), wrong = {}) => frameOf(protocol, asked, pdu, wrong);
          const [fc, high, low] = asked.pdu;
          const place = { n: plc.requests.length, onConnection: count++, at: clock.now(), socket };
          const request = { ...asked, ...place, fc, address: high * 256 + low, frame };
          plc.requests.push(request);
          play(socket, behave(request) ?? [frame()]);
        }
      };
    };
  });
  const client = rig.client();
  /** Lets time pass until the reply comes, and notes in `tookMs` how long that was. */
  const ask = (pdu, unit = 1) => {
    const [count, start] = [client.replies.length, rig.clock.now()];
    client.sendTo(unit, pdu);
    while (client.replies.length === count && rig.clock.now() < start + 30_000 && rig.clock.timers.length > 0) {
      rig.advance(rig.clock.timers[0].at - rig.clock.now());
    }
    ask.tookMs = rig.clock.now() - start;
    return client.replies[count]?.pdu;
  };
  return { rig, plc: rig.plc, client, ask };
}

/** Answers after `ms`, with the transaction id of whichever request is newest by then. */
export function withNewestId(clock, plc, ms) {
  return ({ frame }) => {
    clock.after(ms, () => plc.socket.deliver(frame(undefined, { tx: plc.requests.at(-1).tx })));
    return SILENCE;
  };
}
