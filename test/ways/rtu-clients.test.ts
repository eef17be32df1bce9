import { expect, test } from "bun:test";
import { crc16 } from "../../src/modbus/rtu.ts";
import { Rig } from "../support/rig.ts";
import {
  adu,
  asciiFrame,
  exception,
  hex,
  read,
  readWrite,
  registers,
  rtuFrame,
  writeRegister,
  writeRegisters,
} from "../support/wire.ts";
import { rtuClient } from "./stage.ts";

const RTU = { listenProtocol: "rtu-over-tcp" };
const POLL = rtuFrame(1, read(5));
function stage(keys) {
  const rig = new Rig({ plc: { ...RTU, ...keys } });
  rig.plc.registers.set([5, 6], 5);
  return { rig, client: rtuClient(rig) };
}

test("every kind of request is cut, whole, byte by byte, or several at once", () => {
  const pdus = [read(5), writeRegisters(0, [1, 2]), readWrite(5, 1, 9, [3]), hex("11"), hex("2B 0E 01 00")];
  const { rig, client } = stage();
  client.send(...pdus);
  for (const pdu of [...pdus, hex("08 0000 1234"), hex("41 02 03"), hex("41 02 00 50")]) {
    for (const byte of rtuFrame(1, pdu)) client.sendRaw([byte]);
    // Only silence ends a frame that states no size and comes in pieces: the last one's CRC ends in 00.
    if (!pdus.includes(pdu)) rig.advance(100);
  }
  expect(rig.plc.pdus).toEqual([...pdus, ...pdus, hex("08 0000 1234"), hex("41 02 03"), hex("41 02 00 50")]);
  expect(client.pdus.slice(0, 2)).toEqual([registers([5]), read(0, 2, 16)]);
});

test.each([
  ["a wrong CRC", POLL.with(7, 0), 0],
  ["noise", hex("FF 6B 9A"), 0],
  ["half a frame", POLL.slice(0, 5), 200],
  ["half a long write", rtuFrame(1, writeRegisters(0, Array(60).fill(1))).slice(0, 20), 200],
])("%s costs only itself", (_, bytes, pauseMs) => {
  const { rig, client } = stage();
  client.sendRaw(bytes);
  rig.advance(pauseMs);
  expect([client.ask(read(6)), rig.plc.pdus, rig.status.plcs[0].clients.framesDropped]).toEqual([
    registers([6]),
    [read(6)],
    1,
  ]);
});

test.each([
  ["noise", hex("FF 6B 9A")],
  ["half a frame", POLL.slice(0, 5)],
  ["half a long write", rtuFrame(1, writeRegisters(0, Array(60).fill(1))).slice(0, 20)],
])("%s costs only itself where requests come in pieces", (_, bytes) => {
  const { rig, client } = stage();
  client.sendRaw(bytes);
  rig.advance(200);
  for (const byte of POLL) client.sendRaw([byte]);
  expect([client.pdus, rig.status.plcs[0].clients.framesDropped]).toEqual([[registers([5])], 1]);
});

test("a stray byte does not cost the request that follows at once, and a request may pause", () => {
  const { rig, client } = stage();
  client.sendRaw([0]).sendRaw(POLL).sendRaw(POLL.slice(0, 3));
  rig.advance(300);
  expect(client.sendRaw(POLL.slice(3)).pdus).toEqual([registers([5]), registers([5])]);
});

test("a frame in the data of a write is no request, wherever the segments end", () => {
  const write = [16, 0, 0, 0, 4, 8, ...rtuFrame(1, writeRegister(5, 666))];
  const frame = rtuFrame(1, write);
  for (let at = 1; at < frame.length; at++) {
    const { rig, client } = stage();
    client.sendRaw(frame.slice(0, at)).sendRaw(frame.slice(at));
    expect(rig.plc.pdus).toEqual([write]);
  }
});

test.each([[100], [600]])("a client that asks something else after %d ms gets only that one's reply", (waitMs) => {
  const { rig, client } = stage();
  rig.plc.hold();
  client.send(read(5));
  rig.advance(waitMs);
  client.send(read(6));
  rig.plc.release();
  expect(client.pdus).toEqual([registers([6])]);
});

test("a broadcast gets no reply, and a failure 0B", () => {
  const { rig, client } = stage();
  client.sendTo(0, writeRegister(1, 1));
  rig.plc.hold();
  client.send(read(5));
  rig.advance(4000);
  expect([rig.plc.registers[1], client.pdus]).toEqual([1, [exception(3, 0x0b)]]);
});

const AT_ZERO = [1, 2, 3, 4, 5, 6, 10, 125].flatMap((n) => [
  read(0, n),
  read(0, n, 1),
  writeRegister(0, n),
  writeRegisters(0, Array(Math.min(n, 123)).fill(0x0600)),
  readWrite(0, n, 0x0106, [1]),
]);

