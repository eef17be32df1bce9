// Replies with the right ids and function, but an odd size or echo.
import { describe, expect, test } from "bun:test";
import { exception, hex, read, readWrite, registers, writeRegister, writeRegisters } from "../support/wire.ts";
import { cached, everySplit, failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS } from "./line.ts";

const WIDE = hex("03 04 0012 34AB");
const LENIENT = { connection: { lenientReplies: true } };
const LINES = [
  ["TCP", {}],
  ["TCP matched by order", LENIENT],
  ["TCP cut by function", { connection: { lenientFraming: true } }],
  ["RTU", RTU],
];

describe.each(LINES)("on %s", (_, keys) => {
  test.each([
    ["registers four bytes wide", "04 0026 0001", "04 04 001234AB"],
    ["fewer registers than were asked for", "03 0000 0003", "03 02 0007"],
    ["no data", "03 0000 0003", "03 00"],
    ["a byte for each coil", "01 0000 0003", "01 03 01 00 01"],
    ["wide registers in a read and write", "17 0000 0001 0000 0001 02 0001", "17 04 00000001"],
    ["a clamped value", "06 000D 006A", "06 000D 0064"],
    ["another address", "05 0003 FF00", "05 0004 FF00"],
    ["another quantity", "0F 0000 0003 01 05", "0F 0000 0008"],
    ["another mask", "16 0004 00F2 0025", "16 0004 00FF 0025"],
    ["a quantity that counts words", "10 1B59 0001 04 42C80000", "10 1B59 0002"],
  ])("a reply with %s is passed on, however it is split", (_, request, reply) => {
    for (const cuts of everySplit(7 + hex(reply).length)) {
      const { rig, ask } = line({ ...keys, cuts }, ({ frame }) => [frame(hex(reply))]);
      expect([ask(hex(request)), ask(hex(request))]).toEqual([hex(reply), hex(reply)]);
      expect(rig.backend).toMatchObject({ oddReplies: 2, requestsSent: 2, timeouts: 0, hint: null });
    }
  });

  test("an odd reply waits for a better one the first time only", () => {
    const { ask } = line(keys, ({ frame }) => [frame(WIDE)]);
    expect([ask(read(0)), ask.tookMs, ask(read(0)), ask.tookMs]).toEqual([WIDE, 251, WIDE, 1]);
  });

  test("a proper reply that follows soon is the one believed", () => {
    const { rig, ask } = line(keys, ({ frame }) => [frame(WIDE), 240, frame()]);
    expect([ask(read(7)), rig.backend.discardedReplies]).toEqual([registers([7]), 1]);
  });

  test("a slow device gets twice its usual time to send the proper one", () => {
    const { ask } = line(keys, ({ frame, n }) => (n === 0 ? [600, frame()] : [frame(WIDE), 1100, frame()]));
    expect([ask(read(6)), ask(read(7))]).toEqual([registers([6]), registers([7])]);
  });

  test("a proper reply that has begun is waited for", () => {
    const { ask } = line(keys, ({ frame }) => [frame(WIDE), 240, frame().slice(0, 4), 100, frame().slice(4)]);
    expect(ask(read(7))).toEqual(registers([7]));
  });

  test("odd replies that keep coming do not put the answer off", () => {
    const { ask } = line(keys, ({ frame }) => [frame(WIDE), 200, frame(WIDE), 200, frame(WIDE)]);
    expect([ask(read(7)), ask.tookMs]).toEqual([WIDE, 251]);
  });

  test("a request that has had a proper reply gets no odd one, and the status says what came", () => {
    const { rig, ask } = line(keys, ({ frame, n }) => (n > 0 ? [frame(WIDE)] : undefined));
    expect([ask(read(7)), ask(read(7))]).toEqual([registers([7]), failed(3)]);
    expect(rig.backend.lastError).toContain("odd size");
  });

  test("an exception is no proper reply", () => {
    const { ask } = line(keys, ({ frame, n }) => [frame(n === 0 ? exception(3, 6) : WIDE)]);
    expect([ask(read(7)), ask(read(7))]).toEqual([exception(3, 6), WIDE]);
  });

  test("an odd reply is not cached", () => {
    const { rig, plc, ask } = line({ ...keys, ...cached() }, ({ frame }) => [frame(WIDE)]);
    expect([ask(read(0)), ask(read(0))]).toEqual([WIDE, WIDE]);
    expect([plc.requests.length, rig.backend.cacheEntryCount]).toEqual([2, 0]);
  });

  test("an odd reply to a read of a tag fails", () => {
    const { ask } = line({ ...keys, bcdTags: { add: [{ address: 5, width: 16 }] } }, ({ frame }) => [frame(WIDE)]);
    expect([ask(read(5)), ask(readWrite(5, 1, 9, [1])), ask(read(6))]).toEqual([failed(3), failed(23), WIDE]);
  });

  test("an odd reply to a merged read is not sliced: each read goes again by itself", () => {
    const wide = ({ address, pdu }) => registers(Array.from({ length: pdu[4] * 2 }, (_, i) => address * 10 + i));
    const { rig, plc, ask } = line({ ...keys, mergeReads: true }, (request) =>
      request.pdu[4] === 1 ? undefined : [request.frame(wide(request))],
    );
    for (const address of [1, 2]) ask(read(address));
    const clients = [50, 1, 2].map((address) => rig.client().send(read(address)));
    rig.advance(9000);
    expect(plc.pdus.slice(2)).toEqual([read(50), read(1, 2), read(1), read(2)]);
    expect(clients.slice(1).map(({ pdus }) => pdus)).toEqual([[registers([1])], [registers([2])]]);
  });

  test("an odd reply is passed on when the device hangs up, and one new connection is made", () => {
    const { plc, ask } = line(keys, ({ frame }) => [frame(WIDE), 5, HANG_UP]);
    expect([ask(read(0)), ask.tookMs, plc.requests.length, plc.sockets.length]).toEqual([WIDE, 6, 1, 2]);
  });

  test("a reply with another function is never passed on", () => {
    const { rig, ask } = line(keys, ({ frame }) => [frame(registers([1], 4))]);
    expect([ask(read(0)), rig.backend.lastError]).toEqual([failed(3), expect.stringContaining("another function")]);
  });
});

