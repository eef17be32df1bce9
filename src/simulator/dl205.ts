import { putU16, u8, u16 } from "../base/bytes.ts";
import { encodeBcd, MAX_BCD_PAIR, PAIR_BASE } from "../bcd/codec.ts";
import {
  ADDRESS_SPACE,
  dataBytes,
  Exception,
  exceptionPdu,
  Fc,
  MAX_READ_BITS,
  MAX_READ_REGISTERS,
  readsBits,
} from "../modbus/protocol.ts";
import { isWellFormed } from "../modbus/request.ts";

/** The DL205's own limit, below the protocol's 123. */
export const MAX_WRITE_REGISTERS = 100;
/** Section 6.11 of the protocol specification. */
const MAX_WRITE_BITS = 1968;

/** V2060, V2061 and V2070 in the PLC's octal. */
export const REGISTERS = { setpoint: 1072, speed: 1073, count: 1080 } as const;
export const BLINKING_COIL = 0;

/** The memory and the program of a stand-in DL205. As on the real one, 03 and 04 read the same V-memory. */
export class Dl205 {
  readonly registers = new Uint16Array(ADDRESS_SPACE);
  readonly bits = new Uint8Array(ADDRESS_SPACE);

  constructor() {
    this.registers[REGISTERS.setpoint] = encodeBcd(1234);
  }

  /** The program: a speed that wanders, a 32-bit count that climbs, a coil that blinks. The setpoint is the user's. */
  scan(elapsedMs: number): void {
    const count = Math.floor(elapsedMs / 20 + 9_900) % (MAX_BCD_PAIR + 1);
    this.registers[REGISTERS.speed] = encodeBcd(1200 + Math.round(150 * Math.sin(elapsedMs / 3000)));
    this.registers[REGISTERS.count] = encodeBcd(count % PAIR_BASE);
    this.registers[REGISTERS.count + 1] = encodeBcd(Math.floor(count / PAIR_BASE));
    this.bits[BLINKING_COIL] = Math.floor(elapsedMs / 1000) % 2;
  }

  answer(request: Uint8Array): Uint8Array {
    const result = isWellFormed(request) ? this.execute(request) : Exception.illegalValue;
    return typeof result === "number" ? exceptionPdu(u8(request, 0), result) : result;
  }

  /** The reply, or an exception code. */
  private execute(request: Uint8Array): Uint8Array | number {
    const [fc, address, operand] = [u8(request, 0), u16(request, 1), u16(request, 3)];
    switch (fc) {
      case Fc.readCoils:
      case Fc.readDiscreteInputs:
        return refusal(address, operand, MAX_READ_BITS) ?? this.read(fc, address, operand);
      case Fc.readHoldingRegisters:
      case Fc.readInputRegisters:
        return refusal(address, operand, MAX_READ_REGISTERS) ?? this.read(fc, address, operand);
      case Fc.writeCoil:
        if (operand !== 0 && operand !== 0xff00) return Exception.illegalValue;
        this.bits[address] = Number(operand !== 0);
        return request;
      case Fc.writeRegister:
        this.registers[address] = operand;
        return request;
      case Fc.writeCoils:
        return refusal(address, operand, MAX_WRITE_BITS) ?? this.write(request, address, operand);
      case Fc.writeRegisters:
        return refusal(address, operand, MAX_WRITE_REGISTERS) ?? this.write(request, address, operand);
      default:
        return Exception.illegalFunction;
    }
  }

  private read(fc: number, address: number, quantity: number): Uint8Array {
    const reply = new Uint8Array(2 + dataBytes(fc, quantity));
    reply.set([fc, reply.length - 2]);
    for (let i = 0; i < quantity; i++) {
      if (readsBits(fc)) reply[2 + (i >> 3)] = u8(reply, 2 + (i >> 3)) | (u8(this.bits, address + i) << (i & 7));
      else putU16(reply, 2 + i * 2, this.registers[address + i] ?? 0);
    }
    return reply;
  }

  private write(request: Uint8Array, address: number, quantity: number): Uint8Array {
    for (let i = 0; i < quantity; i++) {
      if (request[0] === Fc.writeCoils) this.bits[address + i] = (u8(request, 6 + (i >> 3)) >> (i & 7)) & 1;
      else this.registers[address + i] = u16(request, 6 + i * 2);
    }
    return request.subarray(0, 5);
  }
}

function refusal(address: number, quantity: number, maxQuantity: number): number | undefined {
  if (quantity < 1 || quantity > maxQuantity) return Exception.illegalValue;
  return address + quantity > ADDRESS_SPACE ? Exception.illegalAddress : undefined;
}
