// Cutting RTU replies out of a byte stream, among zeros, noise and echoes.
import { describe, expect, test } from "bun:test";
import { exception, hex, read, readWrite, registers, withCrc, writeRegister, writeRegisters } from "../support/wire.ts";
import { everySplit, failed, HANG_UP, line, RTU, UNTROUBLED } from "./line.ts";

const zeros = (count) => new Array(count).fill(0);

test.each([
  [1, 0],
  [0, 1],
  [1, 1],
  [3, 4],
])("%d zeros before a reply and %d after it are skipped, whenever they come", (before, after) => {
  const requests = [read(3), writeRegister(1, 2), read(0, 200), hex("08 0000 A537"), readWrite(3, 1, 9, [1])];
  const replies = [registers([3]), requests[1], exception(3, 3), requests[3], registers([3], 23)];
  for (const unit of [1, 3, 0]) {
    for (const cuts of everySplit(8 + before + after)) {
      const { rig, ask } = line({ ...RTU, broadcast: "off", cuts }, ({ frame }) => [
        9,
        [...zeros(before), ...frame(), ...zeros(after)],
      ]);
      expect(requests.map((pdu) => [ask(pdu, unit), ask.tookMs < 50])).toEqual(replies.map((pdu) => [pdu, true]));
      expect(rig.backend).toMatchObject(UNTROUBLED);
    }
  }
});

test("a zero and part of a reply are not taken for a frame of unit 0, though their CRC fits", () => {
  const head = withCrc(hex("00 28 03 06 11"));
  const reply = [3, 6, ...head.slice(4), 1, 2, 3];
  const { ask } = line({ ...RTU, cuts: [head.length] }, ({ frame }) => [[0, ...frame(reply)]]);
  expect(ask(read(0, 3), 0x28)).toEqual(reply);
});

test("unit 0 may answer a vendor's function", () => {
  const { ask } = line(RTU);
  expect([ask(hex("41 01 02"), 0), ask.tookMs]).toEqual([hex("41 01 02"), 1]);
});

test("a zero in place of a reply is no reply, and does not cost the connection", () => {
  const { rig, ask } = line(RTU, () => [[0]]);
  expect(ask(read(0))).toEqual(failed(3));
  expect(rig.backend).toMatchObject({ connectsSuccess: 1, lastError: expect.stringContaining("no reply") });
});

test.each([
  ["a diagnostic whose CRC ends in 00", "08 000B 0000", "08 000B 001C"],
  ["a longer diagnostic", "08 0015 0003", "08 0015 0003 0004 0001 0002"],
  ["a byte count of two bytes", "03 7002 0001", "03 0002 1781"],
  ["a byte count that is too high", "03 0000 0001", "03 04 0001"],
  ["the right byte count and too little data", "03 0000 0002", "03 04 0001"],
  ["an echo without its address", "06 0001 0002", "06 0002"],
  ["an exception without its code", "01 04A1 0001", "81"],
  ["127 registers", "03 0000 007F", `03 FE ${"0102".repeat(127)}`],
])("%s is whole, however it is split", (_, request, reply) => {
  for (const cuts of everySplit(Math.min(16, hex(reply).length + 3))) {
    const { ask } = line({ ...RTU, cuts }, ({ frame }) => [frame(hex(reply))]);
    expect([ask(hex(request)), ask.tookMs < 600]).toEqual([hex(reply), true]);
  }
});

test.each([
  ["from unit 0", 0, [], []],
  ["behind a zero", 1, [0], []],
  ["just before a hang-up", 1, [], [HANG_UP]],
])("a short reply %s is passed on", (_, unit, noise, then) => {
  const { ask } = line({ ...RTU, broadcast: "off" }, ({ frame }) => [[...noise, ...frame(hex("06 0002"))], ...then]);
  expect(ask(writeRegister(1, 2), unit)).toEqual(hex("06 0002"));
});