test("an odd echo under the right transaction id passes at once, whatever came before", () => {
  const { ask } = line({}, ({ frame, n }) => (n > 0 ? [frame(writeRegister(1, 100))] : undefined));
  ask(writeRegister(1, 106));
  expect([ask(writeRegister(1, 106)), ask.tookMs]).toEqual([writeRegister(1, 100), 1]);
});

test("a proper reply ends the habit, so that an odd one is waited on again", () => {
  const other = writeRegister(9, 9);
  const { ask } = line(RTU, ({ frame, n }) => [[frame(other)], undefined, [frame(other), 100, frame()]][n]);
  const replies = [1, 2, 3].map((value) => ask(writeRegister(1, value)));
  expect(replies).toEqual([other, writeRegister(1, 2), writeRegister(1, 3)]);
});

test("a proper reply that follows one already passed on is known as late, not as having wrong ids", () => {
  const { rig, ask } = line({}, ({ frame, n }) => (n === 0 ? [frame(WIDE), 400, frame()] : SILENCE));
  expect([ask(read(0)), ask(read(1)), rig.backend.hint]).toEqual([WIDE, failed(3), null]);
});

describe("where replies match by order", () => {
  test("on TCP an odd size costs the connection, so that the real reply cannot pass for the next", () => {
    const { ask } = line(LENIENT, ({ frame, n }) => (n === 0 ? [frame(WIDE), 300, frame()] : [200, frame()]));
    expect([ask(read(0)), ask(read(1))]).toEqual([WIDE, registers([1])]);
  });

  test.each([
    ["an odd echo", LENIENT, writeRegister(1, 106), writeRegister(1, 100)],
    ["an odd size on RTU", RTU, read(0), WIDE],
    ["an odd size under its own id", {}, read(0), WIDE],
  ])("%s keeps the connection", (_, keys, request, reply) => {
    const { plc, ask } = line(keys, ({ frame }) => [frame(reply)]);
    expect([ask(request), plc.sockets.length]).toEqual([reply, 1]);
  });

  test.each([
    [read(0, 2), read(5)],
    [read(0x05_00, 2), read(0x04_05)],
    [writeRegister(1, 1), writeRegister(2, 2)],
  ])("a duplicate of the reply to %j is not an odd reply to %j", (first, second) => {
    for (const keys of [RTU, LENIENT]) {
      const { ask } = line(keys, ({ frame, n }) => (n === 0 ? [frame(), 20, frame()] : SILENCE));
      ask(first);
      expect(ask(second)).toEqual(failed(second[0]));
    }
  });

  test("by id, an odd reply may equal the last proper one", () => {
    const { ask } = line({}, ({ frame }) => [frame(WIDE)]);
    expect([ask(read(0, 2)), ask(read(0))]).toEqual([WIDE, WIDE]);
  });

  test("a value clamped to the one last written is no duplicate", () => {
    const { ask } = line(RTU, ({ frame }) => [frame(writeRegister(1, 100))]);
    ask(writeRegister(1, 100));
    expect(ask(writeRegister(1, 106))).toEqual(writeRegister(1, 100));
  });

  test.each([
    [read(0, 2), read(5)],
    [writeRegister(1, 1), writeRegister(2, 2)],
    [writeRegisters(1, [1]), writeRegisters(1, [1, 2])],
  ])("a late reply to %j is not an odd reply to %j", (first, second) => {
    const { ask } = line(RTU, ({ frame, n }) => (n === 0 ? [2 * TIMEOUT_MS + 10, frame()] : SILENCE));
    expect([ask(first), ask(second)]).toEqual([failed(first[0]), failed(second[0])]);
  });

  test("a late odd reply is not the proper reply to a wider read", () => {
    const { ask } = line(RTU, ({ frame, n, pdu, fc }) => {
      if (n === 1) return [2 * TIMEOUT_MS + 10, frame(WIDE)];
      return [20, frame(fc === 3 && pdu[4] === 1 ? WIDE : undefined)];
    });
    expect([ask(read(0)), ask(read(0)), ask(read(8, 2))]).toEqual([WIDE, failed(3), registers([8, 9])]);
  });

  test("a device with wide registers is read again after a lost frame", () => {
    const wide = ({ fc, address, pdu }) => registers(new Array(pdu[4] * 2).fill(address), fc);
    const { ask } = line(RTU, (request) => (request.n === 0 ? SILENCE : [request.frame(wide(request))]));
    expect([ask(read(1)), ask(read(2)), ask(read(3))]).toEqual([failed(3), registers([2, 2]), registers([3, 3])]);
  });
});

test("on RTU a wide unit's late reply to a new read is not taken for a read of twice the size", () => {
  const wide = ({ fc, address, pdu }) => [fc, pdu[4] * 4, ...new Array(pdu[4] * 4).fill(address)];
  const { ask } = line({ ...RTU, isInOrder: true }, (request) => [
    request.address === 1 ? TIMEOUT_MS + 100 : 10,
    request.frame(wide(request)),
  ]);
  ask(read(30, 3));
  expect([ask(read(1)), ask(read(10, 2))]).toEqual([failed(3), [3, 8, ...new Array(8).fill(10)]]);
});

test.each([
  ["converted", 0x1000, 1000],
  ["passed raw if it is no BCD", 0x100a, 0x100a],
])("the clamped echo of a write to a BCD tag is %s", (_, echoed, value) => {
  const { ask } = line({ bcdTags: { add: [{ address: 5 }] } }, ({ frame }) => [frame(writeRegister(5, echoed))]);
  expect(ask(writeRegister(5, 5000))).toEqual(writeRegister(5, value));
});
