import { beforeEach, expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { exception, maskWrite, read, readWrite, registers, writeRegister, writeRegisters } from "../support/wire.ts";

let rig;
let client;
beforeEach(() => {
  const global = [{ address: 10 }, { address: 20, width: 32 }, { address: 30, width: 32, format: "uint32" }];
  rig = new Rig({ bcdTags: { global } });
  client = rig.client();
  rig.plc.registers.set([0x9999, 0x1234, 0x5555], 9);
  rig.plc.registers.set([0x5678, 0x1234], 20);
  rig.plc.registers.set([0x5678, 0x1234], 30);
});

test("only tagged registers are decoded, in both tables and on every unit", () => {
  expect(client.ask(read(9, 3))).toEqual(registers([0x9999, 1234, 0x5555]));
  expect(client.ask(read(10, 1, 4), 77)).toEqual(registers([1234], 4));
  expect(rig.status.plcs[0].pdus.rewrittenSlots).toBe(2);
});

test("bits at a tag's address are left alone", () => {
  rig.plc.bits.fill(1, 10, 26);
  expect(client.ask(read(10, 16, 1))).toEqual([1, 2, 0xff, 0xff]);
});

test("a single write is encoded, and its echo carries the client's value", () => {
  expect(client.ask(writeRegister(10, 9876))).toEqual(writeRegister(10, 9876));
  expect(rig.plc.pdus).toEqual([writeRegister(10, 0x9876)]);
});

test("functions 16 and 23 are encoded and keep their code, and 23's reply is decoded", () => {
  client.ask(writeRegisters(9, [50_000, 42]));
  expect(client.ask(readWrite(10, 1, 20, [1, 99]))).toEqual(registers([42], 23));
  expect(rig.plc.pdus).toEqual([writeRegisters(9, [50_000, 0x42]), readWrite(10, 1, 20, [1, 0x99])]);
});

test("the words of a 32-bit tag convert alone, and one half counts a warning", () => {
  expect(client.ask(read(20, 2))).toEqual(registers([5678, 1234]));
  expect(client.ask(read(21))).toEqual(registers([1234]));
  client.ask(writeRegister(20, 77));
  expect(rig.plc.registers[20]).toBe(0x77);
  expect(rig.status.plcs[0].pdus.partialBcdWarnings).toBe(2);
});

test("a uint32 tag reads as one binary integer, low word first", () => {
  expect(client.ask(read(30, 2))).toEqual(registers([0x614e, 0x00bc]));
});

test.each([
  ["a word above 9999", writeRegister(10, 10_000), 3],
  ["one bad word among good ones", writeRegisters(19, [1, 2, 10_000]), 3],
  ["a uint32 above 99,999,999", writeRegisters(30, [0xe100, 0x05f5]), 3],
  ["a uint32 with its top bit set", writeRegisters(30, [0, 0x8000]), 3],
  ["a bad word in function 23", readWrite(0, 1, 10, [65_535]), 3],
  ["a mask write on a tag", maskWrite(21, 0, 1), 2],
  ["a read of a uint32's low half", read(29, 2), 2],
  ["a write of a uint32's high half", writeRegister(31, 1), 2],
  ["function 23 reading half a uint32", readWrite(31, 1, 0, [1]), 2],
])("%s is refused, and nothing reaches the PLC", (_, pdu, code) => {
  expect(client.ask(pdu)).toEqual(exception(pdu[0], code));
  expect(rig.plc.requests).toEqual([]);
});

test("a register that is not BCD is passed raw, counted and logged", () => {
  rig.plc.registers[20] = 0x12af;
  rig.plc.registers[31] = 0xa000;
  expect(client.ask(read(20, 2))).toEqual(registers([0x12af, 1234]));
  expect(client.ask(read(30, 2))).toEqual(registers([0x5678, 0xa000]));
  expect(rig.status.plcs[0].pdus.invalidBcdWarnings).toBe(2);
  expect(rig.events("rewrite.invalid_bcd")).toMatchObject([{ address: 20, plc: "p0" }, { address: 30 }]);
});
