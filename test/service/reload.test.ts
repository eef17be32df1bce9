import { describe, expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { busyRig, reads } from "../support/traffic.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

const CACHED = { cacheRanges: [{ address: 0, count: 10, cacheTtlMs: 60_000 }] };
const [A, B] = [plcEntry(0, CACHED), plcEntry(1, CACHED)];

/** Two PLCs, each with a client and a cached read. Device n holds 100 + n. */
function plant() {
  const rig = new Rig({ plcs: [A, B] });
  for (const [n, device] of rig.devices.entries()) device.registers.fill(100 + n);
  const clients = [rig.client(5020), rig.client(5021)].map((client) => client.send(read(0)));
  const traffic = (n) => [rig.devices[n].sockets.length, rig.devices[n].requests.length];
  return { rig, clients, traffic };
}

describe("a reload", () => {
  test("adds one PLC and removes another, and leaves the third untouched", () => {
    const { rig, clients, traffic } = plant();
    rig.devices[1].hold();
    clients[1].send(writeRegister(0, 1));
    rig.reload({ plcs: [plcEntry(2), A] });
    rig.devices[1].release();
    expect([clients[1].pdus[1], clients[1].socket.closed]).toEqual([writeRegister(0, 1), true]);
    expect([rig.devices[1].socket.closed, rig.network.listeners.has(5021)]).toEqual([true, false]);
    expect(rig.client(5022).ask(read(0))).toEqual(registers([102]));
    expect([clients[0].ask(read(0)), traffic(0)]).toEqual([registers([100]), [1, 1]]);
    expect(rig.status.service).toMatchObject({ configReloadCount: 1, configLastReloadUtc: "2026-01-01T00:00:00.000Z" });
  });

  test("renames a PLC and keeps its client, connection, cache and counters", () => {
    const { rig, clients, traffic } = plant();
    rig.reload({
      plcs: [
        { ...A, name: "p1" },
        { ...B, name: "new" },
      ],
    });
    expect([clients[0].ask(read(0)), traffic(0)]).toEqual([registers([100]), [1, 1]]);
    expect(rig.status.plcs[0]).toMatchObject({ name: "p1", pdus: { forwarded: 2 } });
  });

  test("re-points a PLC: what was open ends on the old device, and its cache is never served", () => {
    const { rig, clients } = plant();
    rig.plc.hold();
    clients[0].send(read(20), writeRegister(5, 1));
    rig.reload({ plcs: [{ ...A, port: 504 }, B] });
    clients[0].send(read(0));
    rig.plc.release();
    expect(clients[0].pdus.slice(1)).toEqual([registers([100]), writeRegister(5, 1), registers([102])]);
    expect([rig.devices[2].pdus, rig.plc.socket.closed]).toEqual([[read(0)], true]);
  });

  test("brings back a PLC that is still finishing a write, on the same connection and cache", () => {
    const { rig, clients, traffic } = plant();
    rig.plc.hold();
    clients[0].send(writeRegister(0, 1));
    rig.reload({ plcs: [B] });
    rig.reload({ plcs: [A, B] });
    const newcomer = rig.client().send(read(0));
    rig.plc.release();
    expect([newcomer.pdus, traffic(0)]).toEqual([[registers([1])], [1, 3]]);
  });

  test("swaps two ports: each client then reaches what its port now leads to", () => {
    const { rig, clients, traffic } = plant();
    rig.reload({
      plcs: [
        { ...A, listenPort: 5021 },
        { ...B, listenPort: 5020 },
      ],
    });
    expect(clients.map((client) => client.ask(read(0)))).toEqual([registers([101]), registers([100])]);
    expect([...traffic(0), ...traffic(1)]).toEqual([1, 1, 1, 1]);
    expect(rig.status.listeners).toEqual({ bound: 2, configured: 2 });
  });

  test("moves a PLC to a new port, closing the old port's clients", () => {
    const { rig, clients, traffic } = plant();
    rig.reload({ plcs: [{ ...A, listenPort: 6000 }, B] });
    expect([clients[0].socket.closed, rig.client(6000).ask(read(0))]).toEqual([true, registers([100])]);
    expect(traffic(0)).toEqual([1, 1]);
  });

  test("of tags flushes the cache; a read under way ends under its old tags, unstored and unshared", () => {
    const { rig, clients } = plant();
    rig.plc.hold();
    clients[0].send(read(1));
    rig.reload({ plcs: [{ ...A, bcdTags: { add: [{ address: 1, cacheTtlMs: 1000 }] } }, B] });
    const later = rig.client().send(read(1));
    rig.plc.step();
    expect(rig.status.plcs.map(({ backend }) => backend.cacheEntryCount)).toEqual([0, 1]);
    rig.plc.step();
    expect([clients[0].pdus[1], later.pdus[0]]).toEqual([registers([100]), registers([64])]);
  });

  test("of the cache's cap keeps the most recently used entries", () => {
    const { rig, clients } = plant();
    clients[0].send(read(1), read(2), read(0));
    rig.reload({ plcs: [A, B], cache: { maxEntriesPerPlc: 2 } });
    clients[0].send(read(0), read(2));
    expect(rig.backend).toMatchObject({ cacheEntryCount: 2, cacheBytes: 8, requestsSent: 3 });
  });

  test("does not let a client join a read that went out before its own last request", () => {
    const config = { connection: { pipelineDepth: 4 } };
    const rig = busyRig(config);
    rig.client().send(read(0));
    const client = rig.client().send(read(0, 2));
    rig.plc.registers[0] = 7;
    rig.plc.reply(rig.plc.pending.pop());
    rig.reload(config);
    client.send(read(0));
    rig.plc.step();
    rig.plc.step(registers([6]));
    rig.plc.release();
    expect(client.pdus).toEqual([registers([7, 0]), registers([7])]);
  });

  test("that leads a half-closed client to another line does not give it its priority back", () => {
    const priorityClients = ["10.0.0.1"];
    const rig = new Rig({ plc: { priorityClients } });
    const [old, next] = rig.devices;
    for (const device of [old, next]) device.hold();
    const closed = rig.client(5020, "10.0.0.1").send(...reads(65));
    closed.socket.handler.onEnd();
    rig.reload({ plc: { priorityClients, port: 503 } });
    rig.client().send(read(100), read(101));
    old.release();
    next.release();
    expect(next.pdus).toEqual([read(100), read(101), read(64)]);
  });

  test("of a timeout applies to the request on the wire", () => {
    const { rig, clients } = plant();
    rig.plc.hold();
    clients[0].send(read(20));
    rig.reload({ plcs: [A, B], connection: { backendRequestTimeoutMs: 100 } });
    rig.advance(100);
    expect(clients[0].pdus[1]).toEqual(exception(3, 0x0b));
  });

  test("that is invalid changes nothing, and the status says why until a good one comes", () => {
    const { rig, clients } = plant();
    rig.reload({ plcs: [{ ...A, listenPort: 0 }] });
    expect(clients[1].ask(read(0))).toEqual(registers([101]));
    expect(rig.status.service).toMatchObject({ configReloadCount: 0, configReloadRejectedCount: 1 });
    expect(rig.status.service.configLastError).toContain("plcs[0].listenPort");
    rig.reload({ plcs: [A, B] });
    expect(rig.status.service.configLastError).toBeNull();
  });
});

test("a taken port leaves the others running, and is taken within 2 s of its being free", () => {
  const rig = new Rig({ plcs: [A, B] }, ({ network }) => network.taken.add(5020));
  expect(rig.client(5021).ask(read(0))).toEqual(registers([0]));
  rig.advance(61_000);
  expect(rig.status.plcs[0].listener).toEqual({
    address: "*:5020",
    state: "recovering",
    lastBindError: "the port is in use (EADDRINUSE)",
    recoveryAttempts: 61,
  });
  rig.network.taken.clear();
  rig.advance(2000);
  expect([rig.status.listeners.bound, rig.events("listener.bind_failed").length]).toEqual([2, 1]);
});

describe("shutdown", () => {
  test("answers what is open, takes nothing new, and leaves nothing behind", () => {
    const rig = new Rig();
    rig.plc.hold();
    const client = rig.client().send(writeRegister(0, 1), read(0));
    rig.stop();
    client.send(writeRegister(0, 2));
    expect([rig.stopped, rig.network.listeners.size]).toEqual([undefined, 0]);
    rig.plc.release();
    expect(client.pdus).toEqual([writeRegister(0, 1), registers([1])]);
    expect([rig.stopped, client.socket.closed, rig.plc.socket.closed, rig.clock.timers]).toEqual([
      true,
      true,
      true,
      [],
    ]);
  });

  test("does not wait for a PLC that is unreachable", () => {
    const rig = new Rig({}, ({ plc }) => Object.assign(plc, { mode: "black hole" }));
    const client = rig.client().send(read(0));
    rig.stop();
    expect([rig.stopped, client.pdus]).toEqual([true, [exception(3, 0x0b)]]);
  });

  test("ends at gracefulShutdownTimeoutMs despite a silent PLC and a client that does not read", () => {
    const rig = new Rig({ connection: { gracefulShutdownTimeoutMs: 500 } });
    const deaf = rig.client();
    deaf.socket.room = 0;
    deaf.send(read(0));
    rig.plc.hold();
    const client = rig.client().send(read(0), writeRegister(0, 1));
    rig.stop();
    rig.advance(500);
    expect([rig.stopped, client.pdus]).toEqual([true, [exception(3, 0x0b), exception(6, 0x0b)]]);
  });
});
