import { beforeEach, expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import {
  exception,
  maskWrite,
  read,
  readWrite,
  registers,
  writeCoil,
  writeRegister,
  writeRegisters,
} from "../support/wire.ts";

const BLOCK = read(120, 10);
const ones = (count) => new Array(count).fill(1);

let rig;
let client;
beforeEach(() => {
  const cacheRanges = ["holding", "input", "coil", "discrete"].map((table) => ({ table, address: 0, count: 5000 }));
  rig = new Rig({ plc: { defaultCacheTtlMs: 60_000, cacheRanges }, connection: { maxQueueWaitMs: 1000 } });
  client = rig.client();
  client.ask(BLOCK);
});

test.each([
  ["covering the block", writeRegisters(115, ones(20)), 1, 1],
  ["inside it", writeRegister(127, 1), 1, 1],
  ["over its left edge", writeRegisters(118, ones(3)), 1, 1],
  ["over its right edge", writeRegisters(129, ones(3)), 1, 1],
  ["by mask", maskWrite(120, 0, 1), 1, 1],
  ["in function 23", readWrite(0, 1, 125, [1]), 1, 1],
  ["to unit 0", writeRegister(120, 1), 0, 1],
  ["of unknown effect", [0x41, 1, 2], 1, 1],
  ["adjacent on the left", writeRegisters(117, ones(3)), 1, 0],
  ["adjacent on the right", writeRegister(130, 1), 1, 0],
  ["far away", writeRegister(4000, 1), 1, 0],
  ["to another unit", writeRegister(125, 1), 2, 0],
  ["of unknown effect on another unit", [0x41], 2, 0],
  ["to a coil at the same address", writeCoil(125, true), 1, 0],
  ["in function 23 that only reads the block", readWrite(120, 10, 0, [1]), 1, 0],
])("a write %s", (_, write, unit, dropped) => {
  client.ask(write, unit);
  expect(rig.backend).toMatchObject({ cacheInvalidations: dropped, cacheEntryCount: 1 - dropped });
  client.ask(BLOCK);
  expect(rig.backend.cacheHitCount).toBe(1 - dropped);
});

test("the read after a write into a cached range shows it, in the input table too", () => {
  client.ask(read(120, 2, 4));
  rig.client().ask(writeRegister(121, 9));
  expect(client.ask(BLOCK)).toEqual(registers([0, 9, 0, 0, 0, 0, 0, 0, 0, 0]));
  expect(client.ask(read(120, 2, 4))).toEqual(registers([0, 9], 4));
});

test("a coil write drops coils and discrete inputs, to the far end of the longest read", () => {
  client.send(read(2000, 2000, 1), read(3999, 1, 2), read(4000, 1, 1));
  client.ask([15, 0x0f, 0x9f, 0, 1, 1, 1]);
  expect(rig.backend).toMatchObject({ cacheInvalidations: 2, cacheEntryCount: 2 });
});

test.each([
  [0x01, 0],
  [0x02, 0],
  [0x03, 0],
  [0x06, 0],
  [0x0a, 0],
  [0x04, 1],
  [0x05, 1],
  [0x0b, 1],
])("a write that the PLC answers with exception %d drops %d entries", (code, dropped) => {
  rig.plc.hold();
  client.send(writeRegister(120, 1));
  rig.plc.step(exception(6, code));
  expect(rig.backend.cacheInvalidations).toBe(dropped);
});

test.each([
  ["times out", () => rig.advance(3000)],
  ["is cut off", () => rig.plc.hangUp()],
])("a write that %s drops like a successful one", (_, fault) => {
  rig.plc.hold();
  client.send(writeRegister(120, 1));
  fault();
  expect(client.pdus.at(-1)).toEqual(exception(6, 0x0b));
  expect(rig.backend.cacheInvalidations).toBe(1);
});

test("a write that was never sent drops nothing", () => {
  rig.plc.hold();
  client.send(read(9000), writeRegister(120, 1));
  rig.advance(1000);
  expect(rig.client().ask(BLOCK)).toEqual(registers(new Array(10).fill(0)));
  expect(rig.backend).toMatchObject({ cacheInvalidations: 0, cacheHitCount: 1 });
});

test("a read pipelined behind a write sees the write", () => {
  client.ask(read(7));
  client.send(writeRegister(7, 55), read(7));
  expect(client.pdus.at(-1)).toEqual(registers([55]));
});

test("while a write is open, a read that overlaps it is not served, and what came before it does not outlive it", () => {
  rig.plc.hold();
  client.send(read(121));
  rig.client().send(writeRegister(121, 5));
  expect(rig.client().ask(BLOCK)).toBeUndefined();
  rig.plc.release();
  expect(client.ask(read(121))).toEqual(registers([5]));
});

test("a write through another entry for the same device drops entries, and keeps out a read under way", () => {
  const cacheRanges = [{ address: 0, count: 9, cacheTtlMs: 60_000 }];
  const twins = new Rig({ plcs: [plcEntry(0, { cacheRanges }), plcEntry(1, { port: 502 })] });
  const reader = twins.client(5020).send(read(0));
  twins.plc.hold();
  reader.send(read(0, 2));
  const [slow] = twins.plc.pending.splice(0);
  twins.plc.release();
  twins.client(5021).send(writeRegister(0, 7));
  twins.plc.reply(slow, registers([0, 0]));
  expect([reader.ask(read(0)), reader.ask(read(0, 2))]).toEqual([registers([7]), registers([7, 0])]);
});
