// A slice of a longer read is served only once it has agreed with that read alone.
import { describe, expect, test } from "bun:test";
import { Checks } from "../../src/blocks/checks.ts";
import { KnownRead } from "../../src/blocks/known-read.ts";
import { BlockRig, pairs, rangeOf, TTL } from "../support/blocks.ts";
import { times } from "../support/traffic.ts";
import { exception, read, registers } from "../support/wire.ts";

const singles = (addresses) => addresses.map((address) => read(address));

/** `valueAt(address)` is a register's true value, and `spoil(values, address)` what a longer read gives. */
function device(keys, spoil = (values) => values, valueAt = (address) => address) {
  const rig = Object.assign(new BlockRig(keys), { valueAt });
  rig.plc.answer = (pdu) => {
    const [address, quantity] = rangeOf(pdu);
    const values = times(quantity, (i) => rig.valueAt(address + i));
    return registers(quantity > 1 ? spoil(values, address) : values);
  };
  /** One cycle, once the last has expired. Returns the values and the number of round trips. */
  rig.poll = (addresses) => {
    rig.advance(TTL);
    const { length: trips } = rig.cycle(singles(addresses));
    return { trips, values: rig.poller.pdus.slice(-addresses.length).map((pdu) => pdu[2] * 256 + pdu[3]) };
  };
  return rig;
}

const WRONG = {
  "fills only the first register": (values) => values.map((value, i) => (i === 0 ? value : 0)),
  "fills only the first two, and pads with FFFF": (values) => values.map((value, i) => (i < 2 ? value : 0xffff)),
  "repeats the first": (values) => values.map(() => values[0]),
  "gives them in reverse": (values) => values.toReversed(),
  "moves the later ones up": (values) => values.map((value, i) => (i < 2 ? value : value + 1)),
  "gets only the first wrong": (values) => values.with(0, 7),
  "gets only the last wrong": (values) => values.with(-1, 7),
  "gets only the second wrong": (values) => values.with(1, 7),
};

describe.each(Object.keys(WRONG))("a device that in a longer read %s", (how) => {
  const ADDRESSES = [30, 31, 32, 33];

  test("gives right values from the first poll, and soon gets no more blocks, which the status explains", () => {
    const rig = device({}, WRONG[how]);
    const polls = times(12, () => rig.poll(ADDRESSES));
    expect(polls.map(({ values }) => values)).toEqual(times(12, () => ADDRESSES));
    expect(polls.slice(8).map(({ trips }) => trips)).toEqual([4, 4, 4, 4]);
    expect(rig.status.plcs[0].health).toMatchObject({
      state: "Blocks off",
      reason: expect.stringContaining("holding 30-3"),
    });
    expect(rig.events("multiplex.long_read.wrong")).not.toBeEmpty();
  });

  test("gives right values to merged reads", () => {
    const rig = device({ blockReads: false, mergeReads: true, defaultCacheTtlMs: 0 }, WRONG[how]);
    for (let i = 0; i < 8; i++) {
      expect(rig.client().send(...singles(ADDRESSES)).pdus).toEqual(ADDRESSES.map((value) => registers([value])));
    }
    expect(rig.backend.wrongRanges).not.toBeEmpty();
  });

  test("does not have another client's own long read served to short ones", () => {
    const rig = device({ blockReads: false, mergeReads: true }, WRONG[how]);
    for (let i = 0; i < 3; i++, rig.advance(TTL)) {
      rig.client().send(read(30, 4));
      expect(singles(ADDRESSES).map((pdu) => rig.poller.ask(pdu))).toEqual(
        ADDRESSES.map((value) => registers([value])),
      );
    }
  });
});

test("a boiler that lacks a register, and moves the later ones up, is right with a gap allowed, and keeps its other blocks", () => {
  const skips502 = (values, start) => values.map((value) => (start < 502 && value >= 502 ? value + 1 : value));
  const rig = device({ blockReadGap: 16 }, skips502);
  const addresses = [500, 501, 503, 504, 700, 701, 702];
  const polls = times(8, () => rig.poll(addresses));
  expect([polls.map(({ values }) => values), polls.at(-1).trips]).toEqual([times(8, () => addresses), 5]);
});

