import { expect, test } from "bun:test";
import { rtu } from "../../src/modbus/rtu.ts";
import { Rig } from "../support/rig.ts";
import { cutAll, splitAt } from "../support/streams.ts";
import { gatewayRig } from "../support/traffic.ts";
import { exception, hex, read, registers, withCrc, writeRegister, writeRegisters } from "../support/wire.ts";

/** A serial server: whatever a unit says goes to the newest connection. `delays` has each reply's, or null for none. They come in order. */
function serialLine(delays = [], answers = () => true) {
  const wire = [];
  let freeAt = 0;
  const connection = { backendRequestTimeoutMs: 1000, pipelineDepth: 4 };
  const rig = new Rig({ plc: { protocol: "rtu-over-tcp" }, connection }, ({ plc, clock }) => {
    plc.registers.set([40, 41, 42]);
    plc.accept = (socket) => {
      plc.sockets.push(socket);
      socket.onWrite = (chunk) => {
        const [unit, ...pdu] = chunk.subarray(0, -2);
        const reply = withCrc([unit, ...plc.answer(pdu)]);
        const delay = wire.length < delays.length ? delays[wire.length] : 20;
        wire.push([...chunk]);
        if (delay === null || !answers(pdu)) return;
        freeAt = Math.max(freeAt, clock.now() + delay);
        clock.after(freeAt - clock.now(), () => plc.socket.deliver(reply));
      };
    };
  });
  return { rig, wire, client: rig.client() };
}

const FAILED = exception(3, 0x0b);

test("requests go one at a time, with the unit id and a CRC that is low byte first", () => {
  const { rig, wire, client } = serialLine();
  client.send(read(0), read(1));
  expect(wire).toEqual([hex("01 03 0000 0001 840A")]);
  rig.advance(40);
  expect(client.pdus).toEqual([registers([40]), registers([41])]);
});

test.each([
  "03 04 0001 0002",
  "01 01 05",
  "06 0001 0003",
  "10 0001 0002",
  "16 0004 00F2 0025",
  "83 02",
  "07 6D",
  "18 0006 0002 01B8 1284",
  "2B 0E 01 01 00 00 02 00 03 414243 01 01 58",
  "41 05 11 22 33",
])("the reply %s is cut whole or byte by byte, and never with a bit flipped", (text) => {
  const frame = withCrc([7, ...hex(text)]);
  const expected = [{ transactionId: 0, unit: 7, pdu: hex(text) }];
  expect(cutAll(rtu, [frame])).toEqual(expected);
  expect(cutAll(rtu, splitAt(frame, [...frame.keys()]))).toEqual(expected);
  for (let bit = 0; bit < frame.length * 8; bit++) {
    const damaged = frame.with(bit >> 3, frame[bit >> 3] ^ (1 << (bit & 7)));
    expect(cutAll(rtu, [damaged]).filter((cut) => cut !== "broken")).toEqual([]);
  }
});

test.each([
  ["never comes", [null]],
  ["comes soon after its timeout", [1200]],
  ["comes just before the next one's timeout", [1990]],
  ["holds the next one up for most of a timeout", [1100, 950, 950]],
])("a reply that %s is not taken for the next", (_, delays) => {
  const { rig, client } = serialLine(delays);
  client.send(read(0), read(1), read(2));
  rig.advance(9000);
  expect(client.pdus).toEqual([FAILED, registers([41]), registers([42])]);
});

test.each([1001, 1999, 2500, 3500, 7000])(
  "a unit that always takes %d ms never has a wrong value passed on",
  (delay) => {
    const { rig, client } = serialLine(new Array(100).fill(delay));
    for (let i = 0; i < 20; i++, rig.advance(3300)) client.send(read(i % 3));
    expect(client.pdus).toEqual(new Array(20).fill(FAILED));
  },
);

test("a late acknowledgement does not stand in for a lost write's, and neither write is repeated", () => {
  const { rig, wire, client } = serialLine([1010, 20, null]);
  for (const value of [1, 2]) {
    client.send(writeRegisters(0, [value]));
    rig.advance(value === 1 ? 1000 : 8000);
  }
  expect(client.pdus).toEqual([exception(16, 0x0b), exception(16, 0x0b)]);
  expect(wire.map(([, fc]) => fc)).toEqual([16, 3, 16]);
});

