// Devices that hang up, want to be left alone, take broadcasts, or have one memory under several names.
import { describe, expect, test } from "bun:test";
import { readinessProblems } from "../../src/admin/status.ts";
import { hex, read, registers, writeCoil, writeRegister, writeRegisters } from "../support/wire.ts";
import { cached, failed, HANG_UP, line, RTU, SILENCE } from "./line.ts";

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const sentAt = (plc) => plc.requests.map(({ at }) => at);
const hangsUpAfter =
  (ms) =>
  ({ frame, onConnection }) =>
    onConnection === 0 ? [frame(), ms, HANG_UP] : SILENCE;

describe("a device that hangs up after every reply", () => {
  const mixed = times(12, (n) => (n % 3 === 0 ? read(50) : writeRegister(n, 1)));
  const replies = mixed.map((pdu) => (pdu[0] === 3 ? registers([50]) : pdu));

  test.each([0, 5, 45])("%d ms later loses no write, and gets a connection for each request", (ms) => {
    for (const keys of [{}, RTU, { connection: { idleCloseMs: 500 } }]) {
      const { rig, plc, ask } = line({ ...keys, isFresh: true }, hangsUpAfter(ms));
      expect(mixed.map((pdu) => ask(pdu))).toEqual(replies);
      expect([plc.pdus, rig.backend.lastError]).toEqual([mixed, null]);
    }
  });

  test("on RTU loses no read either", () => {
    const { plc, ask } = line({ ...RTU, isFresh: true }, hangsUpAfter(5));
    expect([ask(read(1)), ask(read(2)), plc.pdus]).toEqual([registers([1]), registers([2]), [read(1), read(2)]]);
  });

  test("300 ms later is recognised from two reads", () => {
    const { plc, ask } = line({ isFresh: true }, hangsUpAfter(300));
    ask(read(1));
    expect(mixed.map((pdu) => ask(pdu))).toEqual(replies);
    expect(plc.pdus.slice(2)).toEqual(mixed);
  });

  test("120 ms after an odd reply is timed from that reply, not from the end of the wait for a better one", () => {
    const { ask } = line({ isFresh: true }, ({ onConnection, n, frame }) =>
      onConnection > 0 ? SILENCE : [frame(n === 0 ? [3, 4, 0, 1, 0, 2] : undefined), 120, HANG_UP],
    );
    ask(read(0));
    ask(read(1));
    expect(ask(writeRegister(0, 7))).toEqual(writeRegister(0, 7));
  });

  test("is given the least wait even if it was quicker before", () => {
    const { ask } = line({ isFresh: true }, (request) => hangsUpAfter(request.n === 0 ? 1 : 40)(request));
    expect(mixed.map((pdu) => ask(pdu))).toEqual(replies);
  });

  test("is sent one request at a time, whatever pipelineDepth says", () => {
    const { rig, plc, client, ask } = line({ isFresh: true, connection: { pipelineDepth: 4 } }, hangsUpAfter(5));
    ask(read(0));
    rig.advance(10);
    client.send(read(1), read(2), read(3));
    rig.advance(100);
    expect(plc.pdus).toEqual(times(4, (n) => read(n)));
  });
});

describe("a device that stays", () => {
  test("has one write held for 50 ms, and no read", () => {
    const { plc, ask } = line({ isFresh: true });
    for (let i = 0; i < 3; i++) ask(writeRegister(0, i));
    expect(sentAt(plc)).toEqual([0, 51, 52]);
    plc.hangUp();
    for (let i = 0; i < 2; i++) ask(writeRegister(0, i));
    expect(sentAt(plc).slice(3)).toEqual([53, 54]);

    const reader = line({ isFresh: true });
    for (let i = 0; i < 2; i++) reader.ask(read(i));
    expect(sentAt(reader.plc)).toEqual([0, 1]);
  });

  test("has its write sent after the wait, though another timer rings first", () => {
    const { ask } = line({ isFresh: true, connection: { requestGapMs: 20 } });
    ask(read(0));
    expect([ask(writeRegister(0, 1)), ask.tookMs]).toEqual([writeRegister(0, 1), 51]);
  });

  test("is not taken to hang up for closing after a second of quiet", () => {
    const { rig, ask } = line({ isFresh: true }, ({ frame, n }) => (n === 0 ? [frame(), 1000, HANG_UP] : undefined));
    ask(read(0));
    rig.advance(2000);
    ask(read(1));
    expect([ask(read(2)), ask.tookMs]).toEqual([registers([2]), 1]);
  });
});

