// Adapters that repeat what is sent.
import { expect, test } from "bun:test";
import { exception, Memory, read, registers, rtuFrame, writeRegister, writeRegisters } from "../support/wire.ts";
import { flipLast, once, serialRig } from "./two-wire-line.ts";

const ABSENT = 9;

/** The adapter of a line that has no echo hands over `change(request)` once, as the next request ends. */
function echoOnce(line, change, replyOptions) {
  once(line, (request) => {
    line.socket.deliver(change(rtuFrame(request.unit, request.pdu)));
    line.reply(request, replyOptions);
  });
}

test.each([
  ["rtu", true],
  ["ascii", true],
  ["rtu", false],
])("a %s adapter's echo acknowledges no write, with echo set to %p", (protocol, echo) => {
  const { rig, ask } = serialRig({ wire: { protocol, echo: true }, serial: { echo } });
  // Some of these requests have a CRC that ends in 0.
  for (let value = 0; value < 300; value++) expect(ask(writeRegisters(0, [value]))).toEqual(read(0, 1, 16));
  expect([ask(writeRegister(1, 5)), ask(read(0, 2))]).toEqual([writeRegister(1, 5), registers([299, 5])]);
  expect(rig.backend).toMatchObject({
    discardedReplies: 0,
    hint: echo ? null : expect.stringContaining("serial.echo to true"),
  });
  expect(ask(writeRegister(1, 5), 9)).toEqual(exception(6, 0x0b));
});

test("echo set on an adapter that has none is named", () => {
  const { rig, ask } = serialRig({ serial: { echo: true } });
  expect([ask(read(0)), rig.backend.hint]).toEqual([
    registers([1000]),
    expect.stringContaining("serial.echo to false"),
  ]);
});

test.each([
  [true, "the adapter repeated a request"],
  [false, "the adapter did not repeat a request"],
])("a wrong setting for an adapter with echo %p is logged once", (echo, message) => {
  const { rig, ask } = serialRig({ wire: { echo }, serial: { echo: !echo } });
  for (const address of [0, 1, 2]) ask(read(address));
  expect(rig.events("backend.needs_setting")).toMatchObject([{ message: expect.stringContaining(message) }]);
});

test("with echo set, it does not acknowledge a write that comes before any read", () => {
  const { ask } = serialRig({ wire: { echo: true }, serial: { echo: true } });
  expect(ask(writeRegister(1, 5), ABSENT)).toEqual(exception(6, 0x0b));
});

test("echo set in error costs a write its reply, is named by the next read, and is cured by a reload", () => {
  const { rig, ask, configWith } = serialRig({ serial: { echo: true } });
  expect([ask(writeRegister(1, 5)), ask(read(1), 2)]).toEqual([exception(6, 0x0b), registers([2001])]);
  expect(rig.backend.hint).toContain("serial.echo to false");
  ask(writeRegister(1, 5), 2);
  rig.reload(configWith({ echo: false }));
  expect(ask(writeRegister(1, 5), 3)).toEqual(writeRegister(1, 5));
});

test("an echo that was noticed is remembered when the port is opened anew", () => {
  const { line, ask } = serialRig({ wire: { echo: true } });
  ask(read(0));
  line.socket.end();
  expect([ask(writeRegister(1, 5), ABSENT), line.opened.length]).toEqual([exception(6, 0x0b), 2]);
});

test.each([
  ["a garbled echo", (bytes) => bytes.with(0, 0xff)],
  ["a frame of another function", (bytes) => [...rtuFrame(1, registers([7], 4)), ...bytes]],
])("%s does not show that the adapter has none", (_, change) => {
  const { rig, line, ask } = serialRig({ serial: { echo: true } });
  once(line, (request) => {
    line.talk("adapter", change(rtuFrame(request.unit, request.pdu)));
    line.reply(request, { afterMs: 30 });
  });
  expect([ask(read(0)), rig.backend.hint]).toEqual([registers([1000]), null]);
});

test.each([
  ["set", true],
  ["noticed", false],
])("where echo is %s, a garbled one does not end the wait for the reply", (_, echo) => {
  const { line, ask } = serialRig({ serial: { echo } });
  if (!echo) {
    echoOnce(line, (bytes) => bytes);
    ask(read(0));
  }
  echoOnce(line, flipLast, { afterMs: 250 });
  expect(ask(writeRegisters(0, [7]))).toEqual(read(0, 1, 16));
});

test("a garbled reply behind a whole echo is tried again with no timeout, and the hint stays", () => {
  const { rig, line, ask } = serialRig({ wire: { echo: true } });
  once(line, (request) => line.reply(request, { change: flipLast }));
  expect(ask(read(0))).toEqual(registers([1000]));
  expect(rig.backend).toMatchObject({ crcErrors: 1, timeouts: 0 });
  expect(rig.events("backend.needs_setting")).toHaveLength(1);
});

test("the echo of a long request may come in bursts that are far apart", () => {
  const { rig, ask } = serialRig({ wire: { baud: 1200, echo: true, burst: 128 }, serial: { echo: true } });
  expect([ask(writeRegisters(0, new Array(123).fill(7))), rig.backend.crcErrors]).toEqual([read(0, 123, 16), 0]);
});

// The CRC of these requests ends in 0, so without its last byte each is a frame too. The first is even its own reply.
const SELF_ANSWERING = { unit: 4, address: 0x2b0, value: 0xb000 };
const VENDOR_REQUEST = [90, 1, 2, 161];

test.each([
  ["the start of a read's echo is not its reply", true, 7],
  ["a reply that looks like the start of an echo is believed once the line is silent", false, SELF_ANSWERING.value],
])("%s", (_, echo, held) => {
  const { unit, address, value } = SELF_ANSWERING;
  expect(rtuFrame(unit, read(address))).toEqual([...rtuFrame(unit, registers([value])), 0]);
  const { line, ask } = serialRig({ wire: { echo }, serial: { echo } });
  line.units.set(unit, new Memory()).get(unit).registers[address] = held;
  expect([ask(read(address), unit), line.sent.length]).toEqual([registers([held]), 1]);
});

test.each([
  ["comes whole", (bytes) => bytes],
  ["loses its last byte", (bytes) => bytes.slice(0, -1)],
])("the start of a vendor request's echo is not its reply, if the echo %s", (_, change) => {
  const { line, ask } = serialRig({ serial: { echo: true }, connection: { backendRequestTimeoutMs: 1000 } });
  expect(rtuFrame(1, VENDOR_REQUEST).at(-1)).toBe(0);
  once(line, () => line.talk("adapter", change(rtuFrame(1, VENDOR_REQUEST))));
  expect(ask(VENDOR_REQUEST)).toEqual(exception(90, 0x0b));
});
