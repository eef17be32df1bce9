// PDUs in words and numbers, for people.
import { hex, u8, u16 } from "../base/bytes.ts";
import { EXCEPTION_BIT, Fc, isException, isTableRead, readsBits, TABLES } from "./protocol.ts";
import { isWellFormed, type Read } from "./request.ts";

const FUNCTIONS: Readonly<Record<number, string>> = {
  [Fc.readCoils]: "read coil",
  [Fc.readDiscreteInputs]: "read discrete",
  [Fc.readHoldingRegisters]: "read holding",
  [Fc.readInputRegisters]: "read input",
  [Fc.writeCoil]: "write coil",
  [Fc.writeRegister]: "write holding",
  [Fc.writeCoils]: "write coil",
  [Fc.writeRegisters]: "write holding",
  [Fc.maskWriteRegister]: "mask holding",
  [Fc.readWriteRegisters]: "read and write holding",
};

/** Section 7. */
const EXCEPTIONS: Readonly<Record<number, string>> = {
  1: "illegal function",
  2: "illegal data address",
  3: "illegal data value",
  4: "device failure",
  5: "acknowledge",
  6: "device busy",
  8: "memory parity error",
  10: "gateway path unavailable",
  11: "gateway target failed to respond",
};

/** What a request does and where. A function with no address that we know of has a `count` of 0. */
export interface Target {
  readonly fc: number;
  readonly address: number;
  readonly count: number;
}

/** Of function 23, the range that it writes. */
export function targetOf(pdu: Uint8Array): Target {
  const fc = u8(pdu, 0);
  if (!(fc in FUNCTIONS) || !isWellFormed(pdu)) return { fc, address: 0, count: 0 };
  const at = fc === Fc.readWriteRegisters ? 5 : 1;
  const isSingle = fc === Fc.writeCoil || fc === Fc.writeRegister || fc === Fc.maskWriteRegister;
  return { fc, address: u16(pdu, at), count: isSingle ? 1 : u16(pdu, at + 2) };
}

/** The function that reads the table which `fc` works on. */
export function tableOf(fc: number): number {
  if (isTableRead(fc)) return fc;
  return fc === Fc.writeCoil || fc === Fc.writeCoils ? Fc.readCoils : Fc.readHoldingRegisters;
}

/** As the config names the table that `fc` reads. */
export function tableName(fc: number): string {
  return Object.entries(TABLES).find(([, reader]) => reader === fc)?.[0] ?? "";
}

export function describeRange(address: number, count: number): string {
  return count > 1 ? `${address}-${address + count - 1}` : `${address}`;
}

export function describeTarget({ fc, address, count }: Target): string {
  return count === 0 ? `function ${fc}` : `${FUNCTIONS[fc]} ${describeRange(address, count)}`;
}

/** As in "holding 10-19". */
export function describeRead({ fc, address, quantity }: Read): string {
  return describeTarget({ fc, address, count: quantity }).replace("read ", "");
}

export function describeException(code: number): string {
  return `exception ${hex(code, 2)}${code in EXCEPTIONS ? ` (${EXCEPTIONS[code]})` : ""}`;
}

export function hexOf(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("hex");
}

function wordsFrom(pdu: Uint8Array, offset: number): number[] {
  return Array.from({ length: Math.max(0, pdu.length - offset) >> 1 }, (_, i) => u16(pdu, offset + 2 * i));
}

function bitsFrom(pdu: Uint8Array, offset: number, count: number): number[] {
  const length = Math.min(count, 8 * (pdu.length - offset));
  return Array.from({ length }, (_, i) => (u8(pdu, offset + (i >> 3)) >> (i & 7)) & 1);
}

/** Coils are 0 or 1, and a mask write has its AND and OR masks. Undefined where only the bytes can say. */
export function writtenValues(pdu: Uint8Array): number[] | undefined {
  if (!isWellFormed(pdu)) return undefined;
  switch (pdu[0]) {
    case Fc.writeCoil:
      return [u16(pdu, 3) === 0xff00 ? 1 : u16(pdu, 3)];
    case Fc.writeRegister:
    case Fc.maskWriteRegister:
      return wordsFrom(pdu, 3);
    case Fc.writeCoils:
      return bitsFrom(pdu, 6, u16(pdu, 3));
    case Fc.writeRegisters:
      return wordsFrom(pdu, 6);
    case Fc.readWriteRegisters:
      return wordsFrom(pdu, 10);
    default:
      return undefined;
  }
}

/** The registers or bits in the reply to a read of `count` items. */
export function readValues(reply: Uint8Array, count = Infinity): number[] {
  return readsBits(u8(reply, 0)) ? bitsFrom(reply, 2, count) : wordsFrom(reply, 2);
}

export function describeRequest(pdu: Uint8Array): string {
  const target = targetOf(pdu);
  const data = target.count === 0 ? hexOf(pdu.subarray(1)) : writtenValues(pdu)?.join(" ");
  return describeTarget(target) + (data ? ` = ${data}` : "");
}

/** `asked` is the request, where it is known. */
export function describeReply(reply: Uint8Array, asked: Uint8Array | undefined): string {
  const fc = u8(reply, 0) & ~EXCEPTION_BIT;
  const target = asked ? targetOf(asked) : { fc, address: 0, count: 0 };
  const what = describeTarget(target);
  if (reply.length === 0) return `${what}: no reply`;
  if (isException(reply) && reply.length === 2) return `${what}: ${describeException(u8(reply, 1))}`;
  if (isTableRead(fc) || fc === Fc.readWriteRegisters)
    return `${what}: ${readValues(reply, target.count || Infinity).join(" ")}`;
  const isEcho = target.count > 0 && reply.every((byte, i) => byte === asked?.[i]);
  return `${what}: ${isEcho ? "acknowledged" : hexOf(reply)}`;
}
