import { expect, test } from "bun:test";
import { plcEntry } from "../support/rig.ts";
import { exception, hex, read, registers, rtuFrame, writeRegister, writeRegisters } from "../support/wire.ts";
import { GAP_MS, masterRig, PATH } from "./stage.ts";

const POLL = rtuFrame(1, read(5));
const CACHED = { cacheRanges: "all", defaultCacheTtlMs: 5000 };

test("it gets BCD converted both ways, and shares the cache with TCP clients", () => {
  const { rig, master } = masterRig({ ...CACHED, writeSettleMs: 0, bcdTags: { add: [{ address: 5 }] } });
  expect(master.ask(writeRegister(5, 1234))).toEqual(writeRegister(5, 1234));
  expect([rig.plc.registers[5], rig.client().ask(read(5))]).toEqual([0x1234, registers([1234])]);
  const askedAt = rig.clock.time;
  expect([master.ask(read(5)), rig.plc.requests.length]).toEqual([registers([1234]), 2]);
  expect(master.replies.at(-1).at - askedAt).toBeCloseTo(GAP_MS, 3);
  expect(rig.status.plcs[0].clients.remoteEndpoints.map(({ remote }) => remote)).toContain(PATH);
});

test("it is silent to other units, to their replies and to a broadcast", () => {
  const { rig, master } = masterRig();
  master.say(rtuFrame(2, read(5))).say(rtuFrame(2, registers([7])));
  master.say(rtuFrame(2, writeRegister(5, 1))).say(rtuFrame(2, writeRegister(5, 1)));
  master.say(rtuFrame(0, writeRegister(5, 1))).say(rtuFrame(1, exception(3, 2)), 5000);
  expect([master.replies, rig.plc.requests, rig.status.plcs[0].clients.framesDropped]).toEqual([[], [], 0]);
});

test("a broadcast goes on only if units names 0, gets no reply, and is seen by the next read", () => {
  const { rig, master } = masterRig({ ...CACHED, units: [0, 1] });
  master.ask(read(5));
  rig.plc.hold();
  master.say(rtuFrame(0, writeRegister(5, 9))).say(POLL);
  rig.plc.release();
  rig.advance(100);
  expect(master.pdus).toEqual([registers([0]), registers([9])]);
});

test.each([
  ["does not answer", (plc) => plc.hold()],
  ["is off", (plc) => plc.switchOff()],
  ["is a gateway that answers 0B", (plc) => (plc.onRequest = (request) => plc.reply(request, exception(3, 0x0b)))],
])("it hears nothing when the device %s", (_, spoil) => {
  const { rig, master } = masterRig();
  spoil(rig.plc);
  expect(master.ask(read(5), 1, 20_000)).toBeUndefined();
});

test("the device's own exception is passed on", () => {
  expect(masterRig().master.ask(read(0, 200))).toEqual(exception(3, 3));
});

test.each([
  ["another read", rtuFrame(1, read(6)), [registers([6])]],
  ["another unit", rtuFrame(2, read(5)), []],
  ["the first bytes of a frame", [2, 3], []],
])("a reply is not sent once it has gone on to %s", (_, next, replies) => {
  const { rig, master } = masterRig();
  rig.plc.registers.set([5, 6], 5);
  rig.plc.hold();
  master.say(POLL, 200).say(next, 1);
  rig.plc.release();
  rig.advance(100);
  expect(master.pdus).toEqual(replies);
});

test("a retry keeps its read's place, and gets one reply", () => {
  const { rig, master } = masterRig();
  rig.plc.hold();
  rig.client().send(read(9));
  master.say(POLL, 30);
  rig.client().send(read(8));
  master.say(POLL, 30);
  rig.plc.release();
  rig.advance(100);
  expect([master.pdus, rig.plc.pdus]).toEqual([[registers([0])], [read(9), read(5), read(8)]]);
});

test("a read that it has given up is not sent, and a write is", () => {
  const { rig, master } = masterRig();
  rig.plc.hold();
  rig.client().send(read(9));
  master
    .say(POLL)
    .say(rtuFrame(1, writeRegister(1, 1)))
    .say(rtuFrame(2, read(0)));
  rig.plc.release();
  rig.advance(100);
  expect([master.pdus, rig.plc.pdus]).toEqual([[], [read(9), writeRegister(1, 1)]]);
});

