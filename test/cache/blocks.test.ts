import { describe, expect, test } from "bun:test";
import { BlockRig, pairs, TTL } from "../support/blocks.ts";
import { plcEntry } from "../support/rig.ts";
import { reads, times } from "../support/traffic.ts";
import { exception, read, registers, writeCoil, writeRegister } from "../support/wire.ts";

test.each([30, 80])("refresh-ahead at %d percent refreshes the block, once", (refreshAheadPercent) => {
  const rig = new BlockRig({}, { cache: { refreshAheadPercent } }).learn(pairs(5));
  rig.cycle(pairs(5));
  rig.advance((TTL * refreshAheadPercent) / 100);
  expect(rig.cycle(pairs(5))).toEqual([[0, 10]]);
  expect(rig.backend).toMatchObject({ refreshAheadCount: 1, cacheMissCount: 6 });
});

test("a block that a write has dropped whole is read again whole", () => {
  const rig = new BlockRig({ invalidate: "unit" }).learn(pairs(5));
  rig.cycle([...pairs(5), writeRegister(100, 1)]);
  expect(rig.cycle(pairs(5))).toEqual([[0, 10]]);
});

test("a block that adaptiveTtl has cut short is read again whole", () => {
  const rig = new BlockRig({}, { cache: { adaptiveTtl: true } }).learn(pairs(5));
  rig.cycle(pairs(5));
  rig.advance(TTL / 4);
  expect(rig.cycle(pairs(5))).toEqual([[0, 10]]);
});

/** What reaches the PLC in a cycle of these reads, once each has been seen. */
const settled = (pdus, plc) => new BlockRig(plc).learn(pdus).cycle(pdus);

test("60 adjacent reads cost one round trip, each gets its own registers, and nothing is polled", () => {
  const rig = new BlockRig().learn(pairs(60));
  expect(rig.cycle(pairs(60))).toEqual([[0, 120]]);
  expect(rig.poller.pdus.slice(60)).toEqual(times(60, (i) => registers([2 * i, 2 * i + 1])));
  rig.advance(3_600_000);
  expect(rig.backend).toMatchObject({ blockReadCount: 1, blockHitCount: 59, readsSent: 61 });
});

test("without blockReads they cost 60, with mergeReads or not", () => {
  for (const mergeReads of [false, true])
    expect(settled(pairs(60), { blockReads: false, mergeReads })).toHaveLength(60);
});

test("a block reaches down as well as up", () => {
  expect(new BlockRig().learn(pairs(5)).cycle([read(4, 2)])).toEqual([[0, 10]]);
});

test("it stays within maxReadRegisters, going up first, and ends where a read does", () => {
  expect(settled(pairs(5), { maxReadRegisters: 5 })).toEqual([
    [0, 4],
    [4, 4],
    [8, 2],
  ]);
  expect(new BlockRig({ maxReadRegisters: 6 }).learn(pairs(5)).cycle([read(4, 2)])).toEqual([[4, 6]]);
});

test("it holds one table of one unit", () => {
  const rig = new BlockRig().learn([read(0, 2), read(2, 2, 4)]).learn([read(2, 2)], 2);
  expect(rig.cycle([read(0, 2)])).toEqual([[0, 2]]);
});

test.each([
  [3_600_000, [[0, 4]]],
  [3_600_001, [[0, 2]]],
])("a neighbour last asked for %d ms ago makes %j", (agoMs, sent) => {
  const rig = new BlockRig().learn(pairs(2));
  rig.advance(agoMs - TTL);
  expect(rig.cycle([read(0, 2)])).toEqual(sent);
});

test("a neighbour that the cache has had for under half of its TTL is left out", () => {
  for (const [ageMs, sent] of [
    [499, [[0, 2]]],
    [500, [[0, 4]]],
  ]) {
    const rig = new BlockRig().learn([read(0, 2)]);
    rig.poller.send(read(2, 2));
    rig.advance(ageMs);
    expect(rig.cycle([read(0, 2)])).toEqual(sent);
  }
});

test("a neighbour that is never asked for in time is soon left out, and comes back when it is", () => {
  const both = [read(0, 2), read(2, 20)];
  const rig = new BlockRig().learn(both);
  for (let i = 0; i < 10; i++) rig.learn([both[0]]);
  expect(rig.cycle([both[0]])).toEqual([[0, 2]]);
  rig.advance(TTL);
  for (let i = 0; i < 8; i++) rig.learn(both);
  expect(rig.cycle(both)).toEqual([[0, 22]]);
});

