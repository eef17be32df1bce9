// When a setting would cure a fault, the log and the status name it.
import { describe, expect, test } from "bun:test";
import { adu, exception, hex, read, registers, withCrc, writeRegister } from "../support/wire.ts";
import { everySplit, failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS } from "./line.ts";

const BY_FUNCTION = { connection: { lenientFraming: true } };
const wrong =
  (fields) =>
  ({ frame }) => [frame(undefined, fields)];

function expectNamed(rig, setting) {
  expect(rig.backend.hint).toContain(setting);
  expect(rig.backend.lastError).toContain(setting);
  expect(rig.events("backend.needs_setting").at(-1).message).toContain(setting);
  expect(JSON.stringify(rig.logs)).not.toContain("no reply");
}

describe.each([
  ["a transaction id of 0", "lenientReplies", {}, read(1), wrong({ tx: 0 })],
  ["another unit id", "lenientReplies", {}, read(1), wrong({ unit: 7 })],
  ["another unit id on RTU", "lenientReplies", RTU, read(1), wrong({ unit: 7 })],
  ["a length field too high", "lenientFraming", {}, read(1), wrong({ length: 6 })],
  ["a length field a byte too low", "lenientFraming", {}, read(1, 2), wrong({ length: 6 })],
  ["a length field far too low", "lenientFraming", {}, read(1, 6), wrong({ length: 6 })],
  ["a length field too low on a write", "lenientFraming", {}, writeRegister(1, 2), wrong({ length: 5 })],
  ["a length field of 0", "lenientFraming", {}, read(1), wrong({ length: 0 })],
  ["a length field low byte first", "lenientFraming", {}, read(1), wrong({ length: 0x500 })],
])("a reply with %s names %s", (_, setting, keys, request, behave) => {
  test("however it is split", () => {
    for (const cuts of everySplit(21)) {
      const { rig, ask } = line({ ...keys, cuts }, behave);
      expect(ask(request)).toEqual(failed(request[0]));
      expectNamed(rig, setting);
    }
  });

  test("with other requests on the wire", () => {
    const { rig, client } = line({ ...keys, connection: { pipelineDepth: 3 } }, behave);
    client.send(request, request.with(2, 20), request.with(2, 40));
    rig.advance(10 * TIMEOUT_MS);
    expectNamed(rig, setting);
  });

  test("when the device hangs up after it", () => {
    const { rig, ask } = line(keys, (asked) => [...behave(asked), HANG_UP]);
    for (let i = 0; i < 5; i++) ask(request);
    expectNamed(rig, setting);
  });

  test("and the setting cures it, and takes the warning away", () => {
    const { rig, plc, ask } = line(keys, behave);
    ask(request);
    rig.advance(100);
    expect(rig.status.plcs[0].health.state).toBe("Needs a setting");
    rig.reload({ plc: { ...keys, connection: { [setting]: true } } });
    expect(rig.backend.hint).toBeNull();
    expect(ask(request)).toEqual(plc.answer(request));
  });
});

test("a reply with the right byte count and too little data is not passed on", () => {
  const { rig, ask } = line({}, ({ frame }) => [frame(hex("03 04 0012"))]);
  expect(ask(read(0, 2))).toEqual(failed(3));
  expectNamed(rig, "lenientFraming");
});

test("a reply that lenientFraming could not cut either does not name it", () => {
  const { rig, ask } = line({}, ({ frame }) => [frame(hex("18 FFFF"), { length: 20 })]);
  expect([ask(hex("18 0000")), rig.backend.hint]).toEqual([failed(0x18), null]);
});

test("an odd reply that a wrong length field cuts short is not passed on in part", () => {
  for (const then of [[], [HANG_UP]]) {
    const { rig, ask } = line({}, ({ frame }) => [frame(hex("03 04 0012 34AB"), { length: 6 }), ...then]);
    expect(ask(read(0))).toEqual(failed(3));
    expectNamed(rig, "lenientFraming");
  }
});

test.each([
  [{}, 'protocol "rtu-over-tcp"', withCrc([1, ...registers([7])])],
  [RTU, 'protocol "tcp"', adu(0x0103, 1, registers([7]))],
])("under %j, the other framing names %s", (keys, setting, bytes) => {
  const { rig, ask } = line(keys, () => [bytes]);
  expect(ask(read(0))).toEqual(failed(3));
  expectNamed(rig, setting);
});

test("a greeting that crosses the first request names connectDelayMs, which cures it", () => {
  const greeting = [[...Buffer.from("Welcome\r\n")]];
  const { rig, ask } = line({ greeting, connection: { idleCloseMs: 100 } });
  expect(ask(read(1))).toEqual(failed(3));
  expectNamed(rig, "connectDelayMs");
  expect(line({ greeting, connection: { idleCloseMs: 100, connectDelayMs: 50 } }).ask(read(1))).toEqual(registers([1]));
});

