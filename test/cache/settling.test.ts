// Many devices show a write a little after they acknowledge it.
import { expect, test } from "bun:test";
import { BlockRig, pairs } from "../support/blocks.ts";
import { Rig } from "../support/rig.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

const CACHED = { cacheRanges: "all", defaultCacheTtlMs: 4000 };

/** Its device answers a write with `reply`, and shows it `afterMs` later. */
function showsLate(keys, afterMs, reply) {
  const rig = new Rig({ plc: { ...CACHED, ...keys } });
  rig.plc.onRequest = (request) => {
    if (request.pdu[0] === 3) return rig.plc.reply(request);
    rig.clock.after(afterMs, () => rig.plc.answer(request.pdu));
    rig.plc.reply(request, reply ?? request.pdu);
  };
  return { rig, client: rig.client() };
}

test.each([
  ["acknowledged", {}, undefined, 9],
  ["answered with 05", {}, exception(6, 5), 9],
  ["acknowledged, with writeSettleMs off,", { writeSettleMs: 0 }, undefined, 0],
])("a write that is %s and shows 0.5 s later reads as %#", (_, keys, reply, value) => {
  const { rig, client } = showsLate(keys, 500, reply);
  client.send(writeRegister(1, 9), read(1));
  rig.advance(500);
  expect(client.ask(read(1))).toEqual(registers([value]));
});

test.each([
  [1999, 2],
  [2000, 1],
])("a reply from %d ms after the write is asked for %d times in the next second", (ms, count) => {
  const { rig, client } = showsLate({}, 0);
  client.send(writeRegister(1, 9));
  rig.advance(ms);
  for (let i = 0; i < 10; i++, rig.advance(100)) client.send(read(1), read(2));
  expect(rig.plc.requests).toHaveLength(2 + count);
});

test("a slow reply counts from when it was asked for", () => {
  const { rig, client } = showsLate({}, 0);
  client.send(writeRegister(1, 9));
  rig.plc.hold();
  client.send(read(1));
  rig.advance(2500);
  rig.plc.step(registers([0]));
  rig.plc.release();
  rig.advance(500);
  expect(client.ask(read(1))).toEqual(registers([9]));
});

test("of a block, only what the write could change is kept briefly", () => {
  const rig = new BlockRig().learn(pairs(3, 1)).learn(pairs(3, 1));
  rig.cycle([writeRegister(3, 77)]);
  expect(rig.cycle(pairs(3, 1))).toEqual([[1, 6]]);
  rig.advance(500);
  expect([rig.cycle([read(1, 2), read(5, 2)]), rig.cycle([read(3, 2)]).length]).toEqual([[], 1]);
});

test("a write that is made over and over is remembered once, so other replies keep their TTL", () => {
  const { rig, client } = showsLate({}, 0);
  for (let i = 0; i < 300; i++) client.send(writeRegister(1, 9));
  for (let i = 0; i < 2; i++, rig.advance(1000)) client.send(read(2));
  expect(rig.plc.requests).toHaveLength(301);
});

test("more writes than are remembered leave none of them unsettled for less long", () => {
  const { rig, client } = showsLate({}, 500);
  for (let address = 0; address < 300; address++) client.send(writeRegister(address, 9));
  client.send(read(0));
  rig.advance(500);
  expect(client.ask(read(0))).toEqual(registers([9]));
});
