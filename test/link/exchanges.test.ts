// What may be on the wire together, and what a fault costs.
import { describe, expect, test } from "bun:test";
import { exception, hex, read, registers, withCrc, writeRegister, writeRegisters } from "../support/wire.ts";
import { cached, failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS } from "./line.ts";

const PIPELINED = { connection: { pipelineDepth: 4 } };
const messages = (rig, event) => rig.events(event).map(({ message }) => message);
const sentAt = (plc) => plc.requests.map(({ at }) => at);

test.each([
  [read(1), writeRegister(1, 1), 1],
  [read(2), writeRegister(1, 1), 2],
  [hex("18 0050"), writeRegister(1, 1), 1],
])("with %j on the wire, %j makes it %d", (first, second, count) => {
  const { rig, plc } = line(PIPELINED, () => SILENCE);
  for (const pdu of [first, second]) rig.client().send(pdu);
  expect(plc.requests).toHaveLength(count);
});

test("a new way of matching waits for what is on the wire, and then gets a new connection", () => {
  const { rig, plc, client } = line(PIPELINED, ({ frame }) => [50, frame()]);
  client.send(writeRegister(1, 1));
  rig.reload({ plc: { connection: { pipelineDepth: 4, lenientFraming: true } } });
  client.send(read(2));
  rig.advance(200);
  expect(client.pdus).toEqual([writeRegister(1, 1), registers([2])]);
  expect(plc.requests.map(({ socket }) => plc.sockets.indexOf(socket))).toEqual([0, 1]);
});

test("requestGapMs also counts from a request, and from a timeout", () => {
  const { rig, plc, client } = line({ connection: { pipelineDepth: 2, requestGapMs: 50 } }, () => SILENCE);
  client.send(read(1), read(2), read(3));
  rig.advance(2 * TIMEOUT_MS);
  expect(sentAt(plc)).toEqual([0, 50, TIMEOUT_MS + 100]);
});

test("on TCP, silence ends no frame, though its bytes would pass for an RTU frame", () => {
  const { ask } = line({ connection: { lenientReplies: true } }, () => [withCrc(hex("01 03 00 00"))]);
  expect(ask(read(0))).toEqual(failed(3));
});

test("a late acknowledgement that comes in pieces is still heard", () => {
  const { rig, plc, ask } = line({ ...cached(), broadcast: "exception" }, ({ fc }) => (fc === 6 ? SILENCE : undefined));
  ask(writeRegister(1, 9), 0);
  ask(read(1));
  for (const byte of plc.requests[0].frame()) plc.sendRaw([byte]);
  expect(ask(read(1))).toEqual(registers([9]));
  expect(messages(rig, "multiplex.reply.discarded")).toEqual([expect.stringContaining("late")]);
});

describe("a request that the socket has taken only part of", () => {
  test.each([
    ["times out", {}, 1],
    ["is a broadcast", { broadcast: "exception" }, 0],
  ])("costs the connection when it %s, and the rest is never sent", (_, keys, unit) => {
    const { plc, ask } = line(keys);
    plc.socket.room = 3;
    expect([ask(writeRegister(1, 9), unit), ask(read(1))]).toEqual([failed(6), registers([1])]);
    expect([plc.pdus, plc.sockets.length]).toEqual([[read(1)], 2]);
  });
});

test("part of a frame at a timeout costs the connection at once, though other requests are open", () => {
  const { rig, client } = line(PIPELINED, ({ frame, n }) => [[frame().slice(0, 9)], SILENCE][n]);
  client.send(read(1));
  rig.advance(2000);
  const other = rig.client().send(read(2));
  rig.advance(1001);
  expect([client.pdus, other.pdus]).toEqual([[failed(3)], [registers([2])]]);
});

test("a silent heartbeat costs one connection, where a timeout does too", () => {
  const connection = { lenientReplies: true, keepalive: { backendHeartbeatIdleMs: 1000 } };
  const { rig, plc } = line({ connection }, () => SILENCE);
  rig.advance(1000 + TIMEOUT_MS);
  expect(plc.dialTimes).toEqual([0, 1000 + TIMEOUT_MS]);
});

