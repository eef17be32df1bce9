// Bytes that are no frame, and how long it takes to know that.
import { expect, test } from "bun:test";
import { exception, read, registers, SERIAL_FRAMES, writeRegister } from "../support/wire.ts";
import { flipLast, gapsOf, once, serialRig } from "./two-wire-line.ts";

const CHARACTER_MS = 10_000 / 9600;
const SILENCE_MS = 100 + 64 * CHARACTER_MS;
const PATIENT = { backendRequestTimeoutMs: 3000 };
const junk = (count) => new Array(count).fill(0xfe);

test.each([
  ["three bytes that begin like its reply", [1, 3, 250], 3.85 * CHARACTER_MS, 0],
  ["four bytes", junk(4), SILENCE_MS, 1],
  ["four that end like the start of an ASCII frame", [...junk(3), 0x3a], SILENCE_MS, 1],
  ["zeros", [0, 0, 0, 0, 0], SILENCE_MS, 0],
])("a request that follows %s", (_, bytes, gapMs, crcErrors) => {
  const { rig, line, ask } = serialRig();
  line.talk("noise", bytes);
  rig.advance(bytes.length * CHARACTER_MS + 1);
  expect([ask(read(0)), rig.backend.crcErrors]).toEqual([registers([1000]), crcErrors]);
  expect(gapsOf(line)).toEqual([expect.closeTo(gapMs, 3)]);
  expect(rig.clock.time - line.talks.at(-1).end).toBeLessThanOrEqual(1);
});

test("three stray bytes on an idle line are no error", () => {
  const { rig, line } = serialRig();
  line.talk("noise", junk(3));
  rig.advance(1000);
  expect(rig.backend.crcErrors).toBe(0);
});

test("noise that keeps coming holds a request back for the longest frame and a silence", () => {
  const { rig, line, ask } = serialRig();
  rig.advance(1000);
  for (let ms = 0; ms < 3000; ms += 100) rig.clock.after(ms, () => line.socket.deliver(junk(4)));
  rig.advance(0);
  expect(ask(read(0))).toEqual(registers([1000]));
  expect(line.sent[0].start - 1000).toBeCloseTo(256 * CHARACTER_MS + SILENCE_MS, 3);
});

test("noise with no pause is dropped once it is as long as two of the longest frames", () => {
  const { rig, line } = serialRig();
  line.socket.deliver(junk(2 * 2044));
  const before = rig.backend.crcErrors;
  line.socket.deliver(junk(1));
  expect([before, rig.backend.crcErrors]).toEqual([0, 1]);
});

test.each([
  ["eight bytes", junk(8), 0],
  ["its unit id and its function, apart", [9, 3, 1, 9], 0],
  ["nine bytes", junk(9), SILENCE_MS],
])("an RTU reply is found behind %s", (_, noise, waitMs) => {
  const { rig, line, ask } = serialRig();
  once(line, (request) => line.reply(request, { change: (bytes) => [...noise, ...bytes] }));
  expect([ask(read(0)), line.sent.length]).toEqual([registers([1000]), 1]);
  expect(rig.clock.time - line.talks.at(-1).end).toBeWithin(waitMs, waitMs + 1);
});

test.each([
  ["rtu", 160, true],
  ["rtu", 170, false],
  ["ascii", 1060, true],
  ["ascii", 1070, false],
])("an %s reply that pauses for %d ms is whole: %p", (protocol, pauseMs, isWhole) => {
  const { rig, line, ask } = serialRig({ wire: { protocol }, connection: PATIENT });
  const pdu = writeRegister(1, 5);
  const frame = SERIAL_FRAMES[protocol](1, pdu);
  once(line, () => {
    rig.clock.after(10, () => line.socket.deliver(frame.slice(0, 5)));
    rig.clock.after(10 + pauseMs, () => line.socket.deliver(frame.slice(5)));
  });
  expect(ask(pdu)).toEqual(isWhole ? pdu : exception(6, 0x0b));
});

test("a reply may take as long as its timeout to trickle in", () => {
  const { rig, line, ask } = serialRig({ connection: PATIENT });
  once(line, ({ answer }) => {
    for (const [i, byte] of SERIAL_FRAMES.rtu(1, answer).entries())
      rig.clock.after(150 * (i + 1), () => line.socket.deliver([byte]));
  });
  expect([ask(read(0)), line.sent.length]).toEqual([registers([1000]), 1]);
});

test("a reply that is cut short costs a try, with no wait for the timeout", () => {
  const { rig, line, ask } = serialRig({ connection: PATIENT });
  once(line, (request) => line.reply(request, { change: (bytes) => bytes.slice(0, 4) }));
  expect(ask(read(0))).toEqual(registers([1000]));
  expect(rig.backend).toMatchObject({ crcErrors: 1, timeouts: 0, lastError: expect.stringContaining("wrong CRC") });
  expect(rig.events("backend.crc_error")).toHaveLength(1);
});

test("a timeout names the noise that came in place of the reply", () => {
  const { rig, line, ask } = serialRig();
  once(line, () => line.talk("noise", junk(4)));
  expect(ask(read(0))).toEqual(exception(3, 0x0b));
  expect(rig.backend.lastError).toContain("sent a garbled frame; nothing usable came from unit 1");
});

test("it takes three garbled frames with no reply between them to suggest the baud rate", () => {
  const { rig, line, ask } = serialRig();
  const hintAfter = (count) => {
    for (let i = 0; i < count; i++) {
      line.talk("noise", flipLast(SERIAL_FRAMES.rtu(2, registers([7]))));
      rig.advance(200);
    }
    const { hint } = rig.backend;
    ask(read(0));
    rig.advance(10);
    return hint;
  };
  expect([2, 2, 3, 0].map(hintAfter)).toEqual([null, null, expect.stringContaining("baud rate"), null]);
});
