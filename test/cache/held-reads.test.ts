// A hit behind a slower reply is held, and looked up again when it is next in line.
import { expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { FAILED_READ, gatewayRig } from "../support/traffic.ts";
import { read, registers, writeRegister } from "../support/wire.ts";

const HIT = read(0);

const CACHED = { cacheRanges: [{ address: 0, count: 10, cacheTtlMs: 1000 }] };

function warm(config = {}, plc = {}) {
  const rig = new Rig({ plc: { ...CACHED, ...plc }, ...config });
  rig.client().send(HIT);
  rig.plc.hold();
  return rig;
}

test("one that went to the PLC for the sake of a write behind it is sent again if it is cut off", () => {
  const rig = warm({ connection: { pipelineDepth: 4 } });
  const client = rig.client().send(read(50), HIT, writeRegister(60, 1));
  rig.plc.step();
  rig.plc.hangUp();
  rig.plc.release();
  expect(client.pdus[1]).toEqual(registers([0]));
});

test.each([
  ["has room", {}],
  ["has room, and its client has priority", { priorityClients: ["127.0.0.1"] }],
  ["merges its neighbour", { mergeReads: true }],
])("it is not sent, though the line %s", (_, plc) => {
  const rig = warm({ connection: { pipelineDepth: 4 } }, plc);
  const client = rig.client().send(read(50), HIT);
  rig.client().send(read(1));
  rig.plc.release();
  expect([client.replies.length, rig.plc.pdus.slice(1)]).toEqual([2, [read(50), read(1)]]);
  expect(rig.backend).toMatchObject({ cacheHitCount: 1, cacheMissCount: 2, coalescedMissCount: 3, queueDepth: 0 });
});

test("another client's read does not wait with it", () => {
  const rig = warm({ connection: { pipelineDepth: 4 } });
  rig.client().send(read(50), HIT);
  rig.advance(1000);
  rig.client().send(HIT);
  expect(rig.plc.pdus.slice(1)).toEqual([read(50), HIT]);
});

test("it goes to the PLC if its entry has expired by its turn, and is one miss", () => {
  const rig = warm();
  const client = rig.client().send(read(50), HIT);
  rig.advance(1000);
  rig.plc.registers[0] = 7;
  rig.plc.release();
  expect([client.pdus[1], rig.backend.cacheMissCount, rig.backend.queueDepth]).toEqual([registers([7]), 2, 0]);
});

test("it goes to the PLC under its old tags if a reload has changed them, whatever the new cache holds", () => {
  const rig = warm({ connection: { pipelineDepth: 4 } });
  const client = rig.client().send(read(50), HIT);
  rig.reload({
    plc: { ...CACHED, defaultCacheTtlMs: 1000, bcdTags: { add: [{ address: 0 }] } },
    connection: { pipelineDepth: 4 },
  });
  rig.plc.registers[0] = 0x12;
  const other = rig.client().send(HIT);
  rig.plc.pending.reverse();
  rig.plc.release();
  expect([client.pdus[1], other.pdus[0]]).toEqual([registers([0x12]), registers([12])]);
});

test("a queued read that the cache has come to hold by its turn is a hit", () => {
  const rig = warm({}, { shareReads: false });
  rig.client().send(read(1));
  rig.client().send(read(50), read(51), read(1));
  rig.plc.step();
  rig.client().send(read(52));
  rig.plc.release();
  expect(rig.plc.pdus.slice(1)).toEqual([read(1), read(50), read(51), read(52)]);
});

test("it is served though its PLC is unreachable", () => {
  const rig = new Rig({
    plcs: [plcEntry(0, { ...CACHED, units: [1] }), plcEntry(1, { listenPort: 5020, units: [2] })],
  });
  const client = rig.client().send(HIT);
  rig.plc.switchOff();
  rig.devices[1].hold();
  client.sendTo(2, read(0)).send(HIT);
  rig.devices[1].release();
  expect(client.pdus[2]).toEqual(registers([0]));
});

test("it is served though its unit is silent", () => {
  const rig = gatewayRig("tcp", { plc: { cacheRanges: [{ address: 0, count: 1, cacheTtlMs: 60_000 }] } }, 10);
  const client = rig.client();
  const ask = (unit, ...pdus) => {
    client.sendTo(unit, ...pdus);
    rig.advance(3000);
  };
  ask(1, HIT, read(1));
  rig.ignores = ({ unit }) => unit === 1;
  for (const unit of [1, 1, 1, 2]) ask(unit, read(1));
  ask(1, read(1));
  client.sendTo(2, read(1));
  ask(1, HIT);
  expect([rig.backend.suspendedUnits, client.pdus.at(-1)]).toEqual([[1], registers([0])]);
});

test("once released it shares a round trip like any read, and leaves nothing open", () => {
  const rig = warm();
  rig.client().send(read(50), HIT);
  rig.advance(1000);
  rig.client().send(HIT);
  rig.plc.step();
  expect(rig.backend.coalescedHitCount).toBe(1);
  rig.plc.release();
  rig.client().send(read(50), HIT);
  rig.stop();
  expect(rig.stopped).toBe(true);
});

test("it is sent as soon as it is released, though it was another line that answered", () => {
  const rig = new Rig({
    plcs: [plcEntry(0, { ...CACHED, units: [1] }), plcEntry(1, { listenPort: 5020, units: [2] })],
  });
  const client = rig.client().send(HIT);
  rig.devices[1].hold();
  client.sendTo(2, read(0)).send(HIT);
  rig.advance(1000);
  rig.devices[1].release();
  expect(client.replies).toHaveLength(3);
});

test("every cacheable read is one hit or one miss, from when that is known, and no other read is either", () => {
  const rig = warm();
  rig.client().send(read(1), read(50), read(51), read(2)).send(read(3));
  expect(rig.backend.cacheMissCount).toBe(2);
  rig.plc.release();
  expect(rig.backend.cacheMissCount).toBe(4);
  rig.plc.hold();
  rig.client().send(read(50), read(4)).reset();
  expect(rig.backend).toMatchObject({ cacheHitCount: 0, cacheMissCount: 5 });
});

test("a queued miss keeps its place when its client's earlier reply comes", () => {
  const rig = warm();
  rig.client().send(read(50), read(1));
  rig.client().send(read(1));
  rig.client().send(writeRegister(60, 1), writeRegister(1, 1));
  rig.plc.release();
  expect(rig.plc.pdus.filter((pdu) => Bun.deepEquals(pdu, read(1)))).toHaveLength(1);
});

test("it fails at the deadline of a line that has been removed, and is not sent when the line returns", () => {
  const connection = { gracefulShutdownTimeoutMs: 500 };
  const plcs = [plcEntry(0, { ...CACHED, units: [1] }), plcEntry(1, { listenPort: 5020, units: [2] })];
  const rig = new Rig({ plcs, connection });
  const client = rig.client().send(HIT);
  rig.devices[1].hold();
  client.sendTo(2, read(0)).send(HIT);
  rig.reload({ plcs: plcs.slice(1), connection });
  rig.advance(500);
  rig.reload({ plcs, connection });
  rig.devices[1].release();
  expect([client.pdus[2], rig.plc.pdus]).toEqual([FAILED_READ, [HIT]]);
});