describe("the log says why a connection ended", () => {
  test.each([
    ["with a request open", () => [HANG_UP], "ended the connection with a request open"],
    ["in the middle of a reply", ({ frame }) => [frame().slice(0, 9), HANG_UP], "only part of a frame"],
  ])("a hang-up %s", (_, behave, words) => {
    const { rig, ask } = line({}, behave);
    expect([ask(writeRegister(1, 1)), ask.tookMs]).toEqual([failed(6), 1]);
    expect(messages(rig, "backend.disconnected")).toEqual([expect.stringContaining(words)]);
  });

  test("stray bytes, unless the device has hung up anyway", () => {
    for (const then of [[], [HANG_UP]]) {
      const { rig, ask } = line({}, ({ frame }) => [frame(), [1], ...then]);
      for (let i = 0; i < 2; i++, rig.advance(1)) expect(ask(read(1))).toEqual(registers([1]));
      expect(messages(rig, "backend.disconnected")).toEqual(then.length > 0 ? [] : [expect.stringContaining("nobody")]);
    }
  });
});

describe("a device that closes each connection soon", () => {
  test("fails a waiting request once it has done so three times", () => {
    const { ask } = line({ greeting: [10, HANG_UP], connection: { connectDelayMs: 100 } });
    expect([ask(read(1)), ask.tookMs]).toEqual([failed(3), 122]);
  });

  test("is dialled less and less often with nothing asked, and 100 ms after the last attempt for a request", () => {
    const { rig, plc, client } = line({ greeting: [10, HANG_UP], isFresh: true });
    rig.advance(950);
    client.send(read(1));
    rig.advance(85);
    expect(plc.dialTimes).toEqual([0, 100, 200, 311, 522, 933, 1033]);
  });
});

describe("on RTU", () => {
  test("a frame ends 250 ms after its last byte, though other timers ring before", () => {
    const keys = { ...RTU, connection: { idleCloseMs: 100 } };
    const { rig, ask } = line(keys, ({ frame, n }) => (n === 0 ? undefined : [frame(hex("06 0002"))]));
    ask(read(0));
    rig.advance(50);
    expect([ask(writeRegister(1, 2)), ask.tookMs]).toEqual([hex("06 0002"), 501]);
  });

  test("the reply to a request that was cut off does not pass for the next one's, on the next connection", () => {
    const { ask } = line({ ...RTU, isInOrder: true }, ({ frame, n }) =>
      n === 0 ? [HANG_UP, 110, frame()] : [20, frame()],
    );
    expect([ask(read(1)), ask(read(2))]).toEqual([registers([1]), registers([2])]);
  });

  test("a read that was cut off goes again at once, with no read of the proxy's own", () => {
    const { plc, ask } = line(RTU, ({ n }) => (n === 0 ? [HANG_UP] : undefined));
    expect([ask(read(1)), plc.pdus, sentAt(plc)]).toEqual([registers([1]), [read(1), read(1)], [0, 1]]);
  });

  test("an odd reply to a resync read ends it at once", () => {
    const odd = ({ frame, fc }) => (fc === 3 ? [frame(registers([1, 2]))] : undefined);
    const { plc, ask } = line(RTU, (request) => (request.n === 0 ? SILENCE : odd(request)));
    for (let i = 0; i < 2; i++) ask(writeRegisters(1, [i]));
    expect(sentAt(plc)).toEqual([0, TIMEOUT_MS, TIMEOUT_MS + 1]);
  });

  test("a write that times out after a frame that could be its own says so", () => {
    const { rig, ask } = line(RTU, ({ frame, n }) => (n === 0 ? SILENCE : [frame(exception(6, 2))]));
    expect([ask(writeRegister(1, 1)), ask(writeRegister(1, 2))]).toEqual([failed(6), failed(6)]);
    expect(rig.backend.lastError).toContain("could be an earlier request's");
  });
});