test.each([
  ["a web server's answer", {}, () => [[...Buffer.from("HTTP/1.1 400")]], "no Modbus frame"],
  ["junk", {}, () => [hex("FF FF FF FF FF FF FF FF 03")], "no Modbus frame"],
  ["junk around a function code", {}, () => [hex("FF FF FF FF FF FF FF 03 02")], "no Modbus frame"],
  ["half a reply", {}, ({ frame }) => [frame().slice(0, 9)], "only part"],
  ["half a reply on RTU", RTU, ({ frame }) => [frame().slice(0, 4)], "only part"],
  ["another function's RTU frame", {}, () => [withCrc([1, ...registers([7], 4)])], "no Modbus frame"],
  ["another function's frame, too short", {}, ({ frame }) => [frame(registers([7], 4), { length: 9 })], "only part"],
  ["half of another function's", {}, ({ frame }) => [frame(hex("04 02 00"), { length: 0 })], "no Modbus frame"],
  [
    "half a reply under lenientFraming",
    BY_FUNCTION,
    ({ frame }) => [frame(hex("03 02 00"), { length: 0 })],
    "only part",
  ],
  ["an odd reply and junk", {}, ({ frame }) => [frame(hex("03 00")), hex("FF FF FF FF")], "no Modbus frame"],
  ["a short reply and junk on RTU", RTU, ({ frame }) => [frame(hex("03 04 00")), 300, hex("FF FF")], "only part"],
  ["wrong ids and function", {}, ({ frame }) => [frame(registers([7], 4), { tx: 0 })], "another function"],
])("%s is described, and no setting is blamed", (_, keys, behave, words) => {
  const { rig, ask } = line(keys, behave);
  expect(ask(read(9))).toEqual(failed(3));
  expect(rig.events("backend.needs_setting")).toEqual([]);
  expect(JSON.stringify(rig.logs)).toContain(words);
  expect(JSON.stringify(rig.logs)).not.toContain("no reply");
});

test("a device that only sends junk is backed off from, and not said to end connections", () => {
  const { rig, ask } = line({}, () => [hex("FF FF FF FF")]);
  for (let i = 0; i < 2; i++) ask(read(1));
  expect(rig.backend).toMatchObject({ state: "down", lastError: "the PLC sent bytes that are no Modbus frame" });
});

test("text that comes after a reply is no greeting", () => {
  const { rig, ask } = line({}, ({ n }) => (n === 1 ? [[...Buffer.from("Goodbye")]] : undefined));
  expect([ask(read(1)), ask(read(2))]).toEqual([registers([1]), registers([2])]);
  expect(rig.events("backend.needs_setting")).toEqual([]);
});

test("a cure stays named when other junk follows the reply", () => {
  const { rig, ask } = line({}, ({ frame }) => [frame(undefined, { tx: 0 }), frame(registers([1], 4))]);
  ask(read(0));
  expectNamed(rig, "lenientReplies");
});

test("the hint outlasts other faults and other answers, and ends when its own request is answered", () => {
  const { rig, ask } = line({}, (request) => [wrong({ unit: 7 })(request), SILENCE][request.n]);
  for (const address of [1, 2, 3]) ask(read(address));
  expect(rig.backend).toMatchObject({
    lastError: "no reply from unit 1 within 3000 ms",
    hint: expect.stringContaining("lenientReplies"),
  });
  rig.advance(60_000);
  expect([ask(read(1)), rig.backend.hint]).toEqual([registers([1]), null]);
});

test("a device that replies, however wrongly, has not disappeared, and keeps its connection", () => {
  const { rig, ask } = line({}, wrong({ tx: 0 }));
  for (let i = 0; i < 5; i++) ask(read(i));
  expect([rig.events("device.disappeared"), rig.backend.connectsSuccess]).toEqual([[], 1]);
});

test("an unanswered write to unit 0 names broadcast, unless it has been answered before", () => {
  const { rig, ask } = line({}, () => SILENCE);
  ask(read(0), 0);
  ask(writeRegister(0, 1), 1);
  expect(rig.backend.hint).toBeNull();
  ask(writeRegister(0, 1), 0);
  expect([rig.backend.hint, rig.backend.lastError]).toEqual(new Array(2).fill(expect.stringContaining("broadcast")));

  const answered = line({}, ({ n }) => (n > 0 ? SILENCE : undefined));
  for (let i = 0; i < 2; i++) answered.ask(writeRegister(0, 1), 0);
  expect(answered.rig.backend).toMatchObject({ timeouts: 1, hint: null });
});

test("a request of the wrong size names lenientFraming", () => {
  const { rig, ask } = line();
  expect(ask(hex("06 1B59 42C80000"))).toEqual(exception(6, 3));
  expect(rig.backend.hint).toContain("lenientFraming");
  expect(rig.events("client.malformed_request")[0].message).toContain("lenientFraming");
});

test("that hint outlasts a reload, unless the reload turns lenientFraming on", () => {
  const { rig, ask } = line();
  ask(hex("06 1B59 42C80000"));
  rig.reload({ plc: { mergeReads: true } });
  expect(rig.backend.hint).toContain("lenientFraming");
  rig.reload({ plc: BY_FUNCTION });
  expect(rig.backend.hint).toBeNull();
});

test("replies that keep coming late name the timeout, until twenty have come in time", () => {
  const { rig, ask } = line({ isInOrder: true }, ({ n, frame }) => [
    n < 4 && n % 2 === 0 ? TIMEOUT_MS + 200 : 0,
    frame(),
  ]);
  const hintAfter = (count) => {
    for (let i = 0; i < count; i++) ask(read(1));
    return rig.backend.hint;
  };
  const named = expect.stringContaining("backendRequestTimeoutMs");
  expect([2, 2, 18, 1].map(hintAfter)).toEqual([null, named, named, null]);
});
