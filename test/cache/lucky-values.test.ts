// A device that gets long reads wrong may still agree by luck at night. By day its clients must get right values.
import { expect, test } from "bun:test";
import { BlockRig, rangeOf, TTL } from "../support/blocks.ts";
import { times } from "../support/traffic.ts";
import { read, registers } from "../support/wire.ts";

const FIRST = 30;
const byDay = (address) => 1000 + address;

/** `placeOf(i, quantity)` is the place whose value a read of more than two registers gets at `i`, or none for a zero. */
function device(placeOf = (i) => i) {
  const rig = new BlockRig({ blockReadGap: 16 });
  rig.plc.answer = (pdu) => {
    const [address, quantity] = rangeOf(pdu);
    const places = times(quantity, (i) => (quantity > 2 ? placeOf(i, quantity, address) : i));
    return registers(places.map((place) => (place === undefined ? 0 : rig.valueAt(address + place))));
  };
  /** Returns the round trips of the last poll. */
  rig.poll = (pdus, valueAt, count) => {
    rig.valueAt = valueAt;
    return times(count, () => {
      rig.advance(TTL);
      const { length } = rig.cycle(pdus);
      expect(rig.poller.pdus.slice(-pdus.length)).toEqual(pdus.map(rig.plc.answer));
      return length;
    }).at(-1);
  };
  return rig;
}

const startsLate = (i) => i + 1;
const fillsThree = (i) => (i < 3 ? i : undefined);

test.each([
  ["a blank", (i) => (i < 2 ? i : undefined), [read(30, 2), read(32)], [1, 2, 0]],
  ["a value that is there twice", (i) => i % 2, [read(30, 2), read(32)], [1, 2, 1]],
  ["the first place", startsLate, [read(30), read(32)], [5, 5, 0, 0]],
  ["the middle place", (i, quantity) => quantity - 1 - i, [read(30), read(31), read(32)], [0, 5, 0]],
  ["a blank behind a value of the same read", fillsThree, [read(30, 2), read(32, 2)], [1, 2, 3, 0]],
  ["a read that is long itself, for a short one,", startsLate, [read(30), read(31, 3)], [0, 0, 7, 8, 9]],
])("%s proves nothing", (_, placeOf, pdus, night) => {
  const rig = device(placeOf);
  rig.poll(pdus, (address) => night[address - FIRST], 3);
  rig.poll(pdus, byDay, 3);
});

test("values that agree in one block prove nothing for the blanks of another", () => {
  const rig = device((i, _, address) => (address < 500 && address + i >= 32 ? i + 1 : i));
  const pdus = [500, 501, 502, 503, 504, 30, 31, 33].map((address) => read(address));
  rig.poll(pdus, (address) => (address < 500 ? 0 : address), 3);
  rig.poll(pdus, byDay, 3);
});

test("a bit that is on proves nothing for those behind it", () => {
  const rig = new BlockRig();
  const { plc } = rig;
  const answer = plc.answer.bind(plc);
  plc.answer = (pdu) => (rangeOf(pdu)[1] > 8 ? answer(pdu).with(3, answer(pdu)[3] & 3) : answer(pdu));
  const pdus = [read(0, 8, 1), read(8, 8, 1)];
  plc.bits.fill(false).fill(true, 0, 10);
  rig.learn(pdus).learn(pdus);
  plc.bits.fill(true);
  expect(rig.learn(pdus).poller.pdus.slice(-2)).toEqual(pdus.map(answer));
});

test.each([
  ["first change", [1]],
  ["stop being blank, though they have changed before", [0xffff, 0]],
])("reads that were tried in vain are tried again when their values %s", (_, nights) => {
  const rig = device();
  const pdus = [read(30), read(31), read(32)];
  for (const value of nights) expect(rig.poll(pdus, () => value, 12)).toBe(3);
  expect(rig.poll(pdus, byDay, 3)).toBe(1);
});
