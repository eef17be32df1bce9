// An overdue read is sent once more, but only to a unit that has been seen to lose one.
import { describe, expect, test } from "bun:test";
import { flipLast, once, serialRig } from "../serial/two-wire-line.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";
import { failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS, withNewestId } from "./line.ts";

const [A, B] = [read(1), read(2)];

/** A unit that has lost read A once. `script` has what it does with its next requests, and `sent` what those were. */
function lossy(keys = {}, firstLoss = () => SILENCE) {
  const script = [];
  const site = line({ isInOrder: true, ...keys }, (request) => script.shift()?.(request));
  const play = (...steps) => script.push(...steps);
  site.ask(A);
  site.ask(B);
  play(firstLoss);
  site.ask(A);
  for (const pdu of [read(0, 3), A]) site.ask(pdu);
  const before = site.plc.requests.length;
  /** Whether a lost read is still repeated. */
  const repeats = () => {
    site.rig.advance(20_000);
    site.ask(B);
    play(lose);
    return Bun.deepEquals(site.ask(B), registers([2])) && site.ask.tookMs < TIMEOUT_MS;
  };
  return { ...site, play, repeats, sent: () => site.plc.pdus.slice(before) };
}
const lose = () => SILENCE;
const after =
  (ms, pdu) =>
  ({ frame }) => [ms, frame(pdu)];

describe.each([
  ["TCP", {}],
  ["RTU over TCP", RTU],
])("on %s", (_, keys) => {
  test("a unit's second loss costs 100 ms, and a read of another size before the next of that size", () => {
    const { rig, ask, play, sent } = lossy(keys);
    play(lose);
    expect([ask(A), ask.tookMs, ask(B)]).toEqual([registers([1]), 101, registers([2])]);
    expect([sent(), rig.backend.repeatedReads]).toEqual([[A, A, read(2, 2), B], 1]);
  });

  test("a unit whose reply was only late is not asked twice", () => {
    expect(lossy(keys, after(TIMEOUT_MS + 100)).repeats()).toBe(false);
  });

  test.each([
    ["both copies are answered", [after(300)]],
    ["the device hangs up on the repeat", [lose, () => [HANG_UP]]],
    ["both copies go unanswered", [lose, lose]],
    ["the repeat is answered with busy", [after(300), after(0, exception(3, 6))]],
    ["a reply has the wrong shape", [lose, ({ frame }) => [frame(registers([9], 4)), frame()]]],
  ])("if %s, the read is still served, and the unit is asked twice no more", (_, steps) => {
    const { ask, play, repeats } = lossy(keys);
    play(...steps);
    expect([ask(A), repeats()]).toEqual([registers([1]), false]);
  });

  test("each repeat that times out makes it take one more loss before the next", () => {
    const { rig, ask, play } = lossy(keys);
    const repeated = Array.from({ length: 10 }, () => {
      const before = rig.backend.repeatedReads;
      play(lose, ({ frame }) => (rig.backend.repeatedReads > before ? SILENCE : [frame()]));
      for (const pdu of [A, A, A]) ask(pdu);
      return rig.backend.repeatedReads - before;
    });
    expect(repeated).toEqual([1, 0, 1, 0, 0, 1, 0, 0, 0, 1]);
  });

  test("a repeat that worked leaves the unit lossy", () => {
    const { repeats } = lossy(keys);
    expect([repeats(), repeats()]).toEqual([true, true]);
  });

  test.each([
    ["a write", writeRegister(1, 1), true],
    ["a read that was never answered", read(50), false],
    ["a read that is no read of a table", [0x11], true],
  ])("%s is not repeated", (_, pdu, isKnown) => {
    const { rig, ask, play } = lossy(keys);
    if (isKnown) ask(pdu);
    play(lose);
    expect([ask(pdu), rig.backend.repeatedReads]).toEqual([failed(pdu[0]), 0]);
  });

  test("the read whose loss showed it is repeated too, if it is lost at its next poll", () => {
    const { ask } = line(keys, ({ n }) => (n === 1 || n === 3 ? SILENCE : undefined));
    expect([A, A, read(0, 3), A].map((pdu) => ask(pdu)[0])).toEqual([3, 0x83, 3, 3]);
  });

  test("nothing is repeated under shareReads: false", () => {
    expect(lossy({ ...keys, shareReads: false }).repeats()).toBe(false);
  });
});