test.each([
  ["noise", hex("FF 13 9A 00 77")],
  ["a wrong CRC", rtuFrame(1, writeRegister(5, 1)).with(7, 0)],
  ["half a read", POLL.slice(0, 4)],
  ["half a long write", rtuFrame(1, writeRegisters(0, Array(60).fill(1))).slice(0, 20)],
])("%s costs only itself", (_, bytes) => {
  for (const silenceMs of [GAP_MS + 1, 50, 1000]) {
    const { rig, master } = masterRig();
    expect(master.say(bytes, silenceMs).ask(read(5))).toEqual(registers([0]));
    expect([rig.plc.pdus, rig.status.plcs[0].clients.framesDropped]).toEqual([[read(5)], 1]);
  }
});

test.each([
  ["byte by byte", POLL.map((byte) => [byte]), 1],
  ["in bursts, 16 ms apart", [POLL.slice(0, 3), POLL.slice(3)], 16],
  ["in one burst with another unit's reply", [[...rtuFrame(2, registers([7])), ...POLL]], 0],
  ["between the zeros of a driver", [[0, ...POLL, 0]], 0],
])("a request is taken %s", (_, chunks, pauseMs) => {
  const { rig, master } = masterRig();
  for (const chunk of chunks) master.say(chunk, pauseMs);
  rig.advance(100);
  expect(master.pdus).toEqual([registers([0])]);
});

test.each([
  ["a driver's zero", [0]],
  ["another unit's acknowledgement", rtuFrame(2, read(0, 2, 16))],
  ["another unit's request and reply", [...rtuFrame(2, read(0x4000)), ...rtuFrame(2, registers([7]))]],
])("a request of any function is taken in one burst with %s", (_, before) => {
  const { rig, master } = masterRig();
  const pdus = [read(5), writeRegister(5, 1), writeRegisters(0, [1, 2]), hex("41 02 03")];
  for (const pdu of pdus) master.say([...before, ...rtuFrame(1, pdu)], 500);
  expect(rig.plc.pdus).toEqual(pdus);
});

test("a frame in the data of another unit's is no request, wherever the adapter pauses", () => {
  const inner = rtuFrame(1, writeRegister(5, 666));
  for (const pdu of [
    [16, 0, 0, 0, 5, 10, ...inner, 0, 0],
    [3, 10, ...inner, 0, 0],
  ]) {
    const outer = rtuFrame(2, pdu);
    for (let at = 1; at < outer.length; at++) {
      const { rig, master } = masterRig();
      master.say(outer.slice(0, at), 16).say(outer.slice(at), 500);
      expect(rig.plc.requests).toEqual([]);
    }
  }
});

test.each([[true], [false]])("the echo of an acknowledgement is no new write, with echo set to %p", (echo) => {
  const { rig, master } = masterRig({ listenSerial: { path: PATH, echo } });
  master.echoes = true;
  for (const pdu of [writeRegister(5, 1), read(5), writeRegister(5, 1), writeRegister(5, 1)]) master.ask(pdu, 1, 200);
  expect([rig.plc.requests.length, master.replies.length]).toEqual([4, 4]);
});

test("an echo that is read late, after a stall, is no new write", () => {
  const { rig, master } = masterRig();
  const write = rtuFrame(1, writeRegister(5, 1));
  master.say(write, 10);
  rig.clock.time += 500;
  master.say(write, 1000);
  expect(rig.plc.requests).toHaveLength(1);
});

test.each([
  ["garbled", rtuFrame(1, writeRegister(5, 1)).with(3, 9)],
  ["lost", []],
])("an echo that is %s does not make writes of the later ones", (_, echo) => {
  const { rig, master } = masterRig();
  master.say(rtuFrame(1, writeRegister(5, 1)), 10).say(echo, 1000);
  master.echoes = true;
  master.ask(writeRegister(5, echo.length > 0 ? 2 : 1), 1, 1000);
  expect(rig.plc.requests).toHaveLength(2);
});

test("with no echo, the same write twice running is two writes", () => {
  const { rig, master } = masterRig();
  master.ask(read(5));
  for (let i = 0; i < 3; i++) master.ask(writeRegister(5, 1), 1, 60);
  expect(rig.plc.requests).toHaveLength(4);
});

