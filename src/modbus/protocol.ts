// Section numbers are those of the MODBUS Application Protocol Specification V1.1b3.
import { putU16, u8 } from "../base/bytes.ts";

export const MODBUS_PORT = 502;

/** Section 4.1. */
export const MAX_PDU_BYTES = 253;
/** For the functions that the specification leaves to vendors: a Modbus TCP frame of 2,048 bytes. */
export const MAX_VENDOR_PDU_BYTES = 2041;
/** Sections 6.3 and 6.4. */
export const MAX_READ_REGISTERS = 125;
/** Sections 6.1 and 6.2. */
export const MAX_READ_BITS = 2000;
/** Section 4.4: each table has 65,536 items. */
export const ADDRESS_SPACE = 0x10000;
export const BROADCAST_UNIT = 0;
export const UNIT_COUNT = 256;

/** Section 5.1. */
export const Fc = {
  readCoils: 1,
  readDiscreteInputs: 2,
  readHoldingRegisters: 3,
  readInputRegisters: 4,
  writeCoil: 5,
  writeRegister: 6,
  readExceptionStatus: 7,
  diagnostics: 8,
  getCommEventCounter: 11,
  getCommEventLog: 12,
  writeCoils: 15,
  writeRegisters: 16,
  reportServerId: 17,
  readFileRecord: 20,
  writeFileRecord: 21,
  maskWriteRegister: 22,
  readWriteRegisters: 23,
  readFifoQueue: 24,
  encapsulated: 43,
} as const;

/** Section 6.21: the kind of function 43 that reads a device's identification. */
export const MEI_DEVICE_ID = 14;

/** Each table, by the function that reads it. */
export const TABLES = {
  coil: Fc.readCoils,
  discrete: Fc.readDiscreteInputs,
  holding: Fc.readHoldingRegisters,
  input: Fc.readInputRegisters,
} as const;

/** Section 7. */
export const Exception = {
  illegalFunction: 0x01,
  illegalAddress: 0x02,
  illegalValue: 0x03,
  deviceFailure: 0x04,
  acknowledge: 0x05,
  busy: 0x06,
  gatewayPathUnavailable: 0x0a,
  gatewayTargetFailed: 0x0b,
} as const;

export const EXCEPTION_BIT = 0x80;

const PUBLIC_FUNCTIONS: readonly number[] = Object.values(Fc);

export function maxPduBytes(fc: number): number {
  return PUBLIC_FUNCTIONS.includes(fc) ? MAX_PDU_BYTES : MAX_VENDOR_PDU_BYTES;
}

/** On TCP, units 0 and 255 mean "this device", whichever id it goes by. */
export function isAnyUnit(unit: number): boolean {
  return unit === 0 || unit === 255;
}

export function isTableRead(fc: number): boolean {
  return fc >= Fc.readCoils && fc <= Fc.readInputRegisters;
}

export function readsBits(fc: number): boolean {
  return fc === Fc.readCoils || fc === Fc.readDiscreteInputs;
}

/** The byte count in the reply to a read of `quantity` items. */
export function dataBytes(fc: number, quantity: number): number {
  return readsBits(fc) ? (quantity + 7) >> 3 : quantity * 2;
}

export function readPdu(fc: number, address: number, quantity: number): Uint8Array {
  const pdu = new Uint8Array(5);
  pdu[0] = fc;
  putU16(pdu, 1, address);
  putU16(pdu, 3, quantity);
  return pdu;
}

export function exceptionPdu(fc: number, code: number): Uint8Array {
  return Uint8Array.of(fc | EXCEPTION_BIT, code);
}

export function isException(reply: Uint8Array): boolean {
  return u8(reply, 0) >= EXCEPTION_BIT;
}

/** Manuals number input registers from 30001 and holding registers from 40001, where the protocol counts from 0. */
export function looksLikeRegisterNumber(address: number): boolean {
  return address > 30_000 && address < 50_000 && address !== 40_000;
}

export function addressOfRegisterNumber(number: number): number {
  return (number % 10_000) - 1;
}
