import { expect, test } from "bun:test";
import { pairs } from "../support/blocks.ts";
import { Rig } from "../support/rig.ts";
import { adu, exception, read, registers, writeRegister } from "../support/wire.ts";

const BLOCKER = read(9000);

function merging(plc = {}, config = {}) {
  const rig = new Rig({ plc: { mergeReads: true, ...plc }, ...config });
  for (let i = 0; i < 4000; i++) [rig.plc.registers[i], rig.plc.bits[i]] = [i, Number(i % 3 === 0)];
  return rig;
}

/** Only reads that were answered last time are merged. */
function answered(rig, pdus, unit = 1) {
  const client = rig.client();
  for (const pdu of pdus) if (pdu[0] <= 4) client.ask(pdu, unit);
  rig.plc.requests.length = 0;
  return rig;
}

/** Queues each request from a client of its own while the PLC is busy. Returns the replies, and what the PLC saw. */
function queueUp(rig, pdus, then = () => rig.plc.release()) {
  rig.plc.hold();
  const before = rig.plc.requests.length + 1;
  rig.client().send(BLOCKER);
  const clients = pdus.map((pdu) => rig.client().send(pdu));
  then();
  return { replies: clients.map((client) => client.pdus[0]), sent: rig.plc.pdus.slice(before) };
}

test.each([
  ["touch", [read(0, 7), read(7, 7)], [read(0, 14)]],
  ["overlap or nest", [read(5, 10), read(0, 7), read(6, 1)], [read(0, 15)]],
  ["touch only through a later one", [read(0, 5), read(10, 5), read(5, 5)], [read(0, 15)]],
  ["are bits at odd offsets", [read(2, 11, 1), read(13, 1989, 1)], [read(2, 2000, 1)]],
  ["leave a gap", [read(0, 5), read(6, 5)]],
  ["are of different tables", [read(0, 5), read(5, 5, 4)]],
  ["would pass 125 registers", [read(0, 100), read(100, 26)]],
  ["would pass 2,000 bits", [read(0, 1999, 2), read(1999, 2, 2)]],
  [
    "have a write elsewhere between them",
    [read(0, 5), writeRegister(3000, 3000), read(5, 5)],
    [writeRegister(3000, 3000), read(0, 10)],
  ],
  ["include an illegal one", [read(0, 5), read(5, 0)]],
])("reads that %s", (_, pdus, merged = pdus) => {
  const rig = answered(merging(), pdus);
  const { replies, sent } = queueUp(rig, pdus);
  expect(sent).toEqual(merged);
  expect(replies).toEqual(pdus.map((pdu) => rig.plc.answer(pdu)));
  expect(rig.backend.mergedReadCount).toBe(pdus.length - merged.length);
});

test("merging is off by default, and keeps within maxReadRegisters", () => {
  const pdus = [read(0, 4), read(4, 4), read(8, 4)];
  expect(queueUp(answered(merging({ mergeReads: false }), pdus), pdus).sent).toEqual(pdus);
  expect(queueUp(answered(merging({ maxReadRegisters: 8 }), pdus), pdus).sent).toEqual([read(0, 8), read(8, 4)]);
});

test("one client's pipelined reads merge, up to its own write", () => {
  const rig = answered(merging(), pairs(4));
  rig.client().send(read(0, 2), read(2, 2), writeRegister(4, 4), read(4, 2), read(6, 2));
  expect(rig.plc.pdus).toEqual([read(0, 4), writeRegister(4, 4), read(4, 4)]);
});

test("each slice is decoded and cached as if it had been asked alone", () => {
  const rig = merging({ bcdTags: { add: [{ address: 17, cacheTtlMs: 1000 }] } });
  const pdus = [read(16, 2), read(17, 2), read(19, 1)];
  answered(rig, pdus).advance(1000);
  const { replies, sent } = queueUp(rig, pdus);
  expect(sent).toEqual([read(16, 4)]);
  expect(replies).toEqual([registers([16, 11]), registers([11, 18]), registers([19])]);
  expect(rig.backend).toMatchObject({ cacheEntryCount: 2, cacheBytes: 12 });
});