describe("a gap", () => {
  const apart = [read(0, 2), read(6, 2)];
  const range = (address, count, cacheTtlMs) => ({ address, count, cacheTtlMs });

  describe.each([
    ["above", apart],
    ["below", apart.toReversed()],
  ])("%s", (_, pdus) => {
    test.each([
      ["is not read by default", {}, 2],
      ["is not read if it is wider than blockReadGap", { blockReadGap: 3 }, 2],
      ["is read up to that", { blockReadGap: 4 }, 1],
      ["is not read if its first is not cacheable", { blockReadGap: 4, cacheRanges: [range(0, 2), range(3, 9)] }, 2],
      ["is not read if its last is not cacheable", { blockReadGap: 4, cacheRanges: [range(0, 5), range(6, 9)] }, 2],
      [
        "is not read if it holds a tag of TTL 0",
        { blockReadGap: 4, bcdTags: { add: [{ address: 3, cacheTtlMs: 0 }] } },
        2,
      ],
    ])("%s", (_, plc, count) => {
      expect(settled(pdus, plc)).toHaveLength(count);
    });
  });

  test("is worth reading, however wide, if blockReadGap allows it", () => {
    expect(settled([read(0, 2), read(102, 2)], { blockReadGap: 100 })).toEqual([[0, 104]]);
  });

  test("serves a later read as a hit", () => {
    const rig = new BlockRig({ blockReadGap: 4 }).learn([read(3)]);
    rig.advance(3_600_000);
    rig.learn(apart);
    expect([rig.cycle([apart[0], read(3)]), rig.poller.pdus.at(-1)]).toEqual([[[0, 8]], registers([3])]);
  });
});

test("a read of TTL 0 is in no block, is not widened, and divides its neighbours", () => {
  const rig = new BlockRig({ bcdTags: { add: [{ address: 4, cacheTtlMs: 0 }] } }).learn(pairs(5));
  expect(rig.cycle([read(4, 2), ...pairs(5)])).toEqual([
    [4, 2],
    [0, 4],
    [4, 2],
    [6, 4],
  ]);
});

test("each read keeps its own TTL", () => {
  const cacheRanges = [
    { address: 0, count: 2, cacheTtlMs: 100 },
    { address: 2, count: 2 },
  ];
  const rig = new BlockRig({ cacheRanges }).learn(pairs(2));
  expect(rig.cycle(pairs(2))).toEqual([[0, 4]]);
  rig.advance(99);
  expect(rig.cycle(pairs(2))).toEqual([]);
  rig.advance(1);
  expect(rig.cycle(pairs(2))).toEqual([[0, 2]]);
  rig.advance(899);
  expect(rig.cycle([read(2, 2)])).toEqual([]);
  rig.advance(1);
  expect(rig.cycle([read(2, 2)])).toHaveLength(1);
});

test("a read of a long TTL outlives a block of shorter ones that covers it", () => {
  const cacheRanges = [
    { address: 0, count: 2 },
    { address: 2, count: 2, cacheTtlMs: 60_000 },
    { address: 4, count: 2 },
  ];
  const rig = new BlockRig({ cacheRanges }).learn(pairs(3));
  expect(rig.cycle([read(0, 2)])).toEqual([[0, 6]]);
  rig.advance(2 * TTL);
  expect(rig.cycle([read(2, 2)])).toEqual([]);
});

test("a block's values replace those of an older entry inside it", () => {
  const rig = new BlockRig().learn(pairs(3));
  rig.cycle([read(2, 2)]);
  rig.cycle([writeRegister(0, 0), writeRegister(4, 4)]);
  rig.plc.registers[2] = 99;
  expect(rig.cycle(pairs(2))).toEqual([[0, 6]]);
  expect(rig.poller.pdus.at(-1)).toEqual(registers([99, 3]));
});