test.each([
  ["answers every function", () => true],
  ["ignores all but function 03", ([fc]) => fc === 3],
  ["ignores a read of one register", (pdu) => pdu[0] !== 3 || pdu[4] !== 1],
])("a unit that %s is read again after a long silence", (_, answers) => {
  const { rig, client } = serialLine(new Array(40).fill(null), answers);
  for (let i = 0; i < 45; i++, rig.advance(2000)) client.send(read(0, 2));
  expect(client.pdus.slice(-3)).toEqual(new Array(3).fill(registers([40, 41])));
});

test("a unit that only ever refuses a read is heard refusing it again after a lost frame", () => {
  const { rig, client } = serialLine([null]);
  rig.plc.answer = ([fc]) => exception(fc, 2);
  for (let i = 0; i < 3; i++, rig.advance(2500)) client.send(read(0, 5));
  expect(client.pdus).toEqual([FAILED, exception(3, 2), exception(3, 2)]);
});

test("every broadcast reaches the line, though none is answered and other units are", () => {
  const { rig, wire, client } = serialLine([], ([fc]) => fc !== 6);
  for (let i = 0; i < 6; i++, rig.advance(2500)) client.sendTo(0, writeRegister(0, 1)).sendTo(1, read(0));
  expect(wire.filter(([unit]) => unit === 0).map(([, fc]) => fc)).toEqual(new Array(6).fill(6));
});

test("a late reply that comes while the line is idle settles the matter, with no read of the proxy's own", () => {
  const { rig, wire, client } = serialLine([1200]);
  client.send(read(0));
  rig.advance(1200);
  client.send(read(1));
  rig.advance(20);
  expect([client.pdus, wire.length]).toEqual([[FAILED, registers([41])], 2]);
});

test("the retry of a lost write goes at once, and is acknowledged", () => {
  const { rig, wire, client } = serialLine([null]);
  client.send(writeRegister(0, 1));
  rig.advance(1000);
  client.send(writeRegister(0, 1));
  rig.advance(20);
  expect(wire).toHaveLength(2);
  expect(client.pdus).toEqual([exception(6, 0x0b), writeRegister(0, 1)]);
});

test("another unit need not wait for a silent one's late reply, and is not given it", () => {
  const { rig, client } = serialLine([1010]);
  client.sendTo(1, read(0)).sendTo(2, read(1));
  rig.advance(1020);
  expect(client.pdus).toEqual([FAILED, registers([41])]);
});

test("a reply with a bad CRC is never passed on, and the read is asked again", () => {
  const { rig, client } = serialLine([null]);
  client.send(read(0));
  rig.plc.sendRaw(withCrc([1, ...registers([40])]).with(4, 99));
  rig.advance(2000);
  expect(client.pdus).toEqual([registers([40])]);
});

test("a late echo of a broadcast does not cut off the request that has followed it", () => {
  const { rig, client } = serialLine([110]);
  client.sendTo(0, writeRegisters(0xffec, [1])).sendTo(1, writeRegister(1, 7));
  rig.advance(200);
  expect([client.pdus, rig.plc.sockets.length]).toEqual([[exception(16, 0x0b), writeRegister(1, 7)], 1]);
});

test("a reply to function 07 is passed on whatever its value, though one looks like the request repeated", () => {
  const { rig, client } = serialLine();
  const replies = Array.from({ length: 256 }, (_, status) => [7, status]);
  for (const reply of replies) {
    rig.plc.answer = () => reply;
    client.send([7]);
    rig.advance(100);
  }
  expect(client.pdus).toEqual(replies);
});

/** Unit 1 has answered. Unit 2 has lost the reply to one register, so its next such read needs a resync read first. */
function afterLostReply() {
  const rig = gatewayRig("rtu");
  rig.ignores = ({ unit }) => unit === 2;
  rig.client().send(read(0)).sendTo(2, read(0));
  rig.advance(7000);
  rig.plc.requests.length = 0;
  return { rig, sent: () => rig.plc.requests.map(({ unit, pdu }) => [unit, pdu]) };
}

test("a resync read does not use up the turn of the clients that have sent FIN", () => {
  const { rig, sent } = afterLostReply();
  rig.ignores = () => false;
  rig.client().sendTo(2, read(1)).sendRaw(null);
  rig.client().send(read(2));
  rig.advance(1000);
  expect(sent()).toEqual([
    [2, read(1, 2)],
    [2, read(1)],
    [1, read(2)],
  ]);
});

test("after a silent resync read, a unit that has answered goes before one that never has", () => {
  const { rig, sent } = afterLostReply();
  for (const unit of [2, 3, 1]) rig.client().sendTo(unit, read(1));
  rig.advance(4000);
  expect(sent()).toEqual([
    [2, read(1, 2)],
    [1, read(1)],
    [3, read(1)],
  ]);
});
