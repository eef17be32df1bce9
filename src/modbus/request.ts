import { u8, u16 } from "../base/bytes.ts";
import {
  ADDRESS_SPACE,
  BROADCAST_UNIT,
  Fc,
  isAnyUnit,
  isTableRead,
  MAX_PDU_BYTES,
  MEI_DEVICE_ID,
  readPdu,
  readsBits,
  TABLES,
} from "./protocol.ts";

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

/** How much of a device a write is taken to change. */
export type WriteScope = "overlap" | "unit" | "device";

/** A request as the device gets it. `address` and `quantity` are its first two words, whatever they mean. */
export class ParsedRequest implements Read {
  readonly fc: number;
  readonly address: number;
  readonly quantity: number;
  readonly isTableRead: boolean;
  /** What it may change. Only a request without one may be sent twice. */
  readonly write: Write | undefined;

  constructor(
    readonly unit: number,
    public pdu: Uint8Array,
    scope: WriteScope = "overlap",
  ) {
    this.fc = u8(pdu, 0);
    this.address = u16(pdu, 1);
    this.quantity = u16(pdu, 3);
    this.isTableRead = isTableRead(this.fc) && pdu.length === 5;
    const write = this.isTableRead ? undefined : writeOf(unit, pdu);
    this.write = write && widen(write, scope);
  }
}

export function readRequest({ unit, fc, address, quantity }: Read): ParsedRequest {
  return new ParsedRequest(unit, readPdu(fc, address, quantity));
}

export function isSameRequest(a: ParsedRequest, b: ParsedRequest): boolean {
  return a.unit === b.unit && Buffer.compare(a.pdu, b.pdu) === 0;
}

/** One number for a read, so that the request path builds no string. */
export function readKey({ unit, fc, address, quantity }: Read): number {
  return ((unit * 256 + fc) * ADDRESS_SPACE + quantity) * ADDRESS_SPACE + address;
}

/**
 * A request's size going by its function code, or undefined if that does not tell. A count that has not come yet reads
 * as 0, so this is a lower bound until the PDU is whole.
 */
export function statedRequestSize(pdu: Uint8Array): number | undefined {
  switch (pdu[0]) {
    case Fc.readCoils:
    case Fc.readDiscreteInputs:
    case Fc.readHoldingRegisters:
    case Fc.readInputRegisters:
    case Fc.writeCoil:
    case Fc.writeRegister:
      return 5;
    case Fc.readExceptionStatus:
    case Fc.getCommEventCounter:
    case Fc.getCommEventLog:
    case Fc.reportServerId:
      return 1;
    case Fc.diagnostics:
      return pdu.length < 3 ? 3 : undefined;
    case Fc.writeCoils:
    case Fc.writeRegisters:
      return 6 + u8(pdu, 5);
    case Fc.readFileRecord:
    case Fc.writeFileRecord:
      return 2 + u8(pdu, 1);
    case Fc.maskWriteRegister:
      return 7;
    case Fc.readWriteRegisters:
      return 10 + u8(pdu, 9);
    case Fc.readFifoQueue:
      return 3;
    case Fc.encapsulated:
      if (pdu.length < 2) return 2;
      return pdu[1] === MEI_DEVICE_ID ? 4 : undefined;
    default:
      return undefined;
  }
}

/** Whether a request's size agrees with its function code and byte count. A function that we do not know always does. */
export function isWellFormed(pdu: Uint8Array): boolean {
  return (statedRequestSize(pdu) ?? pdu.length) === pdu.length;
}

/** Whether a write's quantity is what its byte count holds. Some devices have wider registers, and then it is not. */
export function hasAgreeingQuantity(pdu: Uint8Array): boolean {
  if (pdu[0] === Fc.writeRegisters) return pdu[5] === u16(pdu, 3) * 2;
  return pdu[0] !== Fc.readWriteRegisters || pdu[9] === u16(pdu, 7) * 2;
}

const READING_FUNCTIONS: readonly unknown[] = [
  ...Object.values(TABLES),
  Fc.readExceptionStatus,
  Fc.getCommEventCounter,
  Fc.getCommEventLog,
  Fc.reportServerId,
  Fc.readFileRecord,
  Fc.readFifoQueue,
];

