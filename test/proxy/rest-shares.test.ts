// How much of a line the silent get, and how soon one that returns is served. The timeout is the default, 3 s.
import { describe, expect, test } from "bun:test";
import { gatewayRig, poll, times } from "../support/traffic.ts";
import { read, writeRegister } from "../support/wire.ts";

const SCAN_MS = 500;

/** Unit 1 is live, and polled without a pause. */
function plant(kind = "tcp", ignores = ({ unit }) => unit > 1) {
  const rig = gatewayRig(kind, {}, SCAN_MS);
  rig.ignores = ignores;
  return { rig, live: poll(rig, 1, read(0)) };
}

const triesOf = (rig, unit, address) =>
  rig.plc.requests
    .filter((request) => request.unit === unit && (address === undefined || request.pdu[2] === address))
    .map(({ at }) => at);

/** The longest that the unit went without a try: it would have been served that soon, had it returned at any time. */
function longestGap(rig, unit) {
  const tries = [...triesOf(rig, unit), rig.clock.now()];
  return tries.length < 3 ? Infinity : Math.max(...tries.slice(1).map((at, i) => at - tries[i]));
}

describe.each(["tcp", "rtu", "0A", "0B"])("%s", (kind) => {
  test.each([
    [1, [1000], 20_000],
    [4, [1000], 90_000],
    [1, [1000, 5000, 30_000], 20_000],
    [4, [1000, 30_000], 120_000],
  ])("%d silent, polled every %j ms, leave three quarters, and each a try every %d ms", (count, periods, withinMs) => {
    const { rig, live } = plant(kind);
    const units = times(count, (i) => 2 + i);
    for (const unit of units) for (const [i, ms] of periods.entries()) poll(rig, unit, read(i), ms, unit * 130 + i);
    rig.advance(200_000);
    rig.plc.requests.length = live.served.length = 0;
    rig.advance(420_000);
    expect((live.served.length * SCAN_MS) / 420_000).toBeGreaterThan(0.75);
    expect(live.failed).toEqual([]);
    for (const unit of units) expect(longestGap(rig, unit)).toBeLessThan(withinMs);
    expect(rig.backend.suspendedUnits).toEqual(units);
  });

  test("a unit that dies and returns is served within 20 s, and from then on", () => {
    const { rig } = plant(kind, () => false);
    const pollers = [poll(rig, 2, read(0), 2000), poll(rig, 2, read(1), 2000)];
    rig.advance(5000);
    rig.ignores = ({ unit }) => unit === 2;
    rig.advance(60_000);
    rig.ignores = () => false;
    rig.advance(20_000);
    for (const { served, failed } of pollers) served.length = failed.length = 0;
    rig.advance(10_000);
    expect(pollers.map(({ served, failed }) => [served.length, failed.length])).toEqual(times(2, () => [5, 0]));
    expect([rig.events("multiplex.unit.suspended"), rig.events("multiplex.unit.resumed")]).toMatchObject([
      [{ unit: 2 }],
      [{ unit: 2 }],
    ]);
  });
});

test("reads that a live unit ignores are tried in turn", () => {
  const { rig } = plant("tcp", ({ pdu }) => pdu[2] > 0);
  for (const address of [1, 2, 3]) poll(rig, 1, read(address), 1000, address);
  rig.advance(100_000);
  rig.plc.requests.length = 0;
  rig.advance(2 * 39_500);
  expect([1, 2, 3].map((address) => triesOf(rig, 1, address).length)).toEqual([2, 2, 2]);
});

test("the reads of one silent unit take its turns in rotation", () => {
  const { rig } = plant();
  for (const address of [1, 2, 3]) poll(rig, 2, read(address), 1000, address * 100);
  rig.advance(150_000);
  rig.plc.requests.length = 0;
  rig.advance(6 * 15_500);
  for (const address of [1, 2, 3]) expect(triesOf(rig, 2, address).length).toBeWithin(2, 4);
});

test("a silent unit that is seldom asked for gets its turn when it is, and the others make up for that", () => {
  const { rig, live } = plant();
  poll(rig, 2, read(0), 1000);
  poll(rig, 3, read(0), 23_000);
  rig.advance(420_000);
  expect(longestGap(rig, 3)).toBeLessThan(90_000);
  expect(longestGap(rig, 2)).toBeLessThan(50_000);
  expect((live.served.length * SCAN_MS) / 420_000).toBeGreaterThan(0.78);
});

test("a turn is not kept for long for a suspect that is no longer asked for", () => {
  const { rig } = plant();
  const leaver = poll(rig, 3, read(0), 1000);
  poll(rig, 2, read(0), 1000);
  rig.advance(60_000);
  leaver.isStopped = true;
  rig.advance(40_000);
  rig.plc.requests.length = 0;
  rig.advance(60_000);
  expect(longestGap(rig, 2)).toBeLessThan(20_000);
});

test("a request that was never tried on a silent unit gets a try at once, even during a rest", () => {
  const { rig } = plant("tcp", ({ pdu }) => pdu[2] === 9);
  poll(rig, 2, read(9), 1000);
  rig.advance(10_000);
  expect(rig.backend.suspendedUnits).toEqual([2]);
  const newcomer = poll(rig, 2, read(1), 60_000);
  rig.advance(2000);
  expect([newcomer.served.length, rig.backend.suspendedUnits]).toEqual([1, []]);
});

test("a unit that returns ignoring all but its slowest poll is found out", () => {
  const { rig } = plant();
  for (const [address, ms] of [1000, 47_000, 59_000].entries()) poll(rig, 2, read(address), ms, address * 700);
  const slowest = poll(rig, 2, read(3), 61_000, 30_000);
  rig.advance(100_000);
  rig.ignores = ({ unit, pdu }) => unit === 2 && pdu[2] < 3;
  rig.advance(750_000);
  expect(slowest.served).not.toBeEmpty();
});

test("a read that its unit has always ignored does not use up that unit's turns", () => {
  const isIgnored = ({ unit, pdu }) => unit === 2 && pdu[2] === 9;
  const { rig } = plant("tcp", isIgnored);
  poll(rig, 2, read(9), 1000, 2000);
  poll(rig, 2, read(1), 30_000);
  rig.advance(40_000);
  rig.ignores = ({ unit }) => unit === 2;
  rig.advance(60_000);
  rig.plc.requests.length = 0;
  rig.advance(300_000);
  expect(triesOf(rig, 2, 1).length).toBeGreaterThanOrEqual(5);
});

test("a write that is always ignored gets a fifth of the line, and other writes go", () => {
  const { rig, live } = plant("tcp", ({ pdu }) => pdu[2] === 99);
  poll(rig, 1, writeRegister(99, 1), 1000);
  const writer = poll(rig, 1, writeRegister(5, 1), 5000);
  rig.advance(30_000);
  rig.plc.requests.length = 0;
  rig.advance(300_000);
  expect((triesOf(rig, 1, 99).length * 3000) / 300_000).toBeLessThan(0.21);
  expect(triesOf(rig, 1, 99).length).toBeGreaterThan(15);
  expect([live.failed, writer.failed]).toEqual([[], []]);
});

test.each([80_000, 95_000, 110_000, 125_000, 140_000, 200_000])(
  "on RTU, one of four silent units that comes alive after %d ms is served within 90 s",
  (ms) => {
    const { rig } = plant("rtu");
    const [first] = [2, 3, 4, 5].map((unit) => poll(rig, unit, read(0), 1000, unit * 130));
    rig.advance(ms);
    rig.ignores = ({ unit }) => unit > 2;
    rig.advance(90_000);
    expect(first.served).not.toBeEmpty();
  },
);
