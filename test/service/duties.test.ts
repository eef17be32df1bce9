// When an entry leaves its device alone: no port, standby, enabled: false, and a shutdown.
import { describe, expect, test } from "bun:test";
import { readinessProblems } from "../../src/admin/status.ts";
import { isAmong } from "../../src/net/listen-addresses.ts";
import { REQUESTS_PER_TURN } from "../../src/server/request-stream.ts";
import { plcEntry, Rig } from "../support/rig.ts";
import { adu, exception, read, registers, writeRegister } from "../support/wire.ts";

const CACHED = { cacheRanges: "all", defaultCacheTtlMs: 60_000 };
const healthOf = (rig) => rig.status.plcs[0].health;

test("an entry whose port is taken leaves its device alone, until it has the port", () => {
  const rig = new Rig({}, ({ network }) => network.taken.add(5020));
  rig.advance(60_000);
  expect([rig.plc.dialTimes, healthOf(rig).state]).toEqual([[], "No port"]);
  rig.network.taken.clear();
  rig.advance(1000);
  expect([rig.plc.sockets.length, rig.client().ask(read(0))]).toEqual([1, registers([0])]);
});

test("one that a reload moves to a taken port answers what is open, and then lets go", () => {
  const rig = new Rig({}, ({ network }) => network.taken.add(5021));
  rig.plc.hold();
  const client = rig.client().send(writeRegister(0, 1), writeRegister(0, 2));
  rig.reload({ plc: { listenPort: 5021 } });
  rig.plc.release();
  rig.advance(60_000);
  expect([client.pdus.length, rig.plc.registers[0], rig.plc.sockets.map(({ closed }) => closed)]).toEqual([
    2,
    2,
    [true],
  ]);
});

describe("standby", () => {
  const SHARED = "192.0.2.5";
  const CONFIG = { standby: true, listenHost: SHARED, plc: CACHED };
  const move = (rig, ...addresses) => {
    rig.network.addresses = addresses;
    rig.advance(250);
  };

  test("is no fault, takes nothing, outlasts a reload, and serves when the address comes", () => {
    const rig = new Rig(CONFIG);
    rig.advance(60_000);
    rig.reload({ ...CONFIG, plc: { readOnly: true } });
    expect([healthOf(rig), readinessProblems(rig.gateway)]).toMatchObject([{ level: "ok", state: "Standby" }, []]);
    expect([rig.plc.dialTimes, rig.network.bound, rig.events("listener.standby").length]).toEqual([[], [], 1]);
    move(rig, SHARED);
    expect([rig.client().ask(read(0)), healthOf(rig).state]).toEqual([registers([0]), "OK"]);
    rig.stop();
    expect([rig.stopped, rig.clock.timers]).toEqual([true, []]);
  });

  test("when the address goes, so do the clients, what waits, the cache and the device", () => {
    const rig = new Rig(CONFIG, ({ network }) => network.addresses.push(SHARED));
    const client = rig.client().send(read(9));
    rig.plc.hold();
    client.send(read(8), writeRegister(0, 1));
    rig.client().send(writeRegister(0, 2)).reset();
    move(rig);
    expect([client.socket.closed, rig.plc.socket.closed, rig.network.bound]).toEqual([true, true, []]);
    rig.plc.pending = [];
    rig.plc.release();
    rig.plc.registers[9] = 7;
    move(rig, SHARED);
    expect([rig.client().ask(read(9)), rig.plc.pdus]).toEqual([registers([7]), [read(9), read(8), read(9)]]);
  });

  test.each([
    ["a shutdown", (rig) => rig.stop()],
    ["a reload to another device", (rig) => rig.reload({ ...CONFIG, plc: { port: 503 } })],
  ])("writes that %s has left waiting are not sent once the address has gone", (_, leave) => {
    const rig = new Rig(CONFIG, ({ network }) => network.addresses.push(SHARED));
    rig.plc.hold();
    const client = rig.client().send(writeRegister(0, 1), writeRegister(0, 2));
    leave(rig);
    move(rig);
    expect([client.socket.closed, rig.plc.socket.closed]).toEqual([true, true]);
    rig.plc.release();
    rig.stop();
    rig.advance(10);
    expect([rig.plc.pdus, rig.stopped, rig.clock.timers]).toEqual([[writeRegister(0, 1)], true, []]);
  });

  test("a port that no longer stands by is not closed for the sake of its old device", () => {
    const rig = new Rig(CONFIG, ({ network }) => network.addresses.push(SHARED));
    rig.plc.hold();
    rig.client().send(writeRegister(0, 1));
    rig.reload({ ...CONFIG, standby: false, plc: { port: 503 } });
    move(rig);
    expect(rig.status.plcs[0].listener.state).toBe("bound");
  });

  test("holds while the addresses cannot be read, and without the key a missing address is a fault", () => {
    const rig = new Rig(CONFIG, ({ network }) => network.addresses.push(SHARED));
    rig.network.addresses = undefined;
    rig.advance(1000);
    expect(healthOf(rig).state).toBe("OK");
    move(rig);
    rig.network.taken.add(5020);
    rig.reload({ ...CONFIG, standby: false });
    expect(healthOf(rig).state).toBe("No port");
  });

  test("check warns of an entry that would never stand by", () => {
    expect(new Rig().load({ standby: true }).warnings.join()).toContain("never stands by");
  });

  test("an address is known in any spelling", () => {
    const hosts = ["2001:DB8:0::5", "::ffff:192.0.2.5", "127.0.0.9", "192.0.2.50"];
    expect(hosts.map((host) => isAmong(host, ["2001:db8::5", SHARED]))).toEqual([true, true, true, false]);
  });
});