test("a device that refuses to read across its blocks gets the originals singly, and is not asked so again", () => {
  const rig = merging();
  const answer = rig.plc.answer.bind(rig.plc);
  rig.plc.answer = (pdu) => (pdu[1] === 0 && pdu[2] < 10 && pdu[2] + pdu[4] > 10 ? exception(3, 2) : answer(pdu));
  const pdus = [read(0, 5), read(5, 5), read(10, 5), read(15, 5)];
  answered(rig, pdus);
  const rounds = Array.from({ length: 10 }, () => queueUp(rig, pdus));
  expect(rounds.map(({ replies }) => replies)).toEqual(rounds.map(() => pdus.map(answer)));
  expect(rounds[0].sent).toEqual([read(0, 20), ...pdus]);
  expect(rounds[9].sent).toEqual([read(0, 10), read(10, 10)]);
  expect(rig.backend.mergeFallbackCount).toBe(1);
});

test("a merged read whose reply has an odd size goes again singly, though its slices have been checked", () => {
  const pdus = [read(0, 5), read(5, 5)];
  const all = [...pdus, read(10, 5)];
  const rig = answered(merging(), all);
  expect(queueUp(rig, all).sent).toEqual([read(0, 15)]);
  const odd = queueUp(rig, pdus, () => {
    rig.plc.step();
    rig.plc.step(registers(Array(11).fill(7)));
    rig.plc.release();
    rig.advance(3000);
  });
  expect(odd).toEqual({ sent: [read(0, 10), ...pdus], replies: pdus.map((pdu) => rig.plc.answer(pdu)) });
});

test("a merged read that the device ignores goes again singly, and is not tried again at once", () => {
  const rig = merging();
  const pdus = [read(0, 5), read(5, 5)];
  answered(rig, pdus);
  const ignored = queueUp(rig, pdus, () => {
    rig.plc.step();
    rig.plc.pending = [];
    rig.plc.release();
    rig.advance(3000);
  });
  expect(ignored).toEqual({ sent: [read(0, 10), ...pdus], replies: pdus.map((pdu) => rig.plc.answer(pdu)) });
  expect(queueUp(rig, pdus).sent).toEqual(pdus);
});

test("a cacheable read inside a cached entry is served from it, and never past a write or the TTL", () => {
  const rig = merging({ bcdTags: { add: [{ address: 17, cacheTtlMs: 1000 }] } });
  answered(rig, [read(17, 2)]).advance(1000);
  const client = rig.client().send(read(10, 10));
  rig.advance(999);
  expect([client.ask(read(17, 2)), rig.plc.requests.length]).toEqual([registers([11, 18]), 1]);
  client.send(read(12, 2));
  rig.advance(1);
  client.send(read(17, 2)).send(writeRegister(17, 5), read(17));
  expect(rig.plc.pdus.slice(1)).toEqual([read(12, 2), read(17, 2), writeRegister(17, 5), read(17)]);
});

test("with pipelineDepth, all that is ready leaves in one write", () => {
  const rig = new Rig({ connection: { pipelineDepth: 4 } });
  const writes = [];
  rig.plc.socket.onWrite = (chunk) => writes.push(chunk.length);
  for (const [i, { socket }] of rig.clients(5).entries()) socket.deliver(adu(1, 1, read(i * 2)));
  rig.advance(0);
  expect(writes).toEqual([4 * 12]);
});

test("the refusal of a read of the wrong size does not explain that of a merged read around it", () => {
  const rig = merging({ connection: { lenientFraming: true } });
  const pdus = [read(0, 5), read(5, 5)];
  queueUp(answered(rig, pdus), pdus, () => {
    rig.plc.step();
    rig.plc.step(exception(3, 2));
    rig.plc.release();
  });
  rig.plc.hold();
  rig.client().send([...read(0), 0]);
  rig.plc.step(exception(3, 3));
  expect(queueUp(rig, pdus).sent).toEqual(pdus);
});
