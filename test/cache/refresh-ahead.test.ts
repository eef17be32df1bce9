import { expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

function warm(plc = {}, first = read(0)) {
  const cacheRanges = [{ address: 0, count: 10, cacheTtlMs: 1000 }];
  const rig = new Rig({ plc: { cacheRanges, ...plc }, cache: { refreshAheadPercent: 80 } });
  return { rig, client: rig.client().send(first) };
}

test("a hot entry slides forward so that no client waits, and nothing is polled once clients stop", () => {
  const { rig, client } = warm();
  rig.plc.onRequest = (request) => rig.clock.after(50, () => rig.plc.reply(request));
  for (let i = 0; i < 30; i++) {
    rig.advance(100);
    expect(client.ask(read(0))).toBeDefined();
  }
  rig.advance(60_000);
  expect(rig.plc.requests.map(({ at }) => at)).toEqual([0, 800, 1700, 2600]);
  expect(rig.backend).toMatchObject({ refreshAheadCount: 3, cacheMissCount: 1, cacheEntryCount: 0 });
});

test("a refresh goes behind clients' requests, and not at all once a write has dropped its entry", () => {
  for (const [last, refresh] of [
    [read(60), [read(0)]],
    [writeRegister(0, 1), []],
  ]) {
    const { rig, client } = warm();
    rig.advance(800);
    rig.plc.hold();
    rig.client().send(read(50));
    client.send(read(0));
    rig.client().send(last);
    rig.plc.release();
    expect(rig.plc.pdus.slice(1)).toEqual([read(50), last, ...refresh]);
  }
});

test("a refresh that is still waiting is forgotten when a reload turns refreshing off", () => {
  const { rig, client } = warm();
  rig.advance(800);
  rig.plc.hold();
  rig.client().send(read(50));
  client.send(read(0));
  rig.reload({ plc: { cacheRanges: [{ address: 0, count: 10, cacheTtlMs: 1000 }] } });
  rig.plc.release();
  expect(rig.plc.pdus).toEqual([read(0), read(50)]);
});

test("a slow refresh does not keep a value past its TTL, and the read that misses shares it", () => {
  const { rig, client } = warm();
  rig.advance(910);
  rig.plc.hold();
  client.send(read(0));
  rig.advance(90);
  expect(client.ask(read(0))).toBeUndefined();
  rig.plc.step(registers([5]));
  expect([client.pdus.at(-1), rig.plc.requests.length]).toEqual([registers([5]), 2]);
});

test("a refresh that fails is not repeated by the next hit", () => {
  const { rig, client } = warm();
  rig.advance(800);
  rig.plc.onRequest = (request) => rig.plc.reply(request, exception(3, 4));
  client.send(read(0)).send(read(0));
  expect([client.pdus.at(-1), rig.plc.requests.length]).toEqual([registers([0]), 2]);
});

test("a read served from inside a wider entry refreshes only its own registers", () => {
  const { rig, client } = warm({ mergeReads: true }, read(0, 10));
  rig.advance(800);
  client.send(read(2, 2)).send(read(2, 2));
  expect(rig.plc.pdus).toEqual([read(0, 10), read(2, 2)]);
});

test.each([0, 50])("two entries of a line, filled %d ms apart, each try their own refresh once", (apartMs) => {
  const keys = { port: 502, cacheRanges: "all", defaultCacheTtlMs: 1000 };
  const rig = new Rig({ plcs: [plcEntry(0, keys), plcEntry(1, keys)], cache: { refreshAheadPercent: 80 } });
  const first = rig.client(5020).send(read(0));
  rig.advance(apartMs);
  const second = rig.client(5021).send(read(0));
  rig.advance(800);
  rig.plc.onRequest = (request) => rig.plc.reply(request, exception(3, 4));
  for (const client of [first, second, first, second]) client.send(read(0));
  expect(rig.status.plcs.map(({ backend }) => backend.refreshAheadCount)).toEqual([1, 1]);
});

test("a refresh that is no longer needed does not hold up the next", () => {
  const { rig, client } = warm();
  client.send(read(1));
  rig.advance(800);
  rig.plc.hold();
  rig.client().send(read(50));
  client.send(read(0), read(1), writeRegister(0, 1));
  rig.plc.step();
  rig.plc.step();
  expect(rig.plc.pdus.at(-1)).toEqual(read(1));
});

test("no refresh starts during a shutdown", () => {
  const { rig, client } = warm();
  rig.advance(800);
  rig.plc.hold();
  rig.client().send(read(50));
  client.send(read(0));
  rig.stop();
  rig.plc.release();
  expect([rig.stopped, rig.plc.pdus]).toEqual([true, [read(0), read(50)]]);
});

test("only clients' reads of a table count as sharing or not, and refreshes count as reads sent", () => {
  const { rig, client } = warm();
  rig.advance(800);
  client.send(read(0), writeRegister(50, 1));
  expect(rig.backend).toMatchObject({ coalescedMissCount: 1, requestsSent: 3, readsSent: 2 });
});

test("after a refresh that times out, the next read goes to the PLC", () => {
  const { rig, client } = warm();
  rig.advance(800);
  rig.plc.onRequest = () => {};
  client.send(read(0));
  rig.advance(3000);
  expect(rig.backend).toMatchObject({ refreshAheadCount: 1, timeouts: 1 });
  rig.plc.registers[0] = 7;
  rig.plc.release();
  expect(client.ask(read(0))).toEqual(registers([7]));
});