describe("enabled: false", () => {
  test("ends what is on the wire, sends nothing more, frees the device, and is ready", () => {
    const rig = new Rig({ plc: CACHED });
    const client = rig.client().send(read(9));
    rig.plc.hold();
    client.send(writeRegister(0, 1), writeRegister(0, 2));
    rig.reload({ plc: { ...CACHED, enabled: false } });
    rig.plc.release();
    client.send(read(9));
    rig.advance(60_000);
    expect(client.pdus.slice(1)).toEqual([writeRegister(0, 1), exception(6, 10), exception(3, 10)]);
    expect([rig.plc.sockets.map(({ closed }) => closed), readinessProblems(rig.gateway)]).toEqual([[true], []]);
    expect(healthOf(rig)).toMatchObject({ level: "ok", state: "Disabled" });
    rig.plc.registers[9] = 7;
    rig.reload({ plc: CACHED });
    expect(client.ask(read(9))).toEqual(registers([7]));
  });

  test("sends no waiting write to the old device, if the same reload names another", () => {
    const rig = new Rig();
    rig.plc.hold();
    const client = rig.client().send(writeRegister(0, 1), writeRegister(0, 2));
    rig.reload({ plc: { enabled: false, port: 503 } });
    rig.plc.release();
    expect([client.pdus, rig.plc.pdus]).toEqual([[writeRegister(0, 1), exception(6, 10)], [writeRegister(0, 1)]]);
  });

  test("leaves the line to another entry that uses it", () => {
    const rig = new Rig({ plcs: [plcEntry(0, { enabled: false }), plcEntry(1, { port: 502 })] });
    expect([5020, 5021].map((port) => rig.client(port).ask(read(0)))).toEqual([exception(3, 10), registers([0])]);
  });
});

describe("at a shutdown", () => {
  const TWO = { plcs: [plcEntry(0), plcEntry(1)] };

  test.each([[0], [2000]])("a healthy PLC is served until a hung one, asked %d ms before, has drained", (beforeMs) => {
    const rig = new Rig(TWO);
    rig.plc.hold();
    const waiting = [0, 1].map((n) => rig.client().send(writeRegister(n, 1)));
    const healthy = rig.client(5021);
    rig.advance(beforeMs);
    rig.stop();
    let servedAt = 0;
    for (; !rig.stopped; rig.advance(50)) if (healthy.ask(read(0))) servedAt = rig.clock.time;
    expect([servedAt > 2900, rig.clock.time - servedAt < 200, rig.clock.timers]).toEqual([true, true, []]);
    expect(waiting.map(({ pdus }) => pdus)).toEqual(Array(2).fill([exception(6, 11)]));
  });

  test("a third PLC that hangs at the last moment holds it up only briefly", () => {
    const rig = new Rig({ plcs: [0, 1, 2].map((n) => plcEntry(n)) });
    for (const device of [rig.plc, rig.devices[2]]) device.hold();
    rig.client().send(read(0));
    const late = rig.client(5022);
    rig.stop();
    rig.advance(2900);
    late.send(read(0));
    rig.advance(500);
    expect([rig.stopped, late.pdus]).toEqual([true, [exception(3, 11)]]);
  });

  test("with nothing open, it is over at once", () => {
    const rig = new Rig(TWO);
    rig.stop();
    expect(rig.stopped).toBe(true);
  });
});

test.each([
  ["refused", { units: [2] }, () => {}],
  ["failed unsent", {}, ({ plc }) => plc.switchOff()],
])("a flood of requests that are %s is taken in turns, and loses nothing", (_, plc, prepare) => {
  const rig = new Rig({ plc });
  prepare(rig);
  const client = rig.client();
  client.socket.deliver(Array.from({ length: 1000 }, (_, tx) => adu(tx, 1, read(0))).flat());
  expect([rig.status.plcs[0].pdus.forwarded <= REQUESTS_PER_TURN, client.socket.paused]).toEqual([true, true]);
  rig.advance(5000);
  expect(client.replies.map(({ tx }) => tx)).toEqual(Array.from({ length: 1000 }, (_, tx) => tx));
});

test("clients get only the descriptors that ports and devices leave", () => {
  const rig = new Rig();
  rig.gateway.environment.descriptors = 12;
  rig.reload({});
  const clients = rig.clients(11);
  expect([
    clients.filter(({ socket }) => socket.closed).length,
    rig.events("process.descriptors_exhausted").length,
  ]).toEqual([1, 1]);
  clients[0].reset();
  expect(rig.client().ask(read(0))).toEqual(registers([0]));
});