export function onlyReads(pdu: Uint8Array): boolean {
  return READING_FUNCTIONS.includes(pdu[0]) || (pdu[0] === Fc.encapsulated && pdu[1] === MEI_DEVICE_ID);
}

/** What a request may change, or undefined if it is known only to read. */
export function writeOf(unit: number, pdu: Uint8Array): Write | undefined {
  // A device that cuts frames by function code would run any surplus bytes as a request of their own.
  if (!isWellFormed(pdu)) return wholeUnit(unit);
  // Where the quantity and the data disagree, a device may go by either.
  const registersFrom = (offset: number): number => (pdu.length - offset + 1) >> 1;
  switch (pdu[0]) {
    case Fc.writeCoil:
      return rangeWrite(unit, true, u16(pdu, 1), 1);
    case Fc.writeCoils: {
      const [quantity, dataBytes] = [u16(pdu, 3), pdu.length - 6];
      return rangeWrite(unit, true, u16(pdu, 1), dataBytes > (quantity + 7) >> 3 ? dataBytes * 8 : quantity);
    }
    case Fc.writeRegister:
    case Fc.maskWriteRegister:
      return rangeWrite(unit, false, u16(pdu, 1), 1);
    case Fc.writeRegisters:
      return rangeWrite(unit, false, u16(pdu, 1), Math.max(u16(pdu, 3), registersFrom(6)));
    case Fc.readWriteRegisters:
      return rangeWrite(unit, false, u16(pdu, 5), Math.max(u16(pdu, 7), registersFrom(10)));
    default:
      return onlyReads(pdu) && pdu.length <= MAX_PDU_BYTES ? undefined : wholeUnit(unit);
  }
}

function rangeWrite(unit: number, bits: boolean, start: number, quantity: number): Write {
  return { unit, bits, registers: !bits, start, end: start + quantity };
}

function wholeUnit(unit: number): Write {
  return { unit, bits: true, registers: true, start: 0, end: ADDRESS_SPACE };
}

export const WHOLE_DEVICE: Write = wholeUnit(BROADCAST_UNIT);

export function widen(write: Write, scope: WriteScope): Write {
  if (scope === "overlap") return write;
  return scope === "unit" ? wholeUnit(write.unit) : WHOLE_DEVICE;
}

export function contains(outer: Read, inner: Read): boolean {
  if (outer.unit !== inner.unit || outer.fc !== inner.fc) return false;
  return outer.address <= inner.address && inner.address + inner.quantity <= outer.address + outer.quantity;
}

/** Whether two reads have any address in common. */
export function meet(a: Read, b: Read): boolean {
  return a.unit === b.unit && a.fc === b.fc && a.address < b.address + b.quantity && b.address < a.address + a.quantity;
}

const BROADCAST_FUNCTIONS: readonly number[] = [
  Fc.writeCoil,
  Fc.writeRegister,
  Fc.writeCoils,
  Fc.writeRegisters,
  Fc.writeFileRecord,
  Fc.maskWriteRegister,
];

/** Whether a serial line would take it for a broadcast: to unit 0, with nothing to return but an echo. */
export function isBroadcastWrite({ unit, pdu }: Pick<ParsedRequest, "unit" | "pdu">): boolean {
  return unit === BROADCAST_UNIT && BROADCAST_FUNCTIONS.includes(u8(pdu, 0));
}

export function unitsMatch(a: number, b: number): boolean {
  return a === b || isAnyUnit(a) || isAnyUnit(b);
}

export function reachesTable(write: Write, unit: number, fc: number): boolean {
  return unitsMatch(write.unit, unit) && (readsBits(fc) ? write.bits : write.registers);
}

/** Whether a write may change what a read returns. Input tables count, as many devices mirror them. */
export function overlaps(write: Write, read: Read): boolean {
  return (
    write.start < read.address + read.quantity && read.address < write.end && reachesTable(write, read.unit, read.fc)
  );
}
