import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { decodeBcd, encodeBcd } from "../../src/bcd/codec.ts";
import { Rig } from "../support/rig.ts";
import { SEEDED } from "../support/streams.ts";
import { read, registers, writeRegisters } from "../support/wire.ts";

test("every word decodes to what its hex digits say, or not at all", () => {
  const words = Array.from({ length: 0x10000 }, (_, word) => word);
  const digits = (word) => (/^\d+$/.test(word.toString(16)) ? Number(word.toString(16)) : undefined);
  expect(words.map(decodeBcd)).toEqual(words.map(digits));
});

test("a value encodes to the word whose hex digits spell it, and back", () => {
  fc.assert(
    fc.property(fc.nat(9999), (value) => {
      expect(encodeBcd(value)).toBe(Number.parseInt(String(value), 16));
      expect(decodeBcd(encodeBcd(value))).toBe(value);
    }),
    SEEDED,
  );
});

test("any uint32 in range reaches the PLC as eight BCD digits, and reads back as itself", () => {
  const rig = new Rig({ bcdTags: { global: [{ address: 10, width: 32, format: "uint32" }] } });
  const client = rig.client();
  fc.assert(
    fc.property(fc.nat(99_999_999), (value) => {
      const words = [value & 0xffff, value >> 16];
      client.ask(writeRegisters(10, words));
      expect(Number((rig.plc.registers[11] * 0x10000 + rig.plc.registers[10]).toString(16))).toBe(value);
      expect(client.ask(read(10, 2))).toEqual(registers(words));
    }),
    SEEDED,
  );
});
