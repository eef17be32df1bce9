import { expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { exception, read, registers, rtuFrame, writeRegister, writeRegisters } from "../support/wire.ts";
import { flipLast, gapsOf, once, PATH, serialRig } from "./two-wire-line.ts";

/** 3.5 characters of 11 bits, counted in characters of 10. */
const GAP = 3.85;

test.each([
  [9600, 3.5 * (11_000 / 9600)],
  [1200, 3.5 * (11_000 / 1200)],
  [115_200, 1.75],
])("at %d baud, each request follows the last reply by the frame gap and no more", (baud, gapMs) => {
  const { rig, line, client } = serialRig({ wire: { baud } });
  client.send(read(0), read(1), writeRegister(2, 7), read(2));
  rig.advance(2000);
  expect(client.pdus).toEqual([registers([1000]), registers([1001]), writeRegister(2, 7), registers([7])]);
  for (const gap of gapsOf(line)) expect(gap).toBeCloseTo(gapMs, 3);
  expect(rig.status.plcs[0]).toMatchObject({ host: PATH, port: 0, serial: { path: PATH, baud } });
});

test.each(["rtu", "ascii"])("the timeout allows for the time of long %s frames on a slow line", (protocol) => {
  const { ask } = serialRig({ wire: { baud: 1200, protocol, burst: 32 }, connection: { backendRequestTimeoutMs: 50 } });
  const values = Array.from({ length: 123 }, (_, i) => i);
  expect(ask(writeRegisters(0, values))).toEqual(read(0, 123, 16));
  expect(ask(read(0, 123))).toEqual(registers(values));
});

test("after a timeout no unit is asked, so a late reply meets nobody and reaches nobody", () => {
  const { rig, line, ask } = serialRig();
  once(line, (request) => line.reply(request, { afterMs: 580 }));
  expect(ask(read(0))).toEqual(exception(3, 0x0b));
  expect(ask(read(5), 2)).toEqual(registers([2005]));
  expect(line.talks.map(({ talker }) => talker)).toEqual(["proxy", "unit 1", "proxy", "unit 2"]);
  expect(rig.backend).toMatchObject({ timeouts: 1, discardedReplies: 1, crcErrors: 0, connectsSuccess: 1 });
});

test("a silent unit and the quiet after it get a fifth of the line, and it is served within 20 s of its return", () => {
  const { rig, line, client, ask } = serialRig({ wire: { burst: 16 }, connection: {} });
  const memory = line.units.get(3);
  line.units.delete(3);
  const other = rig.client();
  const pollFor = (ms, isDone = () => false) => {
    for (const end = rig.clock.time + ms; rig.clock.time < end && !isDone(); ask(read(0))) {
      if (other.replies.length === other.tx) other.sendTo(3, read(0));
    }
  };
  pollFor(12_000);
  const before = client.replies.length;
  pollFor(60_000);
  const roundTripMs = (8 + 7 + 7) * line.characterMs;
  expect(((client.replies.length - before) * roundTripMs) / 60_000).toBeGreaterThan(0.77);
  line.units.set(3, memory);
  pollFor(20_000, () => other.pdus.at(-1)[0] === 3);
  expect(other.pdus.at(-1)).toEqual(registers([3000]));
});

test.each(["rtu", "ascii"])(
  "a garbled %s reply costs a read one try and a write its reply, and the port stays open",
  (protocol) => {
    const { rig, line, ask } = serialRig({ wire: { protocol } });
    once(line, (request) => line.reply(request, { change: flipLast }));
    expect(ask(read(4))).toEqual(registers([1004]));
    once(line, (request) => line.reply(request, { change: flipLast }));
    expect(ask(writeRegister(4, 9))).toEqual(exception(6, 0x0b));
    expect(line.requests.filter(({ pdu }) => pdu[0] === 6)).toHaveLength(1);
    expect(rig.backend).toMatchObject({ crcErrors: 2, timeouts: 0, connectsSuccess: 1, hint: null });
  },
);

test("a run of CRC errors suggests the baud rate and parity, until a reply comes", () => {
  const { rig, line, ask } = serialRig();
  line.onRequest = (request) => line.reply(request, { change: flipLast });
  for (const unit of [1, 2]) ask(read(0), unit);
  expect(rig.backend.hint).toContain("baud rate and parity are 9600 8N1");
  line.onRequest = (request) => line.reply(request);
  expect([ask(read(0), 3), rig.backend.hint]).toEqual([registers([3000]), null]);
});

test.each(["rtu", "ascii"])("stray bytes round each %s reply cost no wait and no error", (protocol) => {
  const { rig, line, client } = serialRig({ wire: { protocol } });
  line.onRequest = (request) => line.reply(request, { change: (bytes) => [0, 0xfe, ...bytes, 0xff] });
  client.send(read(0), read(1), read(2));
  rig.advance(150);
  expect([client.pdus, rig.backend.crcErrors]).toEqual([[1000, 1001, 1002].map((value) => registers([value])), 0]);
});

test("registers that hold a frame are data, and a burst of noise does not end the wait for a slow reply", () => {
  const { rig, line, ask } = serialRig({ connection: {} });
  const inner = Buffer.from([...rtuFrame(1, exception(3, 2)), 0]);
  const values = [0, 2, 4].map((at) => inner.readUInt16BE(at));
  line.units.get(1).registers.set(values);
  once(line, (request) => {
    line.talk("noise", [0xff, 0xfe, 0xfc, 0xf8]);
    line.reply(request, { afterMs: 1000 });
  });
  expect([ask(read(0, 3)), line.sent.length, rig.backend.crcErrors]).toEqual([registers(values), 1, 1]);
});

test("a broadcast goes once, and the rest begins when its last byte has left", () => {
  const { line, ask } = serialRig({ wire: { baud: 1200 } });
  expect([ask(writeRegister(0, 7), 0), ask(read(0), 2)]).toEqual([exception(6, 0x0b), registers([7])]);
  expect(line.sent).toHaveLength(2);
  expect(gapsOf(line)[0]).toBeWithin(100, 150);
});

test("a reload opens the port anew only when its settings change, and after the open request", () => {
  const { rig, line, client, configWith } = serialRig();
  rig.reload({ plcs: [{ ...configWith().plcs[0], name: "renamed" }] });
  client.send(read(0), read(1));
  rig.advance(10);
  rig.reload(configWith({ mode: "8N2" }));
  rig.advance(100);
  expect([client.pdus, line.sent.length]).toEqual([[registers([1000]), registers([1001])], 2]);
  expect(line.opened.map(({ mode }) => mode)).toEqual(["8N1", "8N2"]);
});

test("a reload opens an idle port anew at once", () => {
  const { rig, line, configWith } = serialRig();
  rig.reload(configWith({ baud: 19_200 }));
  expect(line.opened.map(({ baud }) => baud)).toEqual([9600, 19_200]);
});

test.each([
  [300, 300],
  [1750, 1750],
  [2500, 1000],
  [10_000, 500],
])("a timeout of %d ms is followed by %d ms of quiet", (backendRequestTimeoutMs, quietMs) => {
  const { line, ask } = serialRig({ connection: { backendRequestTimeoutMs } });
  expect([ask(read(0), 9), ask(read(0))]).toEqual([exception(3, 0x0b), registers([1000])]);
  const replyAndGapMs = (7 + GAP) * line.characterMs;
  expect(gapsOf(line)[0]).toBeCloseTo(replyAndGapMs + backendRequestTimeoutMs + quietMs, 3);
});

test("the timeout allows for the longest reply where the request does not tell its size", () => {
  const { line, ask } = serialRig({ wire: { baud: 1200, burst: 32 } });
  const serverId = [17, 250, ...new Array(250).fill(7)];
  once(line, (request) => line.reply({ ...request, answer: serverId }));
  expect(ask([17])).toEqual(serverId);
});

test("a read of more than a frame can hold is given the time of one frame", () => {
  const { rig, line, ask } = serialRig({ wire: { baud: 1200 } });
  expect(ask(read(0, 2000), 9)).toEqual(exception(3, 0x0b));
  expect(rig.clock.time - line.sent[0].end).toBeCloseTo((256 + GAP) * line.characterMs + 300, -1);
});

test.each([
  [3, "no reply from unit 1"],
  [4, "only part of a frame"],
])("%d bytes just before the timeout are reported as %p, and the port stays open", (count, message) => {
  const { rig, line, ask } = serialRig();
  once(line, (request) => line.reply(request, { afterMs: 250, change: (bytes) => bytes.slice(0, count) }));
  expect(ask(read(0))).toEqual(exception(3, 0x0b));
  expect([rig.backend.lastError, line.opened.length]).toEqual([expect.stringContaining(message), 1]);
});

test.each([
  ["a broadcast", 0, GAP],
  ["a write", 1, 8 + GAP],
])(
  "when the port vanishes under %s, nothing is sent until that is over and the line has rested",
  (_, unit, characters) => {
    const { rig, line, client, ask } = serialRig({ wire: { baud: 1200 } });
    line.onRequest = (request) => request.pdu[0] === 3 && line.reply(request);
    rig.advance(100);
    client.sendTo(unit, writeRegister(5, 7));
    rig.advance(10);
    line.socket.end();
    expect([client.pdus, rig.backend.lastError]).toEqual([[exception(6, 0x0b)], "the serial port has vanished"]);
    expect(ask(read(0), 2)).toEqual(registers([2000]));
    expect(gapsOf(line)[0]).toBeCloseTo(characters * line.characterMs + 100, 3);
  },
);

test("a port that vanishes each time it is opened is reported as such", () => {
  const { rig, line } = serialRig();
  for (let i = 0; i < 3; i++) {
    line.socket.end();
    rig.advance(100);
  }
  expect(rig.backend.lastError).toContain("keeps vanishing; check its cable");
});

test("a stop during the gap between frames leaves no timer", () => {
  const { rig, line } = serialRig();
  line.socket.deliver([0xff]);
  rig.stop();
  expect([rig.stopped, rig.clock.timers]).toEqual([true, []]);
});

test("bytes that are heard during a broadcast do not shorten the rest after it", () => {
  const { rig, line, client, ask } = serialRig({ wire: { baud: 1200, echo: true } });
  rig.advance(100);
  client.sendTo(0, writeRegister(5, 7));
  rig.advance(5 * line.characterMs);
  line.socket.end();
  expect(ask(read(0), 2)).toEqual(registers([2000]));
  expect(gapsOf(line)[0]).toBeGreaterThanOrEqual(100);
});

test("a refresh that waited for another request goes when the frame gap is over", () => {
  const cacheRanges = [{ address: 0, count: 1, cacheTtlMs: 1000 }];
  const { rig, line, client, ask, configWith } = serialRig({ cacheRanges });
  rig.reload({ ...configWith(), cache: { refreshAheadPercent: 80 } });
  ask(read(0));
  rig.advance(850);
  rig.client().send(read(5));
  client.send(read(0));
  rig.advance(50);
  expect(line.requests.map(({ pdu }) => pdu)).toEqual([read(0), read(5), read(0)]);
  expect(gapsOf(line)[1]).toBeCloseTo(GAP * line.characterMs, 3);
});

test.each([
  ["timed out", (rig) => rig.advance(300)],
  ["been cut off", (rig) => rig.plc.hangUp()],
])("behind a serial server, unlike on a port, another unit is asked as soon as a request has %s", (_, end) => {
  const asked = [];
  const config = { plc: { protocol: "rtu-over-tcp" }, connection: { backendRequestTimeoutMs: 300 } };
  const rig = new Rig(config, ({ plc }) => {
    plc.onAccept = (socket) => {
      socket.onWrite = ([unit]) => asked.push(unit);
    };
  });
  rig.client().sendTo(1, writeRegister(0, 7));
  end(rig);
  rig.client().sendTo(2, read(0));
  expect(asked).toEqual([1, 2]);
});

test.each([1, 2, 3, 6, 16])("a vendor's reply whose CRC ends in 00 is whole, in bursts of %d bytes", (burst) => {
  const { line, ask } = serialRig({ wire: { burst } });
  const reply = [0x41, 2, 0, 0x50];
  line.units.get(1).answer = () => reply;
  expect([rtuFrame(1, reply).at(-1), ask([0x41, 1])]).toEqual([0, reply]);
});

test("a reply that is longer than it states holds the line only briefly", () => {
  const { rig, line, ask } = serialRig({ wire: { burst: 16 } });
  line.units.get(1).answer = () => [3, 0, 2, 0x17, 0x81];
  ask(read(0));
  const start = rig.clock.time;
  expect([ask(read(0)), rig.clock.time - start < 70]).toEqual([[3, 0, 2, 0x17, 0x81], true]);
});