test.each([
  ["zeros, from a device that pads with them", WRONG["fills only the first register"], 0],
  ["equal neighbours, from a device that repeats one", WRONG["repeats the first"], 5],
])("%s prove nothing, so values that come later are right", (_, spoil, resting) => {
  const rig = device({}, spoil, (address) => (address === 30 ? 5 : resting));
  for (let i = 0; i < 6; i++) rig.poll([30, 31, 32]);
  rig.valueAt = (address) => address;
  expect(rig.poll([30, 31, 32]).values).toEqual([30, 31, 32]);
});

test("a zero is trusted where a value further on has agreed", () => {
  const rig = device({}, undefined, (address) => (address === 33 ? 9 : 0));
  expect(times(3, () => rig.poll([30, 31, 32, 33]).trips)).toEqual([4, 1, 1]);
});

test("a device that is all zeros at night costs three blocks in vain for each read, and is read in blocks by day", () => {
  const rig = device({}, undefined, () => 0);
  const night = times(12, () => rig.poll([30, 31, 32]).trips);
  expect([night.at(-1), rig.backend.checkReadCount <= 9]).toEqual([3, true]);
  rig.valueAt = (address) => address;
  expect(times(3, () => rig.poll([30, 31, 32]).trips).at(-1)).toBe(1);
});

test("steady values are checked at no cost", () => {
  const rig = device({});
  expect([times(3, () => rig.poll([30, 31, 32]).trips), rig.backend.checkReadCount]).toEqual([[3, 1, 1], 0]);
});

test("a value that has changed since the last poll costs one read, once", () => {
  let poll = 0;
  const rig = device({}, undefined, (address) => 100 * poll + address);
  expect(times(4, () => ++poll && rig.poll([30, 31, 32]).trips)).toEqual([3, 4, 1, 1]);
});

test.each([
  ["counts", (count) => 1000 + count],
  ["toggles", (count) => 1000 + (count % 2)],
])("a value that %s at every read goes alone, and leaves blocks on for the others", (_, next) => {
  for (const changing of [30, 32]) {
    let count = 0;
    const rig = device({}, undefined, (address) => (address === changing ? next(count++) : address));
    const trips = times(30, () => rig.poll([30, 31, 32, 33, 34]).trips);
    expect([Math.min(...trips.slice(-4)) <= 2, rig.status.plcs[0].health.state]).toEqual([true, "OK"]);
  }
});

test("a slice is checked again for a longer block than the one that it agreed in", () => {
  const rig = device({}, (values) => (values.length > 3 ? values.map((value) => value + 1) : values));
  for (let i = 0; i < 3; i++) rig.poll([30, 31, 32]);
  expect(times(4, () => rig.poll([30, 31, 32, 33]).values)).toEqual(times(4, () => [30, 31, 32, 33]));
});

test("a slice is not served from a range that the device has since got wrong", () => {
  const rig = device({ blockReads: false, mergeReads: true }, WRONG["gets only the last wrong"]);
  for (let i = 0; i < 4; i++, rig.advance(TTL)) rig.cycle([read(30, 4), read(31), read(33)]);
  expect(rig.cycle([read(30, 4), read(31)])).toHaveLength(2);
});

test("a value that flickers now and then is not held against the device", () => {
  let isFlickering = false;
  const rig = device({ blockReads: false, mergeReads: true }, (values) => (isFlickering ? values.with(3, 7) : values));
  for (const [value, flickers] of [
    [1, false],
    [1, true],
    [2, true],
    [2, true],
    [0, true],
    [0, true],
    [0, false],
    [0, true],
  ]) {
    isFlickering = flickers;
    rig.valueAt = (address) => (address === 33 ? value : address);
    rig.learn(flickers || value === 0 ? [read(30, 4), read(33)] : [read(33)]);
  }
  expect(rig.backend.wrongRanges).toBeEmpty();
});

test("a long reply from before a value changed is not held against the device", () => {
  const known = new KnownRead({ unit: 1, fc: 3, address: 31, quantity: 1 });
  const checks = new Checks(() => {});
  const pdu = (...values) => Uint8Array.from(registers(values));
  const long = { range: { ...known.read, address: 30, quantity: 4 }, pdu: pdu(1, 2, 3, 4), askedAt: 0 };
  for (let now = 1; now < 9; now++) {
    checks.onAlone(known, pdu(9), now);
    expect(checks.mayServe(known, long)).toBeFalse();
  }
  expect(checks.wrong).toBeEmpty();
});