test.each([
  ["AA 55", hex("AA 55")],
  ["FF", [0xff]],
  ["a MAC address", [...Buffer.from("0030F9123456\r\n")]],
  ["a vendor's frame", withCrc(hex("01 41 33 11 00"))],
])("a reply behind %s is found, however it is split", (_, noise) => {
  for (const cuts of everySplit(noise.length + 7)) {
    const { rig, ask } = line({ ...RTU, cuts }, ({ frame }) => [[...noise, ...frame()]]);
    expect([ask(read(3)), rig.backend.connectsSuccess]).toEqual([registers([3]), 1]);
  }
});

test.each([
  ["that pauses", (frame) => [frame.slice(0, 10), 500, frame.slice(10)], true],
  ["that is damaged", (frame) => [frame.with(-1, frame.at(-1) ^ 1)], false],
])("a frame inside the data of a reply %s is not taken for the reply", (_, send, isAnswered) => {
  const reply = [3, 8, ...withCrc([1, ...registers([99])]), 7];
  const { ask } = line(RTU, ({ frame }) => send(frame(reply)));
  expect(ask(read(0, 4))).toEqual(isAnswered ? reply : failed(3));
});

test("another function's frame may pause too", () => {
  const other = withCrc([1, ...registers([1, 2], 4)]);
  const { rig, ask } = line(RTU, ({ frame }) => [other.slice(0, 4), 500, other.slice(4), frame()]);
  expect([ask(read(3)), rig.backend.connectsSuccess]).toEqual([registers([3]), 1]);
});

test("a damaged reply is asked for again without a timeout, though another function's frame follows it", () => {
  const damaged = (frame) => [[...frame().with(3, 9), ...frame(registers([7], 4))]];
  const { rig, ask } = line(RTU, ({ frame, n }) => (n === 0 ? damaged(frame) : undefined));
  expect([ask(read(3)), rig.backend.timeouts]).toEqual([registers([3]), 0]);
});

test("a reply with a bad CRC is asked for again within even a short timeout", () => {
  const keys = { ...RTU, connection: { backendRequestTimeoutMs: 200 } };
  const { rig, ask } = line(keys, ({ frame, n }) => (n === 0 ? [frame().with(3, 9)] : undefined));
  expect([ask(read(3)), rig.backend.lastError]).toEqual([registers([3]), expect.stringContaining("wrong CRC")]);
});

describe.each([[read(3)], [read(0x7002, 2)], [writeRegisters(1, [5])]])("an adapter's echo of %j", (request) => {
  const echo = withCrc([1, ...request]);

  test("is skipped, however it is split", () => {
    for (const cuts of everySplit(echo.length + 7)) {
      const { plc, ask } = line({ ...RTU, cuts }, ({ frame }) => [[...echo, ...frame()]]);
      expect([ask(request), ask.tookMs < 50]).toEqual([plc.answer(request), true]);
    }
  });

  test("is not taken for the reply", () => {
    const { rig, ask } = line(RTU, () => [echo]);
    expect([ask(request), rig.backend.lastError]).toEqual([failed(request[0]), expect.stringContaining("echo")]);
  });
});

test("noise while nothing is asked is dropped, and does not cost the connection", () => {
  const { rig, ask } = line(RTU, ({ frame }) => [[...frame(), 0xff]]);
  expect([ask(read(1)), ask(read(2))]).toEqual([registers([1]), registers([2])]);
  expect(rig.backend).toMatchObject({ connectsSuccess: 1, discardedReplies: 2 });
});

test("a vendor's reply whose CRC ends in 00 is whole when it comes byte by byte", () => {
  const { ask } = line({ ...RTU, cuts: [1, 2, 3, 4, 5, 6] }, ({ frame }) => [frame(hex("41 02 00 50"))]);
  expect([ask(hex("41 01")), ask.tookMs < 50]).toEqual([hex("41 02 00 50"), true]);
});
