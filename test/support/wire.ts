// Modbus bytes for tests, written apart from src so that a fault there cannot hide behind the same fault here.

/** "01 03 00 2A" as bytes. Anything after a # on a line is a label. */
export const hex = (text) => [...Buffer.from(text.replace(/#.*/g, "").replace(/\s/g, ""), "hex")];

export const word = (value) => [(value >> 8) & 0xff, value & 0xff];
export const adu = (tx, unit, pdu) => [...word(tx), 0, 0, ...word(pdu.length + 1), unit, ...pdu];

export const read = (address, quantity = 1, fc = 3) => [fc, ...word(address), ...word(quantity)];
export const writeCoil = (address, on) => [5, ...word(address), on ? 0xff : 0, 0];
export const writeRegister = (address, value) => [6, ...word(address), ...word(value)];
export const writeRegisters = (address, values) => [
  ...read(address, values.length, 16),
  values.length * 2,
  ...values.flatMap(word),
];
export const maskWrite = (address, and, or) => [22, ...word(address), ...word(and), ...word(or)];
export const readWrite = (readAddress, quantity, address, values) => [
  ...read(readAddress, quantity, 23),
  ...writeRegisters(address, values).slice(1),
];

/** The reply PDU that carries these register values. */
export const registers = (values, fc = 3) => [fc, values.length * 2, ...values.flatMap(word)];
export const exception = (fc, code) => [fc | 0x80, code];

/** Feed it chunks, and it returns the whole frames so far as `{ tx, unit, pdu }`. */
export function frameReader() {
  let held = Buffer.alloc(0);
  return (chunk) => {
    held = Buffer.concat([held, chunk]);
    const frames = [];
    while (held.length >= 6 && held.length >= 6 + held.readUInt16BE(4)) {
      const size = 6 + held.readUInt16BE(4);
      frames.push({ tx: held.readUInt16BE(0), unit: held[6], pdu: [...held.subarray(7, size)] });
      held = held.subarray(size);
    }
    return frames;
  };
}

/** A PLC's memory, shared by all units and mirrored in the input tables. It echoes functions that it does not know. */
export class Memory {
  registers = new Uint16Array(65536);
  bits = new Uint8Array(65536);

  answer(pdu) {
    const at = (offset) => pdu[offset] * 256 + pdu[offset + 1];
    const [fc, address, count] = [pdu[0], at(1), at(3)];
    const store = (start, quantity, offset) => {
      for (let i = 0; i < quantity; i++) this.registers[start + i] = at(offset + i * 2);
    };
    if (fc <= 4 && (count < 1 || count > (fc <= 2 ? 2000 : 125))) return exception(fc, 3);
    if (fc <= 2) {
      const packed = new Array(Math.ceil(count / 8)).fill(0);
      for (let i = 0; i < count; i++) packed[i >> 3] |= this.bits[address + i] << (i % 8);
      return [fc, packed.length, ...packed];
    }
    if (fc === 5) this.bits[address] = count ? 1 : 0;
    if (fc === 6) store(address, 1, 3);
    if (fc === 15) for (let i = 0; i < count; i++) this.bits[address + i] = (pdu[6 + (i >> 3)] >> (i % 8)) & 1;
    if (fc === 16) store(address, count, 6);
    if (fc === 22) this.registers[address] = (this.registers[address] & at(3)) | (at(5) & ~at(3));
    if (fc === 23) store(at(5), at(7), 10);
    if (fc <= 4 || fc === 23) return registers([...this.registers.subarray(address, address + count)], fc);
    return fc === 15 || fc === 16 ? pdu.slice(0, 5) : pdu;
  }
}

export function withCrc(bytes) {
  let crc = 0xffff;
  for (const byte of bytes)
    for (let bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ ((crc ^ (byte >> bit)) & 1 ? 0xa001 : 0);
  return [...bytes, crc & 0xff, crc >> 8];
}

export function rtuFrame(unit, pdu) {
  return withCrc([unit, ...pdu]);
}

export function asciiFrame(unit, pdu) {
  const lrc = (256 - (pdu.reduce((sum, byte) => sum + byte, unit) % 256)) % 256;
  return [
    ...Buffer.from(
      `:${Buffer.from([unit, ...pdu, lrc])
        .toString("hex")
        .toUpperCase()}\r\n`,
    ),
  ];
}

export const SERIAL_FRAMES = { rtu: rtuFrame, ascii: asciiFrame };

/** `{ unit, pdu }`, if the bytes are exactly one frame. */
export function readSerialFrame(protocol, bytes) {
  const body = protocol === "rtu" ? bytes.slice(0, -2) : hex(Buffer.from(bytes.slice(1, -4)).toString("latin1"));
  const [unit, ...pdu] = body;
  return pdu.length > 0 && Bun.deepEquals(SERIAL_FRAMES[protocol](unit, pdu), [...bytes]) ? { unit, pdu } : undefined;
}