test.each([
  [{ readOnly: true }, exception(6, 1)],
  [{ allowWriters: ["0.0.0.0/0", "::/0"] }, exception(6, 1)],
  [{ allowWriters: ["serial"] }, writeRegister(5, 1)],
  [{ writeRules: [{ clients: ["serial"], address: 5 }] }, writeRegister(5, 1)],
  [
    {
      writeRules: [
        { clients: ["serial"], address: 6 },
        { clients: ["::/0"], address: 5 },
      ],
    },
    exception(6, 1),
  ],
  [{ allowClients: ["0.0.0.0/0", "::/0"] }, undefined],
  [{ allowClients: ["Serial"] }, writeRegister(5, 1)],
])("under %j its write gets %j", (keys, reply) => {
  const { rig, master } = masterRig(keys);
  expect([master.ask(writeRegister(5, 1)), rig.plc.registers[5]]).toEqual([reply, Number(reply?.[0] === 6)]);
});

test("a rule for the serial master lets no TCP client write", () => {
  expect(
    masterRig({ allowWriters: ["serial"] })
      .rig.client()
      .ask(writeRegister(5, 1)),
  ).toEqual(exception(6, 1));
});

test("a reload judges its waiting write", () => {
  const { rig, master } = masterRig();
  rig.plc.hold();
  rig.client().send(read(9));
  master.say(rtuFrame(1, writeRegister(5, 1)));
  rig.reload({ plc: { listenSerial: { path: PATH }, units: [1], allowWriters: ["127.0.0.1"] } });
  rig.plc.release();
  rig.advance(100);
  expect([rig.plc.registers[5], master.opened.length]).toEqual([0, 1]);
});

test("entries share the port, and need no listenPort", () => {
  const entry = (n) => plcEntry(n, { listenPort: undefined, listenSerial: { path: PATH }, units: [n + 1] });
  const { rig, master } = masterRig({ plcs: [entry(0), entry(1)] });
  rig.devices[1].registers[5] = 7;
  expect([1, 2, 3].map((unit) => master.ask(read(5), unit))).toEqual([registers([0]), registers([7]), undefined]);
  expect([master.opened.length, rig.network.bound]).toEqual([1, []]);
});

test("a port that vanishes is a fault, and is opened again; a new rate opens it anew; a stop closes it", () => {
  const { rig, master } = masterRig();
  master.isPlugged = false;
  master.socket.end();
  rig.advance(5000);
  expect(rig.status.plcs[0].health).toMatchObject({ state: "No port", reason: expect.stringContaining(PATH) });
  expect(rig.client().ask(read(5))).toEqual(registers([0]));
  master.isPlugged = true;
  rig.advance(1000);
  expect(master.ask(read(5))).toEqual(registers([0]));
  rig.reload({ plc: { listenSerial: { path: PATH, baud: 19_200 }, units: [1] } });
  expect(master.opened.map(({ baud }) => baud)).toEqual([9600, 9600, 19_200]);
  rig.stop();
  expect([rig.stopped, master.socket.closed, rig.clock.timers]).toEqual([true, true, []]);
});

test.each([
  [[{ listenSerial: { path: PATH, mode: "7E1" }, units: [1] }], "errors", "RTU needs 8 data bits"],
  [
    [{ listenSerial: { path: PATH }, units: [1], host: undefined, serial: { path: PATH } }],
    "errors",
    "a port of its own",
  ],
  [[1, 1].map((unit) => ({ listenSerial: { path: PATH }, units: [unit] })), "errors", "plcs[0] answers unit 1"],
  [[{ listenSerial: { path: PATH } }, { listenSerial: { path: PATH }, units: [1] }], "errors", "each need units"],
  [[{ listenPort: undefined }], "errors", "listenPort: is required"],
  [[{ allowWriters: ["/dev/ttyUSB0"] }], "errors", 'is called "serial"'],
  [[{ listenSerial: { path: PATH } }], "warnings", "answers every unit id"],
  [[{ listenSerial: { path: PATH }, units: [1], allowClients: ["10.0.0.1"] }], "warnings", 'add "serial"'],
])("check on %j has %s: %s", (entries, kind, message) => {
  const plcs = JSON.parse(JSON.stringify(entries.map((keys, n) => plcEntry(n, keys))));
  expect(masterRig().rig.load({ plcs })[kind].join()).toContain(message);
});
