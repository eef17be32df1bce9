import { copyOf, u8, u16 } from "../base/bytes.ts";
import { dataBytes, EXCEPTION_BIT, Exception, Fc, isException, readsBits } from "./protocol.ts";

/** The reply without its padding, or undefined if its function or size shows that it answers something else. */
export function fitReply(request: Uint8Array, reply: Uint8Array): Uint8Array | undefined {
  const size = replySize(request, reply);
  if (size > reply.length) return undefined;
  return size === reply.length ? reply : copyOf(reply, 0, size);
}

function replySize(request: Uint8Array, reply: Uint8Array): number {
  const fc = u8(request, 0);
  if (reply[0] !== fc) return reply[0] === (fc | EXCEPTION_BIT) ? 2 : Infinity;
  switch (fc) {
    case Fc.readCoils:
    case Fc.readDiscreteInputs:
    case Fc.readHoldingRegisters:
    case Fc.readInputRegisters:
    case Fc.readWriteRegisters: {
      const byteCount = dataBytes(fc, u16(request, 3));
      return reply[1] === byteCount ? 2 + byteCount : Infinity;
    }
    default:
      return fixedReplySize(fc) ?? reply.length;
  }
}

/** The size of a successful reply, for the functions that have only one. */
export function fixedReplySize(fc: number): number | undefined {
  switch (fc) {
    case Fc.readExceptionStatus:
      return 2;
    case Fc.writeCoil:
    case Fc.writeRegister:
    case Fc.getCommEventCounter:
    case Fc.writeCoils:
    case Fc.writeRegisters:
      return 5;
    case Fc.maskWriteRegister:
      return 7;
    default:
      return undefined;
  }
}

/** False if the reply acknowledges some other write: the one clue left when ids say nothing. */
export function echoes(request: Uint8Array, reply: Uint8Array): boolean {
  switch (reply[0]) {
    case Fc.writeCoil:
    case Fc.writeRegister:
    case Fc.writeCoils:
    case Fc.writeRegisters:
    case Fc.maskWriteRegister:
      return u16(request, 1) === u16(reply, 1) && u16(request, 3) === u16(reply, 3);
    default:
      return true;
  }
}

/** On TCP, 0 and 255 mean "this device", which may answer under its own id. */
export function unitsMatch(asked: number, answered: number): boolean {
  return asked === answered || asked === 0 || asked === 255 || answered === 0 || answered === 255;
}

const REFUSALS: readonly number[] = [
  Exception.illegalFunction,
  Exception.illegalAddress,
  Exception.illegalValue,
  Exception.busy,
  Exception.gatewayPathUnavailable,
];

/** Whether the reply says that the request was not carried out. Any other exception leaves that unknown. */
export function isRefusal(reply: Uint8Array): boolean {
  return isException(reply) && REFUSALS.includes(u8(reply, 1));
}

/** The reply that a read of `quantity` items, starting `skip` items into this one, would have had. */
export function sliceReply(reply: Uint8Array, skip: number, quantity: number): Uint8Array {
  const fc = u8(reply, 0);
  const slice = new Uint8Array(2 + dataBytes(fc, quantity));
  slice[0] = fc;
  slice[1] = slice.length - 2;
  if (readsBits(fc)) {
    for (let i = 0; i < quantity; i++) {
      const bit = (u8(reply, 2 + ((skip + i) >> 3)) >> ((skip + i) & 7)) & 1;
      slice[2 + (i >> 3)] = u8(slice, 2 + (i >> 3)) | (bit << (i & 7));
    }
  } else {
    for (let i = 2; i < slice.length; i++) slice[i] = u8(reply, skip * 2 + i);
  }
  return slice;
}
