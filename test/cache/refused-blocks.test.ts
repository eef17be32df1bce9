import { describe, expect, test } from "bun:test";
import { BlockRig, pairs, rangeOf, TTL } from "../support/blocks.ts";
import { times } from "../support/traffic.ts";
import { exception, read, registers } from "../support/wire.ts";

const DAY_MS = 86_400_000;
const FAULTS = {
  refuses: (rig, request) => rig.plc.reply(request, exception(3, 2)),
  garbles: (rig, request) => rig.plc.reply(request, registers([1, 2, 3])),
  ignores: () => {},
  "is busy for": (rig, request) => rig.plc.reply(request, exception(3, 6)),
  "hangs up on": (rig) => rig.plc.socket.deliver(null),
};

/** Its PLC has the fault for every read that `rig.dislikes`. */
function fussy(fault, dislikes, plc) {
  const rig = Object.assign(new BlockRig(plc), { dislikes });
  rig.plc.onRequest = (request) =>
    rig.dislikes(...rangeOf(request.pdu)) ? FAULTS[fault](rig, request) : rig.plc.reply(request);
  return rig;
}
const across = (at) => (address, quantity) => address < at && at < address + quantity;

describe.each(Object.keys(FAULTS))("a device that %s a read across a boundary", (fault) => {
  const isPassing = fault === "is busy for";

  test("gets the client's own read alone, which succeeds", () => {
    const rig = fussy(fault, across(2)).learn(pairs(2));
    expect([rig.cycle([read(0, 2)]), rig.poller.pdus.at(-1)]).toEqual([
      [
        [0, 4],
        [0, 2],
      ],
      registers([0, 1]),
    ]);
    expect(rig.backend).toMatchObject({ mergeFallbackCount: 1, refusedRanges: isPassing ? 0 : 1 });
  });

  test.each([2, 22, 62])("at %d has it found in a few tries, and no read fails", (boundary) => {
    const rig = fussy(fault, across(boundary));
    for (let i = 0; i < 12; i++) rig.learn(pairs(32));
    expect(rig.cycle(pairs(32))).toEqual([
      [0, boundary],
      [boundary, 64 - boundary],
    ]);
    expect(rig.poller.pdus).toEqual(times(13 * 32, (i) => registers([(2 * i) % 64, ((2 * i) % 64) + 1])));
    expect(rig.backend.mergeFallbackCount).toBeLessThanOrEqual(isPassing ? 8 : 5);
  });
});

test.each([
  ["refuses", [DAY_MS, DAY_MS]],
  ["garbles", [DAY_MS, DAY_MS]],
  ["ignores", [60_000, DAY_MS]],
])("a block that a device %s is avoided for %j ms", (fault, spans) => {
  const rig = fussy(fault, across(2)).learn(pairs(2));
  for (const ms of spans) {
    expect(rig.cycle([read(0, 2)])[0]).toEqual([0, 4]);
    rig.advance(ms - 2 * TTL);
    rig.cycle([read(2, 2)]);
    rig.advance(TTL);
    expect([rig.cycle(pairs(2)), rig.backend.refusedRanges]).toEqual([
      [
        [0, 2],
        [2, 2],
      ],
      1,
    ]);
    rig.advance(TTL);
    expect(rig.backend.refusedRanges).toBe(0);
  }
});

describe.each(["ignores", "hangs up on"])("a device that has read a block, and then %s it", (fault) => {
  const hasReadBlock = () => {
    const rig = fussy(fault, () => false).learn(pairs(4));
    return rig.learn(pairs(4));
  };
  const lose = (rig, count) => {
    for (let i = 0; i < count; i++) {
      rig.dislikes = (_, quantity) => quantity > 2;
      rig.learn([read(0, 2)]);
      rig.dislikes = () => false;
      // After a silence each must be answered again, and one that has just been is in no block.
      if (fault === "ignores") rig.cycle(pairs(3, 2));
      rig.advance(TTL);
    }
  };

  test("now and then, keeps being asked for all of it", () => {
    const rig = hasReadBlock();
    for (let i = 0; i < 10; i++) {
      lose(rig, 1);
      expect(rig.cycle(pairs(4))).toEqual([[0, 8]]);
      rig.advance(TTL);
    }
    expect(rig.backend).toMatchObject({ mergeFallbackCount: 10, refusedRanges: 0 });
  });

  test("again and again, has it taken for refused", () => {
    const rig = hasReadBlock();
    lose(rig, 3);
    expect(rig.backend).toMatchObject({ mergeFallbackCount: 3, refusedRanges: 0 });
    rig.dislikes = (_, quantity) => quantity > 2;
    for (let i = 0; i < 8; i++) rig.learn(pairs(4));
    expect(rig.backend.refusedRanges).toBeGreaterThan(0);
  });
});

test("a block that has been read is believed to be refused as soon as the device says so", () => {
  const rig = fussy("refuses", () => false).learn(pairs(2));
  expect(rig.cycle(pairs(2))).toEqual([[0, 4]]);
  rig.advance(TTL);
  rig.dislikes = across(2);
  expect(rig.learn(pairs(2)).backend.refusedRanges).toBe(1);
});