test("busy, ahead of the first copy's reply, does not reach the client", () => {
  const { ask, play } = lossy({ isInOrder: false });
  play(after(300), after(0, exception(3, 6)));
  expect(ask(A)).toEqual(registers([1]));
});

test("on TCP, an answer to the first copy shows that the unit was only slow", () => {
  const { ask, play, repeats } = lossy();
  play(after(300), lose);
  expect([ask(A), repeats()]).toEqual([registers([1]), false]);
});

test("a spare reply that is labelled with the next request's id is not taken for that one's", () => {
  const { plc, rig, ask, play } = lossy({ isInOrder: false });
  play(...[300, 210, 30].map((ms) => withNewestId(rig.clock, plc, ms)));
  expect([ask(A), ask(B)]).toEqual([registers([1]), registers([2])]);
});

test.each([
  ["its next request is silent too", ({ ask }, script) => script.push(lose) && ask(read(9, 3))],
  ["the connection has been replaced, so that a late reply had nowhere to arrive", ({ plc }) => plc.hangUp()],
])("a timeout is no loss if %s", (_, between) => {
  const script = [];
  const site = line({}, (request) => script.shift()?.(request));
  for (let i = 0; i < 2; i++) {
    site.ask(A);
    script.push(lose);
    site.ask(A);
    between(site, script);
  }
  expect(site.rig.backend.repeatedReads).toBe(0);
});

test("a slow unit's read is overdue after three of its round trips", () => {
  const { ask } = line({}, ({ n, frame }) => (n === 1 || n === 3 ? SILENCE : [199, frame()]));
  for (let i = 0; i < 4; i++) ask(A);
  expect(ask.tookMs).toBe(3 * 200 + 200);
});

describe("on a serial port", () => {
  function lossyPort() {
    const site = serialRig({ connection: {} });
    site.ask(A);
    once(site.line, () => {});
    const timeOfLoss = () => {
      const start = site.rig.clock.time;
      expect(site.ask(A)).toEqual(registers([1001]));
      once(site.line, () => {});
      return site.rig.clock.time - start;
    };
    return { ...site, timeOfLoss };
  }

  test("a unit's first loss goes once more after the timeout, and its next ones early", () => {
    const { timeOfLoss } = lossyPort();
    expect(timeOfLoss()).toBeWithin(3500, 3600);
    expect(timeOfLoss()).toBeWithin(100, 150);
  });

  test("it goes only once more, and not at all to a unit that was not answering", () => {
    const { line: wire, ask } = serialRig();
    ask(A);
    wire.onRequest = () => {};
    expect([ask(A), wire.sent.length, ask(A), wire.sent.length]).toEqual([failed(3), 3, failed(3), 4]);
  });

  test("it waits for twice the unit's slowest answer", () => {
    const { line: wire, ask, timeOfLoss } = lossyPort();
    timeOfLoss();
    once(wire, (request) => wire.reply(request, { afterMs: 400 }));
    ask(read(0, 3));
    once(wire, () => {});
    ask(read(0, 3));
    expect(wire.sent.at(-1).start - wire.sent.at(-2).start).toBeWithin(800, 900);
  });

  test("a reply that has begun is not talked over", () => {
    const { rig, line: wire, timeOfLoss } = lossyPort();
    timeOfLoss();
    once(wire, (request) => wire.reply(request, { afterMs: 85 }));
    timeOfLoss();
    expect(rig.backend.repeatedReads).toBe(0);
  });

  test("a garbled frame after a repeat ends the repeats", () => {
    const { line: wire, ask, timeOfLoss } = lossyPort();
    for (let i = 0; i < 2; i++) timeOfLoss();
    once(wire, (request) => wire.reply(request, { change: flipLast }));
    ask(A);
    once(wire, () => {});
    expect(timeOfLoss()).toBeGreaterThan(3000);
  });
});