test("only the latest wrong ranges, and the latest ranges that a read has agreed in, are remembered", () => {
  const checks = new Checks(() => {});
  const pdu = (values) => Uint8Array.from(registers(values));
  const rangeAt = (address, quantity) => ({ unit: 1, fc: 3, address, quantity });
  for (let address = 0; address < 2200; address += 2) {
    const known = new KnownRead(rangeAt(address, 1));
    for (let i = 0; i < 3; i++) {
      checks.mayServe(known, { range: rangeAt(address, 2), pdu: pdu([1, 2]), askedAt: 0 });
      checks.onAlone(known, pdu([9]), 0);
    }
  }
  const known = new KnownRead(rangeAt(5000, 1));
  checks.onAlone(known, pdu([0]), 0);
  for (let quantity = 2; quantity < 30; quantity++)
    checks.mayServe(known, { range: rangeAt(5000, quantity), pdu: pdu(times(quantity, () => 0)), askedAt: 0 });
  expect([checks.wrong.length, known.checked.length]).toEqual([1024, 16]);
});

test("a doubted read that nobody asks again is kept out of blocks for only a minute", () => {
  let isFlickering = true;
  const rig = device({ blockReadGap: 16 }, (values) => (isFlickering ? values.with(1, 7) : values));
  for (let i = 0; i < 2; i++) rig.poll([30, 31, 32, 33]);
  isFlickering = false;
  const before = rig.poll([30, 32, 33]).trips;
  rig.advance(60_000);
  expect([before, times(2, () => rig.poll([30, 32, 33]).trips).at(-1)]).toEqual([2, 1]);
});

test("another device at that address is checked afresh", () => {
  let isSwapped = false;
  const rig = device({}, (values) => (isSwapped ? values.toReversed() : values));
  for (let i = 0; i < 3; i++) rig.poll([30, 31, 32]);
  isSwapped = true;
  rig.plc.ip = "127.0.0.9";
  rig.plc.hangUp();
  expect(times(3, () => rig.poll([30, 31, 32]).values)).toEqual(times(3, () => [30, 31, 32]));
});

describe("blocks and passing faults", () => {
  const ignoring = (rig, isIgnored) => {
    rig.plc.onRequest = (request) => {
      const [address, quantity] = rangeOf(request.pdu);
      if (!times(quantity, (i) => address + i).some(isIgnored)) rig.plc.reply(request);
    };
  };

  test.each([0, 16])(
    "a register that is now ignored, and no longer asked for, stalls the line once (gap %d)",
    (blockReadGap) => {
      const rig = device({ blockReadGap });
      const all = times(40, (i) => 100 + i);
      for (let i = 0; i < 3; i++) rig.poll(all);
      ignoring(rig, (address) => address === 117);
      const rest = all.filter((address) => address !== 117);
      const polls = times(10, () => rig.poll(rest));
      expect([rig.backend.timeouts, polls.at(-1)]).toEqual([1, { trips: 2, values: rest }]);
    },
  );

  test("addresses that a scanner asked once, and that were ignored or never sent, are in no block", () => {
    const rig = device({ blockReadGap: 16 });
    const good = times(12, (i) => 100 + 6 * i);
    ignoring(rig, (address) => !good.includes(address));
    rig.client().send(...singles(times(66, (i) => 100 + i).filter((address) => !good.includes(address))));
    rig.advance(20_000);
    const { timeouts } = rig.backend;
    for (let i = 0; i < 5; i++) expect(rig.poll(good).values).toEqual(good);
    expect(rig.backend.timeouts).toBe(timeouts);
  });

  test.each([4, 5, 6])("exception %d to one request in 20 leaves a sweep whole", (code) => {
    const rig = new BlockRig().learn(pairs(30, 1)).learn(pairs(30, 1));
    rig.plc.onRequest = (request) =>
      rig.plc.reply(request, rig.plc.requests.length % 20 === 0 ? exception(3, code) : undefined);
    for (let i = 0; i < 100; i++) rig.learn(pairs(30, 1));
    rig.plc.release();
    expect([rig.learn(pairs(30, 1)).cycle(pairs(30, 1)), rig.backend.refusedRanges]).toEqual([[[1, 60]], 0]);
  });

  test("a device that is busy for a minute gets its block again at once", () => {
    const rig = new BlockRig().learn(pairs(30, 1)).learn(pairs(30, 1));
    rig.plc.onRequest = (request) => rig.plc.reply(request, exception(3, 6));
    for (let i = 0; i < 60; i++) rig.learn(pairs(30, 1));
    rig.plc.release();
    expect(rig.cycle(pairs(30, 1))).toEqual([[1, 60]]);
  });
});