test("what is learnt of one table of one unit says nothing of another, or of the next range", () => {
  const rig = fussy("ignores", across(6)).learn(pairs(2, 4)).learn(pairs(2, 4));
  rig.dislikes = () => false;
  const inputs = times(4, (i) => read(2 + 2 * i, 2, 4));
  expect(rig.learn(inputs).cycle(inputs)).toEqual([[2, 8]]);
  expect(rig.learn(pairs(4, 2), 2).cycle(pairs(4, 2), 2)).toEqual([[2, 8]]);
  expect(rig.cycle(pairs(2, 4))).toHaveLength(2);
});

test("a block that is lost beside a refused one is still given the benefit of the doubt", () => {
  for (const from of [0, 8]) {
    const rig = fussy("refuses", across(6), { maxReadRegisters: 4 }).learn(pairs(2, 4)).learn(pairs(2, 4));
    rig.learn(pairs(2, from)).plc.hold();
    rig.client().send(...(from === 0 ? pairs(2) : pairs(2, 8).toReversed()));
    rig.advance(3000);
    rig.plc.release();
    rig.advance(60_000);
    expect([rig.backend.mergeFallbackCount, rig.backend.refusedRanges]).toEqual([2, 1]);
  }
});

test("a device that takes only short reads ends up with blocks that it takes", () => {
  const rig = fussy("refuses", (_, quantity) => quantity > 16);
  for (let i = 0; i < 30; i++) rig.learn(pairs(32));
  const sent = rig.cycle(pairs(32));
  expect([sent.length < 8, sent.filter(([, quantity]) => quantity > 16)]).toEqual([true, []]);
});

test("a refusal is forgotten when a client reads the whole range", () => {
  const rig = fussy("refuses", across(2)).learn(pairs(2)).learn(pairs(2));
  rig.dislikes = () => false;
  rig.cycle([read(0, 4)]);
  expect(rig.backend.refusedRanges).toBe(0);
});

describe.each(["refuses", "garbles", "ignores"])("a read that the device %s by itself", (fault) => {
  const holds = (at) => (address, quantity) => address <= at && at < address + quantity;

  test("is in no block, and leads none, until it is answered", () => {
    const rig = fussy(fault, holds(4)).learn(pairs(5));
    expect(rig.cycle([read(0, 2), read(6, 2)])).toEqual([
      [0, 4],
      [6, 4],
    ]);
    rig.advance(20_000);
    rig.dislikes = () => false;
    expect(rig.cycle([read(4, 2)])).toEqual([[4, 2]]);
    rig.advance(TTL);
    expect(rig.cycle(pairs(5))).toEqual([[0, 10]]);
  });

  test("explains the failure of the block that held it, and of no other", () => {
    const rig = fussy(fault, across(22)).learn(pairs(2, 20)).learn(pairs(2, 20)).learn(pairs(3));
    rig.dislikes = holds(0);
    rig.cycle([read(0, 2)]);
    expect(rig.backend).toMatchObject({ mergeFallbackCount: 2, refusedRanges: 1 });
  });
});

test("a gap that holds a read known to fail is not tried", () => {
  const rig = fussy("refuses", (address, quantity) => address <= 2 && 2 < address + quantity, { blockReadGap: 2 });
  for (let i = 0; i < 5; i++) rig.learn(pairs(3));
  expect(rig.backend.mergeFallbackCount).toBe(0);
});

test("a read that a dropped connection has failed is still a neighbour", () => {
  const rig = fussy("hangs up on", () => false, { maxReadRegisters: 4 }).learn(pairs(2));
  rig.dislikes = (address) => address === 2;
  rig.client().send(read(2, 2));
  rig.advance(TTL);
  rig.dislikes = () => false;
  expect(rig.cycle(pairs(2))).toEqual([[0, 4]]);
});

test("reads of another table say nothing of where a boundary lies", () => {
  const rig = fussy("refuses", across(2)).learn(pairs(4));
  rig.learn([read(0, 2)]);
  rig.dislikes = () => false;
  rig.cycle([read(0, 8, 4)]);
  expect(rig.cycle([read(0, 2)])).toEqual([[0, 4]]);
});

test("a merged read of overlapping parts that is refused is not sent again", () => {
  const rig = fussy("refuses", (_, quantity) => quantity > 4, { blockReads: false, mergeReads: true, cacheRanges: [] });
  for (let i = 0; i < 2; i++) rig.poller.send(read(0, 4), read(2, 4));
  expect(rig.backend.mergeFallbackCount).toBe(1);
});

test("a heartbeat that is refused does not explain a refused block", () => {
  const connection = { keepalive: { backendHeartbeatIdleMs: 5000 } };
  const rig = fussy("refuses", (_, quantity) => quantity !== 2, { connection })
    .learn(pairs(2))
    .learn(pairs(2));
  rig.advance(5000);
  expect([rig.plc.pdus.at(-1), rig.backend.refusedRanges]).toEqual([read(0), 1]);
});
