// Several entries that name one device, or that share one port.
import { describe, expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { busyRig, FAILED_READ, FAILED_WRITE } from "../support/traffic.ts";
import { adu, exception, read, registers, writeCoil, writeRegister } from "../support/wire.ts";

const CACHED = { cacheRanges: "all", defaultCacheTtlMs: 60_000 };
const BCD = { bcdTags: { add: [{ address: 0 }] } };
const onLine = (n, keys) => plcEntry(n, { port: 502, ...keys });
const line = (...keys) => ({ plcs: keys.map((own, n) => onLine(n, own)) });
const forwarded = (rig) => rig.status.plcs.map(({ name, pdus }) => [name, pdus.forwarded]);

describe("entries on one line", () => {
  test("share a connection, whatever the letter case of its host, and each logs what befalls it", () => {
    const rig = new Rig(line({}, { host: "PLC" }));
    expect([rig.plc.sockets.length, rig.events("backend.connected").map(({ plc }) => plc)]).toEqual([1, ["p0", "p1"]]);
  });

  test("do not share it under different protocols", () => {
    expect(new Rig(line({}, { protocol: "rtu-over-tcp" })).plc.sockets).toHaveLength(2);
  });

  test("share a read, and each decodes it by its own tags", () => {
    const rig = busyRig(line(BCD, {}));
    const clients = [5020, 5021].map((port) => rig.client(port).send(read(0)));
    rig.plc.registers[0] = 0x12;
    rig.plc.release();
    expect([rig.sent(), ...clients.map(({ pdus }) => pdus)]).toEqual([
      [read(0)],
      [registers([12])],
      [registers([0x12])],
    ]);
  });

  test("share no read with one that has shareReads off, in either order", () => {
    const rig = busyRig(line({ shareReads: false }, {}));
    for (const port of [5020, 5021, 5020, 5021]) rig.client(port).send(read(0));
    rig.plc.release();
    expect(rig.sent()).toHaveLength(3);
  });

  test("keep their own timeouts, even for the same read", () => {
    const rig = new Rig(line({ connection: { backendRequestTimeoutMs: 100 } }, {}));
    rig.plc.hold();
    const clients = [5020, 5021].map((port) => rig.client(port).send(read(0)));
    rig.advance(3099);
    expect(clients.map(({ pdus }) => pdus)).toEqual([[FAILED_READ], []]);
    expect(rig.status.plcs.map(({ backend }) => [backend.timeouts, backend.coalescedHitCount])).toEqual([
      [1, 0],
      [0, 0],
    ]);
  });

  test("keep their own maxQueueWaitMs", () => {
    const rig = busyRig(line({}, { connection: { maxQueueWaitMs: 100 } }));
    const clients = [5020, 5021].map((port) => rig.client(port).send(read(0)));
    rig.advance(100);
    rig.plc.release();
    expect(clients.map(({ pdus }) => pdus)).toEqual([[registers([0])], [FAILED_READ]]);
  });

  test("have their writes go in one order", () => {
    const rig = busyRig(line({}, {}));
    rig.client(5020).send(writeRegister(0, 1), writeRegister(0, 2));
    rig.client(5021).send(writeRegister(0, 3));
    rig.plc.release();
    expect(rig.plc.registers[0]).toBe(3);
  });

  test("all drop what a late write has changed", () => {
    const rig = new Rig(line({ broadcast: "exception" }, CACHED));
    rig.plc.hold();
    const writer = rig.client(5020).sendTo(0, writeRegister(0, 7));
    const late = rig.plc.pending.pop();
    rig.advance(100);
    rig.plc.release();
    const reader = rig.client(5021).send(read(0));
    rig.plc.reply(late);
    reader.send(read(0));
    expect([writer.pdus, reader.pdus]).toEqual([[FAILED_WRITE], [registers([0]), registers([7])]]);
  });

  test("each drop as much as their own invalidate says, on the wire too", () => {
    const rig = new Rig({ ...line({}, { ...CACHED, invalidate: "unit" }), connection: { pipelineDepth: 2 } });
    const reader = rig.client(5021).send(read(0));
    rig.plc.hold();
    reader.send(read(1));
    rig.client(5020).send(writeCoil(9, true));
    rig.plc.pending.reverse();
    rig.plc.release();
    expect(rig.status.plcs[1].backend.cacheEntryCount).toBe(0);
  });
});

describe("a reload of a shared line", () => {
  test("adds an entry without a new connection, and its writes reach the other's cache", () => {
    const rig = new Rig(line(CACHED));
    const reader = rig.client().send(read(0));
    rig.reload(line(CACHED, {}));
    rig.client(5021).send(writeRegister(0, 7));
    expect([reader.ask(read(0)), rig.plc.sockets.length]).toEqual([registers([7]), 1]);
  });

  test("removes the first entry: its open write still lands, and the other keeps the connection", () => {
    const rig = busyRig(line({}, CACHED), (early) => early.client(5021).send(read(0)));
    const writer = rig.client(5020).send(writeRegister(0, 7));
    rig.reload({ plcs: [onLine(1, CACHED)] });
    rig.plc.release();
    expect([writer.pdus, writer.socket.closed]).toEqual([[writeRegister(0, 7)], true]);
    expect([rig.client(5021).ask(read(0)), rig.plc.sockets.length]).toEqual([registers([7]), 1]);
  });

  test("removes an entry, whose waiting read then fills no cache and is no block", () => {
    const blocks = { ...CACHED, blockReads: true };
    const rig = busyRig(line({}, blocks), (early) => early.client(5021).send(read(9)));
    const { cache } = rig.gateway.service.running[1].plc;
    rig.client(5021).send(read(0), read(1));
    rig.reload(line({}));
    rig.plc.release();
    expect([rig.sent(), cache.size]).toEqual([[read(0), read(1)], 0]);
  });

  test("reorders the entries: each keeps its cache and counters, and the new first one's line settings hold", () => {
    const plcs = [onLine(0, CACHED), onLine(1, { connection: { requestGapMs: 50 } })];
    const rig = new Rig({ plcs });
    const client = rig.client().send(read(0), read(1));
    rig.reload({ plcs: plcs.toReversed() });
    client.send(read(0), read(2), read(3));
    expect([forwarded(rig), client.replies.length]).toEqual([
      [
        ["p1", 0],
        ["p0", 5],
      ],
      4,
    ]);
    expect([rig.plc.sockets.length, rig.plc.requests.length]).toEqual([1, 3]);
  });

  test.each([
    [
      "renames and reorders both",
      [onLine(1, { name: "b" }), onLine(0, { name: "a" })],
      [
        ["b", 0],
        ["a", 1],
      ],
    ],
    [
      "moves and reorders both",
      [onLine(1, { listenPort: 6001 }), onLine(0, { listenPort: 6000 })],
      [
        ["p1", 0],
        ["p0", 1],
      ],
    ],
    [
      "renames and moves one",
      [onLine(1), onLine(2)],
      [
        ["p1", 0],
        ["p2", 1],
      ],
    ],
  ])("%s, and the counters follow", (_, plcs, expected) => {
    const rig = new Rig(line({}, {}));
    rig.client().send(read(0));
    rig.reload({ plcs });
    expect(forwarded(rig)).toEqual(expected);
  });

  test("keeps each protocol's connection when their entries change places", () => {
    const plcs = [onLine(0, { protocol: "rtu-over-tcp" }), onLine(1)];
    const rig = new Rig({ plcs });
    rig.client(5021).send(read(0));
    rig.reload({ plcs: plcs.toReversed() });
    expect([forwarded(rig), rig.plc.sockets.length]).toEqual([
      [
        ["p1", 1],
        ["p0", 0],
      ],
      2,
    ]);
  });

  test("that changes the protocol keeps the line, and flushes the cache", () => {
    const rig = new Rig(line(CACHED));
    rig.client().send(read(0));
    rig.reload(line({ ...CACHED, protocol: "rtu-over-tcp" }));
    expect([forwarded(rig), rig.backend.cacheEntryCount]).toEqual([[["p0", 1]], 0]);
  });
});

describe("entries on one port", () => {
  const UNKNOWN = exception(3, 0x0a);
  const port = (...keys) => ({ plcs: keys.map((own, n) => plcEntry(n, { listenPort: 5020, units: [n + 1], ...own })) });

  test("each answer their own units, and any other gets 0A at once", () => {
    const rig = new Rig(port({}, { units: [0, "5-6", 255], unitIdMap: { 5: 1 } }));
    rig.devices[1].registers[0] = 7;
    const client = rig.client();
    expect([1, 0, 5, 6, 255, 2, 7].map((unit) => client.ask(read(0), unit))).toEqual([
      ...[0, 7, 7, 7, 7].map((value) => registers([value])),
      UNKNOWN,
      UNKNOWN,
    ]);
    expect(rig.devices[1].requests.map(({ unit }) => unit)).toEqual([0, 1, 6, 255]);
  });

  test("serve one client at the same time, and reply in the order asked", () => {
    const rig = new Rig(port({}, {}));
    rig.plc.hold();
    const client = rig.client().sendRaw([...adu(1, 1, read(0)), ...adu(2, 1, read(1)), ...adu(3, 2, read(0))]);
    expect([rig.devices[1].requests.length, client.replies]).toEqual([1, []]);
    rig.plc.release();
    expect(client.replies.map(({ tx }) => tx)).toEqual([1, 2, 3]);
  });

  test("keep a client's order when they are on one line, through a reload too", () => {
    const config = port({}, { port: 502 });
    const rig = busyRig(config);
    const client = rig.client().sendTo(1, read(0), read(1));
    rig.reload(config);
    client.sendTo(2, writeRegister(1, 7));
    rig.plc.release();
    expect(rig.sent()).toEqual([read(0), read(1), writeRegister(1, 7)]);
  });

  test("keep it when a reload leads the port away from the line and back", () => {
    const rig = busyRig();
    const client = rig.client().send(read(0), read(1));
    rig.reload({ plc: { port: 503 } });
    rig.reload({});
    client.send(writeRegister(1, 7));
    rig.plc.release();
    expect(rig.sent()).toEqual([read(0), read(1), writeRegister(1, 7)]);
  });

  test("each hold their own access rules, and let in whom any of them allows", () => {
    const rig = new Rig(port({ allowClients: ["10.0.0.1"] }, { allowClients: ["10.0.0.0/24"], readOnly: true }));
    const [insider, guest, stranger] = ["10.0.0.1", "10.0.0.2", "10.9.9.9"].map((ip) => rig.client(5020, ip));
    const write = writeRegister(0, 0);
    expect([insider.ask(write, 1), insider.ask(write, 2)]).toEqual([write, exception(6, 1)]);
    expect([guest.ask(read(0), 1), guest.ask(read(0), 2)]).toEqual([UNKNOWN, registers([0])]);
    expect([stranger.socket.closed, ...rig.status.plcs.map(({ clients }) => clients)]).toMatchObject([
      true,
      { connected: 1, connectionsRefused: 1 },
      { connected: 2, connectionsRefused: 1 },
    ]);
  });

  test("are followed by a connected client when a reload moves a unit", () => {
    const rig = new Rig(port({}, {}));
    const client = rig.client();
    rig.reload(port({ units: [3] }, { units: [1] }));
    expect([client.ask(read(0), 2), client.ask(read(0), 1)]).toEqual([UNKNOWN, registers([0])]);
    expect(rig.devices.map(({ requests }) => requests.length)).toEqual([0, 1, 0]);
  });

  test("let a write to another device go behind a failed one", () => {
    const rig = busyRig(port({ connection: { maxQueueWaitMs: 100 } }, {}));
    rig.devices[1].hold();
    rig.client().sendTo(2, read(0));
    const client = rig.client().sendTo(1, writeRegister(0, 1)).sendTo(2, writeRegister(0, 1));
    rig.advance(100);
    rig.devices[1].release();
    expect([client.pdus, rig.devices[1].pdus]).toEqual([
      [FAILED_WRITE, writeRegister(0, 1)],
      [read(0), writeRegister(0, 1)],
    ]);
  });
});

test("one port number leads to a different entry on each listenHost", () => {
  const hosts = ["127.0.0.2", "127.0.0.3"];
  const rig = new Rig({ plcs: hosts.map((listenHost, n) => plcEntry(n, { listenHost, listenPort: 5020 })) });
  expect(rig.network.bound.map(({ host }) => host)).toEqual(hosts);
  rig.client().send(read(0));
  expect(rig.devices.map(({ requests }) => requests.length)).toEqual([0, 1, 0]);
});
