export const NO_BYTES: Uint8Array = new Uint8Array(0);

export function u8(bytes: Uint8Array, offset: number): number {
  return bytes[offset] ?? 0;
}

/** Modbus is big-endian. */
export function u16(bytes: Uint8Array, offset: number): number {
  return (u8(bytes, offset) << 8) | u8(bytes, offset + 1);
}

export function putU16(bytes: Uint8Array, offset: number, value: number): void {
  bytes[offset] = value >> 8;
  bytes[offset + 1] = value;
}

/** A copy that shares nothing with `bytes`, which `slice` does not promise for a Buffer. */
export function copyOf(bytes: Uint8Array, start = 0, end = bytes.length): Uint8Array {
  const copy = new Uint8Array(end - start);
  for (let i = start; i < end; i++) copy[i - start] = u8(bytes, i);
  return copy;
}

export function hex(value: number, digits: number): string {
  return value.toString(16).toUpperCase().padStart(digits, "0");
}

/** Received bytes that are not yet a whole frame. A chunk is only copied when a frame straddles two. */
export class Inbox {
  bytes = NO_BYTES;
  offset = 0;

  get length(): number {
    return this.bytes.length - this.offset;
  }

  push(chunk: Uint8Array): void {
    this.bytes = this.length === 0 ? chunk : Buffer.concat([this.bytes.subarray(this.offset), chunk]);
    this.offset = 0;
  }

  skip(count: number): void {
    this.offset += count;
    if (this.offset >= this.bytes.length) this.clear();
  }

  clear(): void {
    this.bytes = NO_BYTES;
    this.offset = 0;
  }
}

const OUTBOX_START_BYTES = 512;

/** Bytes to send. Frames gather here so that they leave in one write, and what a full socket refuses stays. */
export class Outbox {
  bytes = new Uint8Array(OUTBOX_START_BYTES);
  length = 0;

  /** Makes room for `count` more bytes, and returns the offset in `bytes` at which to put them. */
  reserve(count: number): number {
    const offset = this.length;
    this.length += count;
    if (this.length > this.bytes.length) {
      const larger = new Uint8Array(this.length * 2);
      larger.set(this.bytes);
      this.bytes = larger;
    }
    return offset;
  }

  /** Returns how many bytes the socket took. */
  writeTo(socket: { write(bytes: Uint8Array, offset: number, length: number): number }): number {
    const written = Math.max(0, socket.write(this.bytes, 0, this.length));
    if (written < this.length) this.bytes.copyWithin(0, written, this.length);
    this.length -= written;
    return written;
  }
}