describe("with a uint32 tag", () => {
  const bcdTags = { add: [{ address: 2, width: 32, format: "uint32" }] };

  test("a block is decoded as its reads would be", () => {
    const rig = new BlockRig({ bcdTags }).learn(pairs(2)).learn(pairs(2));
    rig.plc.registers.set([0x0001, 0x0001], 2);
    expect([rig.cycle(pairs(2)), rig.poller.pdus.at(-1)]).toEqual([[[0, 4]], registers([10_001, 0])]);
  });

  test("a read from before the tag, which cuts it, ends no block", () => {
    const rig = new BlockRig().learn([read(0, 2), read(2)]);
    rig.reload({ plc: { cacheRanges: "all", defaultCacheTtlMs: TTL, blockReads: true, bcdTags } });
    expect(rig.cycle([read(0, 2)])).toEqual([[0, 2]]);
  });

  test("coils at its address are none of its business", () => {
    expect(settled([read(0, 2, 1), read(2, 1, 1)], { bcdTags })).toEqual([[0, 3]]);
  });
});

describe("bits", () => {
  test("are cut out of a block at any offset, after a write too", () => {
    const pdus = [read(0, 3, 1), read(3, 10, 1), read(13, 201, 1)];
    const rig = new BlockRig().learn(pdus).learn(pdus);
    rig.plc.bits = rig.plc.bits.map((_, address) => address % 3 === 1);
    expect(rig.cycle([pdus[0], writeCoil(1, true), pdus[1], pdus[2]])).toEqual([
      [0, 214],
      [1, 0xff00],
    ]);
    expect(rig.poller.pdus.slice(-2)).toEqual([rig.plc.answer(pdus[1]), rig.plc.answer(pdus[2])]);
  });

  test("make blocks of up to 2,000, and cost a sixteenth of a register", () => {
    expect(settled(times(3, (i) => read(i * 1000, 1000, 2)))).toEqual([
      [0, 2000],
      [2000, 1000],
    ]);
    const rig = new BlockRig().learn([read(0, 1, 1), read(1, 160, 1)]);
    for (let i = 0; i < 4; i++) rig.learn([read(0, 1, 1)]);
    expect(rig.cycle([read(0, 1, 1)])).toEqual([[0, 161]]);
  });
});

describe("a write", () => {
  test("costs only the read that holds it, and the rest keep their values and their age", () => {
    const rig = new BlockRig().learn(pairs(5));
    rig.cycle(pairs(5));
    rig.advance(100);
    rig.cycle([writeRegister(4, 77)]);
    expect(rig.cycle(pairs(5))).toEqual([[4, 2]]);
    expect(rig.poller.pdus.slice(-4, -1)).toEqual(
      [
        [2, 3],
        [77, 5],
        [6, 7],
      ].map((values) => registers(values)),
    );
    rig.advance(TTL - 100);
    expect(rig.cycle([read(8, 2)])).toHaveLength(1);
  });

  test("at a block's end leaves one entry", () => {
    const rig = new BlockRig().learn(pairs(2));
    rig.cycle([...pairs(2), writeRegister(0, 1)]);
    expect(rig.backend).toMatchObject({ cacheEntryCount: 1, cacheBytes: 8 });
  });

  test("drops the whole of an entry that is no block", () => {
    const rig = new BlockRig();
    rig.cycle([read(0, 10), writeRegister(4, 77)]);
    expect(rig.backend.cacheEntryCount).toBe(0);
  });

  test("that is waiting keeps its register out of a block", () => {
    const rig = new BlockRig().learn(pairs(4));
    rig.plc.hold();
    for (const pdu of [writeRegister(50, 1), read(0, 2), writeRegister(4, 1)]) rig.client().send(pdu);
    rig.plc.release();
    expect(rig.plc.pdus.at(-2)).toEqual(read(0, 4));
  });

  test("that is acknowledged late, while a block is on its way, keeps the block out of the cache", () => {
    const rig = new BlockRig({ broadcast: "exception" }).learn(pairs(2));
    rig.plc.hold();
    rig.client().sendTo(0, writeRegister(2, 77));
    rig.advance(100);
    rig.poller.send(read(0, 2));
    rig.plc.step();
    rig.plc.step(registers([0, 1, 2, 3]));
    expect([rig.poller.pdus.at(-1), rig.backend.cacheEntryCount]).toEqual([registers([0, 1]), 0]);
  });
});