describe("a login that belongs to the connection", () => {
  test.each([{}, RTU])("outlasts nine timeouts of absent units, or two of ignored addresses: %j", (keys) => {
    const { rig, plc, ask } = line(keys, ({ unit, address }) => (unit !== 1 || address > 900 ? SILENCE : undefined));
    ask(hex("41 0001"));
    for (let unit = 2; unit < 11; unit++) ask(read(0), unit);
    ask(read(0));
    for (const address of [901, 902]) ask(read(address));
    expect(rig.backend.timeouts).toBe(11);
    expect([plc.sockets.length, rig.events("device.disappeared")]).toEqual([1, []]);
  });

  test.each([
    ["ten timeouts of any kind", 10, (n) => [read(0), 2 + n]],
    ["three of a unit that has answered, though it was never asked those", 3, (n) => [read(901 + n), 1]],
  ])("does not outlast %s, and the device has not disappeared for that", (_, count, request) => {
    const { rig, plc, ask } = line({}, ({ n }) => (n > 0 ? SILENCE : undefined));
    ask(read(0));
    for (let n = 0; n < count; n++) ask(...request(n));
    expect([plc.sockets.length, rig.events("device.disappeared")]).toEqual([2, []]);
  });

  test("does not outlast three silences of what used to be answered", () => {
    const { rig, plc, ask } = line({}, ({ n }) => (n < 3 ? undefined : SILENCE));
    for (let i = 0; i < 6; i++) ask(read(i % 3));
    expect([plc.sockets.length, rig.events("device.disappeared").length]).toEqual([2, 1]);
    for (let i = 0; i < 2; i++) ask(read(i));
    expect(plc.sockets).toHaveLength(2);
  });
});

describe("idleCloseMs", () => {
  const IDLE = { connection: { idleCloseMs: 500 } };

  test("connects for a request, and closes that long after the last reply", () => {
    const { rig, plc, ask } = line(IDLE, ({ frame }) => [700, frame()]);
    rig.advance(5000);
    expect(plc.sockets).toEqual([]);
    for (const round of [1, 2]) {
      expect(ask(read(1))).toEqual(registers([1]));
      rig.advance(499);
      expect(rig.backend.state).toBe("connected");
      rig.advance(1);
      expect([rig.backend.state, plc.socket.closed, plc.sockets.length]).toEqual(["idle", true, round]);
    }
    expect(rig.events("backend.idle_closed")).toHaveLength(2);
  });

  test("is no fault, before the first request or after the last", () => {
    const { rig, ask } = line(IDLE);
    for (let i = 0; i < 2; i++, ask(read(0)), rig.advance(1000)) {
      expect(rig.backend).toMatchObject({ state: "idle", lastError: null });
      expect([rig.status.plcs[0].health.level, readinessProblems(rig.gateway)]).toEqual(["ok", []]);
    }
  });

  test("does not hide a device that cannot be reached, and rests again when it is back", () => {
    const { rig, plc, ask } = line(IDLE);
    plc.mode = "off";
    expect([ask(read(0)), rig.status.plcs[0].health.state]).toEqual([failed(3), "Down"]);
    plc.mode = "on";
    rig.advance(6000);
    expect(rig.backend.state).toBe("idle");
  });

  test("sends no heartbeat, and does not return to a device that closes first", () => {
    const connection = { idleCloseMs: 500, keepalive: { backendHeartbeatIdleMs: 100 } };
    const { rig, plc, ask } = line({ connection }, ({ frame }) => [frame(), 300, HANG_UP]);
    ask(read(0));
    rig.advance(10_000);
    expect([plc.requests.length, plc.sockets.length, rig.backend.state]).toEqual([1, 1, "idle"]);
  });

  test("forgets what was left on the old connection", () => {
    const { rig, ask } = line({ ...IDLE, isFresh: true });
    ask(read(0));
    rig.advance(1000);
    ask(read(0));
    expect([ask(writeRegister(0, 1)), ask.tookMs]).toEqual([writeRegister(0, 1), 51]);
  });

  test("connects again for a request that finds the connection unusable", () => {
    const { plc, ask } = line({ connection: { idleCloseMs: 500 } });
    ask(read(1));
    plc.sendRaw(hex("0001 00"));
    expect([ask(read(2)), ask.tookMs, plc.sockets.length]).toEqual([registers([2]), 1, 2]);
  });

  test("can be turned on and off by a reload", () => {
    const { rig } = line();
    rig.reload({ plc: IDLE });
    rig.advance(500);
    expect(rig.backend.state).toBe("idle");
    rig.reload({});
    expect(rig.backend.state).toBe("connected");
  });
});