test.each([
  ["whole", (frame) => [frame, frame]],
  ["twice at once", (frame) => [[...frame, ...frame]]],
  ["byte by byte", (frame) => [...frame, ...frame].map((byte) => [byte])],
])("RTU that comes %s to an ordinary port reaches no device", (_, chunksOf) => {
  for (const pdu of [...AT_ZERO, read(1072, 2)]) {
    const rig = new Rig({ plc: { connection: { lenientFraming: pdu[0] === 6 } } });
    const client = rig.client();
    for (const chunk of chunksOf(rtuFrame(1, pdu))) client.sendRaw(chunk);
    rig.advance(1000);
    expect([pdu, rig.plc.requests, client.socket.closed]).toEqual([pdu, [], true]);
    for (const text of [rig.events("client.dropped")[0].message, rig.status.plcs[0].health.reason])
      expect(text).toMatch(/RTU.*listenProtocol/);
  }
});

test("no first request of a Modbus TCP client is taken for RTU", () => {
  const rig = new Rig();
  for (const tx of [0x0103, 0x0110, 0x0117, 0x010f]) {
    // With id 0x0103, unit 0xC5 and function 0xC8, its first eight bytes would be an RTU read.
    for (const [unit, pdu] of [
      [12, read(0)],
      [1, read(0)],
      [0xc5, [0xc8, 0, 0, 0, 1]],
    ]) {
      const client = rig.client().sendRaw(adu(tx, unit, pdu));
      rig.advance(200);
      expect(client.replies).toHaveLength(1);
    }
  }
});

/** The bytes under the one transaction id that gives them, or their first few, a right CRC. */
function withRightCrc(bytes, length = bytes.length) {
  const head = Uint8Array.from(bytes.slice(0, length));
  for (let tx = 0; tx <= 0xffff; tx++) {
    head.set([tx >> 8, tx & 0xff]);
    if (crc16(head, 0, length) === 0) return [...head, ...bytes.slice(length)];
  }
}

test.each([
  ["a read", [read(0)]],
  ["a write", [writeRegisters(4, [1, 2])]],
  ["a request for the device's identity", [hex("2B 0E 01 00")]],
  ["a vendor's function", [hex("41 24 01 00")]],
  ["several requests", [read(0), writeRegister(1, 2), read(7, 3)]],
])("a Modbus TCP client is served though its first bytes, %s, end in a right CRC", (_, pdus) => {
  const bytes = pdus.flatMap((pdu, n) => adu(n, 1, pdu));
  for (const length of [bytes.length, 7]) {
    const rig = new Rig();
    const sent = withRightCrc(bytes, length);
    const client = rig.client().sendRaw(sent.slice(0, length));
    if (length < sent.length) client.sendRaw(sent.slice(length));
    rig.advance(200);
    expect([rig.plc.pdus, client.replies.length]).toEqual([pdus, pdus.length]);
  }
});

test.each([
  "08 0000 0002",
  "41 0000 0002",
  "41 0000 000A",
  "42 0000 0004 0141 0000",
  "42 0000 0003 06 4100 0000 0000",
  "41 0000 00",
])("RTU of no stated size, %s, reaches no device through an ordinary port", (pdu) => {
  const rig = new Rig();
  const client = rig.client();
  for (let tries = 0; tries < 40 && !client.socket.closed; tries++) {
    client.sendRaw(rtuFrame(1, hex(pdu)));
    rig.advance(200);
  }
  expect([rig.plc.requests, rig.backend.hint]).toEqual([[], expect.stringContaining("RTU")]);
});

test("Modbus TCP or ASCII at a port for RTU reaches no device, and the first names the key", () => {
  const { rig, client } = stage();
  // The first eight bytes of the second are an RTU write, with a right CRC.
  const [unit, fc] = rtuFrame(1, writeRegister(0, 6)).slice(-2);
  for (const bytes of [adu(1, 1, read(0)), adu(0x0106, unit, [fc, 0, 0, 0, 1])])
    expect(rtuClient(rig).sendRaw(bytes).socket.closed).toBe(true);
  client.sendRaw(asciiFrame(1, read(0)));
  expect([rig.plc.requests, rig.backend.hint]).toEqual([[], expect.stringContaining('listenProtocol "tcp"')]);
});

test("a reload that changes the protocol closes the clients and clears the hint", () => {
  const rig = new Rig();
  const client = rig.client();
  rig.client().sendRaw(POLL);
  rig.reload({ plc: RTU });
  expect([client.socket.closed, rig.backend.hint, rtuClient(rig).ask(read(5))]).toEqual([true, null, registers([0])]);
});