describe("reads that are waiting", () => {
  const sentFor = (rig, pdus) => {
    const before = rig.plc.requests.length;
    rig.client().send(...pdus);
    return rig.plc.pdus.slice(before);
  };
  const cacheRanges = [{ address: 0, count: 4 }];
  /** Each has been answered, but too long ago to be expected again. */
  const learnt = (plc, pdus) => {
    const rig = new BlockRig(plc).learn(pdus);
    rig.advance(3_600_000);
    return rig;
  };

  test("ride along in a block, which is one entry", () => {
    const rig = learnt({}, reads(4));
    expect([sentFor(rig, reads(4)), rig.backend]).toMatchObject([
      [read(0, 4)],
      { cacheEntryCount: 1, mergedReadCount: 3 },
    ]);
  });

  test.each([false, true])("do not if they are not cacheable, with mergeReads %p", (mergeReads) => {
    expect(sentFor(learnt({ cacheRanges, mergeReads }, pairs(3)), pairs(3))).toEqual([read(0, 4), read(4, 2)]);
  });

  test.each([
    [false, [read(4, 2), read(2, 2)]],
    [true, [read(2, 4)]],
  ])("are merged outside a block only under mergeReads: %p", (mergeReads, sent) => {
    const pdus = [read(4, 2), read(2, 2)];
    expect(sentFor(learnt({ cacheRanges, mergeReads }, pdus), pdus)).toEqual(sent);
    expect(sentFor(learnt({ cacheRanges, mergeReads }, pdus), pdus.toReversed())).toEqual(sent.toReversed());
  });

  test("join a block that is on the wire", () => {
    const rig = new BlockRig().learn(pairs(2));
    rig.plc.hold();
    const [, second] = pairs(2).map((pdu) => rig.client().send(pdu));
    rig.plc.step();
    expect([second.pdus, rig.backend.coalescedHitCount]).toEqual([[registers([2, 3])], 1]);
  });
});

test("a read that the PLC must judge is never widened", () => {
  const rig = new BlockRig({ mergeReads: true, maxReadRegisters: 10 });
  for (const pdus of [
    [read(5, 0), read(5)],
    [read(20, 11), read(21)],
    [read(65_535, 2), read(65_534)],
  ]) {
    rig.plc.requests.length = 0;
    rig.client().sendTo(1, read(0, 2, 4), ...pdus.toReversed());
    expect(rig.plc.pdus).toContainEqual(pdus[0]);
  }
  rig.cycle([read(100, 4)]);
  expect(rig.poller.ask(read(101, 0))).toEqual(exception(3, 3));
});

test("where it cannot reach both ways, a block goes where it saves more", () => {
  const rig = new BlockRig({ maxReadRegisters: 4 }).learn([...reads(4), read(4, 3)]);
  expect(rig.cycle([read(3)])).toEqual([[0, 4]]);
});

test.each([
  [0, 4, 4],
  [6, 2, 0],
])("misses at %d count nothing against a read that is out of their reach", (often, lead, start) => {
  const rig = new BlockRig({ maxReadRegisters: 4 }).learn(pairs(4));
  for (let i = 0; i < 25; i++) rig.learn([read(often, 2)]);
  rig.cycle([read(often, 2)]);
  expect(rig.cycle([read(lead, 2)])).toEqual([[start, 4]]);
});

test("a neighbour that misses again and again within its TTL is judged once for that", () => {
  const cacheRanges = [
    { address: 0, count: 2, cacheTtlMs: 10 },
    { address: 2, count: 100 },
  ];
  const rig = new BlockRig({ cacheRanges }).learn([read(0, 2), read(2, 100)]);
  const sentAfter = (ms) => {
    rig.advance(ms);
    return rig.cycle([read(0, 2)]);
  };
  for (let i = 0; i < 2; i++) expect(sentAfter(TTL)).toEqual([[0, 102]]);
  for (let i = 0; i < 20; i++) expect(sentAfter(i === 0 ? TTL : 10)).toEqual([[0, 2]]);
  expect(sentAfter(TTL)).toEqual([[0, 2]]);
});

test("an entry without blockReads reads no block of what another entry's clients ask for", () => {
  const keys = { port: 502, cacheRanges: "all", defaultCacheTtlMs: TTL, mergeReads: true };
  const rig = new BlockRig({}, { plcs: [plcEntry(0, keys), plcEntry(1, { ...keys, blockReads: true })] });
  rig.client(5021).send(read(2, 2));
  expect(rig.cycle([read(0, 2)])).toEqual([[0, 2]]);
});