describe("a write to unit 0", () => {
  const ignoresUnit0 = ({ unit }) => (unit === 0 ? SILENCE : undefined);
  const WRITES = [writeRegister(1, 2), writeCoil(1, true), writeRegisters(1, [2, 3]), hex("0F 0001 0002 01 03")];

  test.each([
    [RTU, WRITES.map(([fc]) => failed(fc))],
    [{ broadcast: "exception" }, WRITES.map(([fc]) => failed(fc))],
    [{ ...RTU, broadcast: "acknowledge" }, WRITES.map((pdu) => pdu.slice(0, 5))],
    [{ ...RTU, broadcast: "silent" }, []],
  ])("under %j is sent once, and the line rests 100 ms", (keys, replies) => {
    const { rig, plc, client } = line(keys, ignoresUnit0);
    client.sendTo(0, ...WRITES).send(read(7));
    rig.advance(401);
    expect([plc.pdus, sentAt(plc)]).toEqual([
      [...WRITES, read(7)],
      [0, 100, 200, 300, 400],
    ]);
    expect(client.pdus).toEqual([...replies, registers([7])]);
    expect(rig.backend).toMatchObject({ timeouts: 0, connectsSuccess: 1, lastError: null });
  });

  test("has the line rest where requests are pipelined", () => {
    const keys = { broadcast: "silent", connection: { pipelineDepth: 4 } };
    const { rig, plc, client } = line(keys, (request) => ignoresUnit0(request) ?? [200, request.frame()]);
    client.send(read(7)).sendTo(0, WRITES[0]).send(read(8));
    rig.advance(500);
    expect(sentAt(plc)).toEqual([0, 0, 100]);
  });

  test("has the line rest though the connection drops", () => {
    const { rig, plc, client } = line(RTU, ({ unit }) => (unit === 0 ? [HANG_UP] : undefined));
    client.sendTo(0, WRITES[0]).send(read(7));
    rig.advance(500);
    expect(sentAt(plc)).toEqual([0, 101]);
  });

  test.each([{}, { ...RTU, broadcast: "off" }])("under %j waits for a reply like any other", (keys) => {
    const { ask } = line(keys, ({ frame }) => [500, frame()]);
    expect(ask(WRITES[0], 0)).toEqual(WRITES[0]);
  });

  test("waits for a reply on RTU once unit 0 has been heard to answer, even late", () => {
    const { rig, ask } = line(RTU, ({ frame }) => [500, frame()]);
    expect(ask(WRITES[0], 0)).toEqual(failed(6));
    rig.advance(1000);
    expect(ask(WRITES[0], 0)).toEqual(WRITES[0]);
  });

  test("is still a broadcast when other units have answered, and a read of unit 0 never is", () => {
    const { ask } = line(RTU, ignoresUnit0);
    ask(read(1));
    expect([ask(WRITES[0], 0), ask.tookMs]).toEqual([failed(6), 100]);
    expect([ask(read(1), 0), ask.tookMs]).toEqual([failed(3), 3000]);
  });

  test.each([
    ["by id", { broadcast: "exception" }],
    ["by order", { broadcast: "exception", connection: { lenientReplies: true } }],
    ["on RTU", { ...RTU, connection: { lenientReplies: true } }],
  ])("that is answered late does not acknowledge the next write, %s", (_, keys) => {
    const { rig, ask } = line(keys, ({ frame, n }) => (n === 0 ? [150, frame()] : SILENCE));
    ask(WRITES[0], 0);
    expect([ask(WRITES[0], 1), rig.backend.hint]).toEqual([failed(6), null]);
  });

  test.each([{}, RTU])("is sent although reads of unit 0 time out while others are answered: %j", (keys) => {
    const { rig, plc, client } = line({ ...keys, connection: { backendRequestTimeoutMs: 300 } }, ignoresUnit0);
    for (let i = 0; i < 13; i++, rig.advance(700))
      client.sendTo(0, i < 3 ? read(0) : writeRegister(1, i)).send(read(0));
    expect(plc.pdus.filter(([fc]) => fc === 6)).toEqual(times(10, (n) => writeRegister(1, n + 3)));
  });
});

describe("a cached register", () => {
  test.each([
    ["overlap", writeCoil(3, true), 1, false],
    ["unit", writeCoil(3, true), 1, true],
    ["unit", writeRegister(70, 1), 1, true],
    ["unit", writeRegister(0, 1), 2, false],
    ["device", writeCoil(3, true), 2, true],
  ])("under invalidate %s, after %j to unit %d, is read again: %p", (invalidate, write, unit, isDropped) => {
    const { plc, ask } = line({ ...cached(), invalidate });
    ask(read(0));
    ask(write, unit);
    plc.registers[0] = 8;
    expect(ask(read(0))).toEqual(registers([isDropped ? 8 : 0]));
  });

  test.each([
    [255, 1],
    [1, 255],
    [0, 1],
    [1, 0],
    [0, 255],
  ])("of unit %d is dropped by a write to unit %d", (reader, writer) => {
    const { ask } = line(cached());
    ask(read(0), reader);
    ask(writeRegister(0, 8), writer);
    expect(ask(read(0), reader)).toEqual(registers([8]));
  });
});
