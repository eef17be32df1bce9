import { u8, u16 } from "../base/bytes.ts";
import { ADDRESS_SPACE, BROADCAST_UNIT, Fc, MEI_DEVICE_ID, readsBits } from "./protocol.ts";

/** A read of one table: functions 01 to 04. */
export interface Read {
  readonly unit: number;
  readonly fc: number;
  readonly address: number;
  readonly quantity: number;
}

/** What a request may change: a half-open range of bits, of registers, or of both where its effect is unknown. */
export interface Write {
  readonly unit: number;
  readonly bits: boolean;
  readonly registers: boolean;
  readonly start: number;
  readonly end: number;
}

/** One number for a read, so that the request path builds no string. */
export function readKey({ unit, fc, address, quantity }: Read): number {
  return ((unit * 8 + fc) * ADDRESS_SPACE + quantity) * ADDRESS_SPACE + address;
}

/** Whether a request's size agrees with its function code. A function that we do not know always does. */
export function isWellFormed(pdu: Uint8Array): boolean {
  switch (pdu[0]) {
    case Fc.readCoils:
    case Fc.readDiscreteInputs:
    case Fc.readHoldingRegisters:
    case Fc.readInputRegisters:
    case Fc.writeCoil:
    case Fc.writeRegister:
      return pdu.length === 5;
    case Fc.readExceptionStatus:
    case Fc.getCommEventCounter:
    case Fc.getCommEventLog:
    case Fc.reportServerId:
      return pdu.length === 1;
    case Fc.diagnostics:
      return pdu.length >= 3;
    case Fc.writeCoils:
      return carries(pdu, 5, (u16(pdu, 3) + 7) >> 3);
    case Fc.writeRegisters:
      return carries(pdu, 5, u16(pdu, 3) * 2);
    case Fc.readFileRecord:
    case Fc.writeFileRecord:
      return carries(pdu, 1, u8(pdu, 1));
    case Fc.maskWriteRegister:
      return pdu.length === 7;
    case Fc.readWriteRegisters:
      return carries(pdu, 9, u16(pdu, 7) * 2);
    case Fc.readFifoQueue:
      return pdu.length === 3;
    case Fc.encapsulated:
      return pdu[1] === MEI_DEVICE_ID ? pdu.length === 4 : pdu.length >= 2;
    default:
      return true;
  }
}

function carries(pdu: Uint8Array, countOffset: number, byteCount: number): boolean {
  return pdu[countOffset] === byteCount && pdu.length === countOffset + 1 + byteCount;
}

/** What a request may change, or undefined for the functions that are known only to read. */
export function writeOf(unit: number, pdu: Uint8Array): Write | undefined {
  switch (pdu[0]) {
    case Fc.readCoils:
    case Fc.readDiscreteInputs:
    case Fc.readHoldingRegisters:
    case Fc.readInputRegisters:
    case Fc.readExceptionStatus:
    case Fc.getCommEventCounter:
    case Fc.getCommEventLog:
    case Fc.reportServerId:
    case Fc.readFileRecord:
    case Fc.readFifoQueue:
      return undefined;
    case Fc.writeCoil:
      return rangeWrite(unit, true, u16(pdu, 1), 1);
    case Fc.writeCoils:
      return rangeWrite(unit, true, u16(pdu, 1), u16(pdu, 3));
    case Fc.writeRegister:
    case Fc.maskWriteRegister:
      return rangeWrite(unit, false, u16(pdu, 1), 1);
    case Fc.writeRegisters:
      return rangeWrite(unit, false, u16(pdu, 1), u16(pdu, 3));
    case Fc.readWriteRegisters:
      return rangeWrite(unit, false, u16(pdu, 5), u16(pdu, 7));
    default:
      if (pdu[0] === Fc.encapsulated && pdu[1] === MEI_DEVICE_ID) return undefined;
      return { unit, bits: true, registers: true, start: 0, end: ADDRESS_SPACE };
  }
}

function rangeWrite(unit: number, bits: boolean, start: number, quantity: number): Write {
  return { unit, bits, registers: !bits, start, end: start + quantity };
}

export function contains(outer: Read, inner: Read): boolean {
  if (outer.unit !== inner.unit || outer.fc !== inner.fc) return false;
  return outer.address <= inner.address && inner.address + inner.quantity <= outer.address + outer.quantity;
}

/** On a serial line, nobody answers one. */
export function isBroadcast(write: Write | undefined): boolean {
  return write?.unit === BROADCAST_UNIT;
}

export function reachesTable(write: Write, unit: number, fc: number): boolean {
  return (write.unit === unit || write.unit === BROADCAST_UNIT) && (readsBits(fc) ? write.bits : write.registers);
}

/** Whether a write may change what a read returns. Input tables count, as many devices mirror them. */
export function overlaps(write: Write, read: Read): boolean {
  return (
    write.start < read.address + read.quantity && read.address < write.end && reachesTable(write, read.unit, read.fc)
  );
}
