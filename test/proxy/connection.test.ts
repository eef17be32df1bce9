import { describe, expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { poll } from "../support/traffic.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

const FAILED = exception(3, 0x0b);
const ZERO = registers([0]);
const gaps = (times) => times.slice(1).map((time, i) => time - times[i]);
const loud = (rig) => rig.logs.filter(({ event }) => !/^(client|cache|listener)\.|idle_closed/.test(event));

describe("a dropped connection", () => {
  test("has its read sent once more, and no more than once", () => {
    const rig = new Rig();
    rig.plc.hold();
    const client = rig.client().send(read(0), read(1));
    rig.plc.hangUp();
    expect(rig.backend.disconnectCascades).toBe(0);
    rig.plc.hangUp();
    rig.advance(100);
    rig.plc.release();
    expect(rig.plc.pdus).toEqual([read(0), read(0), read(1)]);
    expect([client.pdus, rig.backend.disconnectCascades]).toEqual([[FAILED, ZERO], 1]);
  });

  test("has pipelined reads go again one at a time, so that the one that causes it fails alone", () => {
    const rig = new Rig({ connection: { pipelineDepth: 3 } });
    rig.plc.onRequest = (request) => (request.pdu[2] === 0 ? request.socket.deliver(null) : rig.plc.reply(request));
    const client = rig.client().send(read(0), read(1), read(2));
    rig.advance(100);
    expect([client.pdus, rig.backend.disconnectCascades]).toEqual([[FAILED, ZERO, ZERO], 1]);
  });

  test("counts once, though several of the reads that it cut off then time out", () => {
    const rig = new Rig({ connection: { pipelineDepth: 2 } });
    rig.plc.hold();
    const client = rig.client().send(read(0), read(1));
    rig.plc.hangUp();
    rig.advance(6000);
    expect([client.pdus, rig.backend.disconnectCascades]).toEqual([[FAILED, FAILED], 1]);
  });

  test("is not a silence of the unit whose read it cut off, however long that had waited", () => {
    const rig = new Rig();
    const other = rig.client().send(read(1), read(2));
    rig.plc.hold();
    rig.client().sendTo(2, read(0));
    other.send(read(3));
    rig.advance(500);
    rig.plc.hangUp();
    rig.plc.release();
    expect(rig.plc.requests.slice(2).map(({ unit }) => unit)).toEqual([2, 2, 1]);
  });

  test.each([[writeRegister(0, 1)], [[0x41, 1]], [[8, 0, 1, 0, 0]]])("never has %j sent again", (pdu) => {
    const rig = new Rig();
    rig.plc.hold();
    const client = rig.client().send(pdu, writeRegister(9, 9));
    rig.plc.hangUp();
    rig.plc.release();
    expect(rig.plc.pdus).toEqual([pdu, writeRegister(9, 9)]);
    expect(client.pdus).toEqual([exception(pdu[0], 0x0b), writeRegister(9, 9)]);
  });

  test("is tried again at once, then after 100 ms doubling to 5 s", () => {
    const rig = new Rig();
    rig.advance(5000);
    rig.plc.switchOff();
    rig.advance(17_000);
    expect(gaps(rig.plc.dialTimes)).toEqual([5000, 100, 200, 400, 800, 1600, 3200, 5000, 5000]);
  });
});

test("a PLC that is off all night costs prompt failures and two log lines, and gets no backlog in the morning", () => {
  const rig = new Rig({}, ({ plc }) => Object.assign(plc, { mode: "off" }));
  const client = rig.client();
  for (let i = 1; i <= 480; i++, rig.advance(60_000)) {
    client.send(writeRegister(0, i));
    rig.advance(100);
    expect([client.replies.length, client.pdus.at(-1)]).toEqual([i, exception(6, 11)]);
  }
  expect(rig.backend).toMatchObject({ state: "down", lastError: "connection refused", queueDepth: 0 });
  rig.plc.mode = "on";
  rig.advance(5000);
  expect(client.ask(read(0))).toEqual(ZERO);
  expect(rig.plc.pdus).toEqual([read(0)]);
  expect(loud(rig).map(({ event }) => event)).toEqual(["backend.unreachable", "backend.connected"]);
});

test("a request does not wait for the back-off, so a PLC that is back is served at once", () => {
  const rig = new Rig({}, ({ plc }) => Object.assign(plc, { mode: "off" }));
  rig.advance(20_000);
  rig.plc.mode = "on";
  expect(rig.client().ask(read(0))).toEqual(ZERO);
});

test("a read that makes the device hang up costs other clients nothing", () => {
  const rig = new Rig();
  rig.plc.onRequest = (request) => (request.pdu[2] === 99 ? request.socket.deliver(null) : rig.plc.reply(request));
  const [culprit, reader, writer] = [
    poll(rig, 1, read(99), 200),
    poll(rig, 1, read(0), 330),
    poll(rig, 1, writeRegister(1, 1), 470),
  ];
  rig.advance(10_000);
  expect([reader.failed, writer.failed, culprit.served]).toEqual([[], [], []]);
  expect([reader.served.length, writer.served.length]).toEqual([31, 22]);
});

test("a request waits for an attempt under way, and no longer", () => {
  const rig = new Rig({}, ({ plc }) => Object.assign(plc, { mode: "black hole" }));
  const client = rig.client().send(read(0));
  rig.advance(2999);
  expect([client.pdus, rig.backend.state]).toEqual([[], "connecting"]);
  rig.advance(1);
  expect([client.pdus, rig.backend.connectsFailed]).toEqual([[FAILED], 1]);
});

test.each([4000, 200, 0])("a device that closes after %d ms of quiet: no busy loop and no log noise", (idleMs) => {
  const rig = new Rig({}, ({ plc, clock }) => {
    plc.onAccept = (socket) => clock.after(idleMs, () => socket.deliver(null));
  });
  const client = rig.client();
  for (let i = 0; i < 10; i++) {
    rig.advance(6001);
    if (idleMs > 0) expect(client.ask(writeRegister(0, i))).toEqual(writeRegister(0, i));
  }
  expect(rig.plc.sockets.length).toBeLessThan(120);
  expect(loud(rig)).toHaveLength(1);
});

test("a device that accepts and closes at once is dialled ten times a second at most, however fast clients poll", () => {
  const rig = new Rig({}, ({ plc }) => {
    plc.onAccept = (socket) => socket.deliver(null);
  });
  const client = rig.client();
  for (let i = 0; i < 6000; i++, rig.advance(10)) client.send(read(0));
  rig.advance(500);
  expect(client.pdus).toEqual(new Array(6000).fill(FAILED));
  expect(rig.plc.sockets.length).toBeLessThan(610);
});

test("a device that closes after every reply still answers every read", () => {
  const rig = new Rig();
  rig.plc.onRequest = (request) => {
    rig.plc.reply(request);
    request.socket.deliver(null);
  };
  const client = rig.client().send(...Array.from({ length: 20 }, (_, i) => read(i)));
  expect(client.pdus).toEqual(new Array(20).fill(ZERO));
});

test("a device that closes after every reply loses no write", () => {
  const rig = new Rig();
  rig.plc.onRequest = (request) => {
    rig.plc.reply(request);
    request.socket.deliver(null);
  };
  const client = rig.client().send(read(0), writeRegister(1, 1), writeRegister(1, 2));
  expect(client.pdus).toEqual([ZERO, writeRegister(1, 1), writeRegister(1, 2)]);
});

test.each([
  ["closes at once", null, FAILED],
  ["greets with a stray byte", [0], ZERO],
])("with connectDelayMs, a device that %s causes no storm of connections", (_, greeting, reply) => {
  const rig = new Rig({ connection: { connectDelayMs: 1200 } }, ({ plc, clock }) => {
    plc.onAccept = (socket) => clock.after(1, () => socket.deliver(greeting));
  });
  const client = rig.client().send(read(0));
  rig.advance(5000);
  expect(client.pdus).toEqual([reply]);
  expect(rig.plc.sockets.length).toBeLessThan(12);
});

test("before any unit has answered, the heartbeat follows unitIdMap", () => {
  const rig = new Rig({ plc: { unitIdMap: { 1: 0 } }, connection: { keepalive: { backendHeartbeatIdleMs: 1000 } } });
  rig.advance(1000);
  expect(rig.plc.requests).toMatchObject([{ unit: 0 }]);
});

test("three timeouts with no reply between cost the connection; a reply of any kind resets the count", () => {
  const rig = new Rig();
  const client = rig.client();
  const timeOut = (count) => {
    for (let i = 0; i < count; i++, rig.advance(3000)) client.send(read(i));
  };
  rig.plc.hold();
  timeOut(2);
  rig.plc.step();
  timeOut(2);
  expect(rig.plc.sockets).toHaveLength(1);
  timeOut(1);
  expect(rig.plc.sockets).toHaveLength(2);
});

test("a request queued past maxQueueWaitMs fails on time and is never sent", () => {
  const rig = new Rig({ plc: { connection: { maxQueueWaitMs: 500 } }, connection: { maxQueueWaitMs: 9000 } });
  rig.plc.hold();
  rig.client().send(read(0));
  const client = rig.client().send(writeRegister(0, 1), writeRegister(0, 2));
  rig.advance(500);
  expect(client.pdus).toEqual([exception(6, 0x0b), exception(6, 0x0b)]);
  rig.plc.release();
  expect(rig.plc.pdus).toEqual([read(0)]);
});

test("connectDelayMs holds the first request of every connection", () => {
  const rig = new Rig({ connection: { connectDelayMs: 1200, backendRequestTimeoutMs: 500 } });
  const client = rig.client().send(read(0));
  rig.advance(2000);
  rig.plc.hangUp();
  client.send(read(0));
  rig.advance(2000);
  expect([rig.plc.requests.map(({ at }) => at), client.pdus]).toEqual([
    [1200, 3200],
    [ZERO, ZERO],
  ]);
});

test("requestGapMs counts from the last reply", () => {
  const rig = new Rig({ connection: { requestGapMs: 50 } });
  rig.plc.onRequest = (request) => rig.clock.after(30, () => rig.plc.reply(request));
  rig.client().send(read(0), read(1), read(2));
  rig.advance(1000);
  expect(gaps(rig.plc.requests.map(({ at }) => at))).toEqual([80, 80]);
});

test("a heartbeat goes to the last unit heard from, only when idle, and its silence costs the connection", () => {
  const keepalive = { backendHeartbeatIdleMs: 1000, backendHeartbeatProbeAddress: 7 };
  const rig = new Rig({ connection: { keepalive } });
  rig.advance(900);
  const client = rig.client().sendTo(5, read(0));
  rig.advance(2000);
  expect(rig.plc.requests.slice(1)).toMatchObject([1900, 2900].map((at) => ({ at, unit: 5, pdu: read(7) })));
  rig.plc.hold();
  rig.advance(4000);
  expect([rig.plc.sockets.length, client.replies.length]).toEqual([2, 1]);
});

test("a heartbeat's silence does not count against the connection that replaces its own", () => {
  const rig = new Rig({ connection: { keepalive: { backendHeartbeatIdleMs: 1000 } } });
  rig.plc.hold();
  rig.advance(4000);
  rig.client().send(read(1), read(2), read(3));
  rig.advance(6000);
  expect(rig.plc.sockets).toHaveLength(2);
  rig.advance(3000);
  expect(rig.plc.sockets).toHaveLength(3);
});

describe("a dead unit behind a gateway", () => {
  /** Two clients poll units 1 and 2 for a minute, each as fast as a 20 ms bus and a 10 ms pause allow. */
  function pollBoth(rig, isDead) {
    rig.plc.onRequest = (request) => isDead(request.unit) || rig.clock.after(20, () => rig.plc.reply(request));
    const clients = rig.clients(2);
    for (let i = 0; i < 6000; i++, rig.advance(10)) {
      for (const [n, client] of clients.entries())
        if (client.replies.length === client.tx) client.sendTo(n + 1, read(0));
    }
    return clients.map(({ pdus }) => pdus.filter((pdu) => pdu[0] === 3).length);
  }

  test("leaves the live one four fifths of the bus, and is served again once it answers", () => {
    const rig = new Rig({ connection: { backendRequestTimeoutMs: 300 } });
    expect(pollBoth(rig, (unit) => unit === 2)[0]).toBeGreaterThan(0.8 * 3000);
    expect(rig.backend.suspendedUnits).toEqual([2]);
    expect(pollBoth(rig, () => false)[1]).toBeGreaterThan(1300);
    expect(rig.backend.suspendedUnits).toEqual([]);
  });

  test("is not blamed when no unit answers", () => {
    const rig = new Rig({ connection: { backendRequestTimeoutMs: 300 } });
    pollBoth(rig, () => true);
    expect(rig.backend.suspendedUnits).toEqual([]);
  });
});
