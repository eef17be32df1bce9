// What a line learns is bounded, whatever its clients ask.
import { expect, test } from "bun:test";
import { predict } from "../../src/observe/prediction.ts";
import { BlockRig, pairs, TTL } from "../support/blocks.ts";
import { reads, times } from "../support/traffic.ts";
import { exception, read } from "../support/wire.ts";

test("a client that walks the address space leaves the tables bounded, and a poller its block", () => {
  const rig = new BlockRig({}, { cache: { maxEntriesPerPlc: 100 } }).learn(pairs(5));
  rig.logs.push = () => {};
  const walker = rig.client();
  for (let address = 100; address < 65_000; address += 5000) {
    for (let i = 0; i < 500; i++) walker.send(read(address + i * 10, 2));
    rig.advance(TTL);
    expect(rig.cycle(pairs(5))).toEqual([[0, 10]]);
    expect([...rig.line.records.all()].length).toBeLessThanOrEqual(2048);
    expect(rig.backend.cacheEntryCount).toBeLessThanOrEqual(100);
  }
});

test.each([
  [1023, [[0, 4]]],
  [2048, [[0, 2]]],
])("after %d other requests, a neighbour makes %j", (count, sent) => {
  const rig = new BlockRig({ cacheRanges: [{ address: 0, count: 4 }] });
  rig.cycle([...reads(1022, 30_000), read(0, 2)]);
  rig.advance(100);
  rig.learn([read(2, 2), ...reads(count, 100)]);
  expect(rig.cycle([read(0, 2)])).toEqual(sent);
});

test("a miss weighs only its 256 nearest neighbours", () => {
  const bits = times(400, (i) => read(i, 1, 1));
  const rig = new BlockRig().learn(bits);
  expect(rig.cycle([bits[399]])).toEqual([[144, 256]]);
});

test("only the latest 1,024 refusals are kept", () => {
  const rig = new BlockRig({ blockReads: false, mergeReads: true, cacheRanges: [] });
  rig.logs.push = () => {};
  rig.plc.onRequest = (request) => rig.plc.reply(request, request.pdu[4] > 1 ? exception(3, 2) : undefined);
  for (let i = 0; i <= 1024; i++) for (const _ of [1, 2]) rig.poller.send(...reads(2, i * 3));
  rig.poller.send(...reads(2, 3));
  expect(rig.backend).toMatchObject({ refusedRanges: 1024, mergeFallbackCount: 1025 });
});

test("only the latest 1,024 refreshes wait for a busy line", () => {
  const rig = new BlockRig({ blockReads: false }, { cache: { refreshAheadPercent: 50, maxEntriesPerPlc: 2000 } });
  rig.cycle(reads(1025));
  rig.advance(TTL / 2);
  rig.plc.hold();
  rig.client().send(read(5000));
  rig.cycle(reads(1025));
  rig.plc.release();
  expect(rig.plc.pdus.slice(1026)).toEqual(reads(1024, 1));
});

test("a request that is asked again is remembered once", () => {
  const rig = new BlockRig({ cacheRanges: [] });
  rig.cycle([...reads(1025), read(0)]);
  expect([...rig.line.records.all()]).toHaveLength(1025);
});

test("a predicted block keeps within maxReadRegisters, as a real one does", async () => {
  const addresses = [2, 0, 4];
  const pdus = addresses.map((address) => read(address, 2));
  const rig = new BlockRig({ maxReadRegisters: 4 }).learn(pdus);
  const sample = addresses.map((address) => ({
    at: 0,
    wasSent: true,
    poll: { block: { unit: 1, fc: 3, address, count: 2 } },
  }));
  const { before, after } = await predict(sample, 60_000, rig.gateway.service.running[0].plc.settings, new Set(), 0);
  expect([before, after, rig.cycle(pdus).length]).toEqual([3, 2, 2]);
});

test("a cache's memory follows the entries that it holds, not its cap", () => {
  const heapBytes = () => Bun.gc(true);
  const before = heapBytes();
  const rigs = times(10, () => new BlockRig({}, { cache: { maxEntriesPerPlc: 1_000_000 } }).learn(pairs(1)));
  expect(heapBytes() - before).toBeLessThan(40e6);
  expect(rigs.map((rig) => rig.backend.cacheEntryCount)).toEqual(times(10, () => 1));
});
