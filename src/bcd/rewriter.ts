import { copyOf, putU16, u16 } from "../base/bytes.ts";
import type { Log } from "../base/events.ts";
import { Exception, Fc } from "../modbus/protocol.ts";
import { decodeBcd, encodeBcd, MAX_BCD_PAIR, MAX_BCD_WORD, PAIR_BASE } from "./codec.ts";
import { type Tag, type Tags, tagEnd } from "./tags.ts";

export interface BcdCounters {
  rewrittenSlots: number;
  partialBcdWarnings: number;
  invalidBcdWarnings: number;
}

/** A run of registers, and where its first one lies in a PDU. */
interface Block {
  address: number;
  quantity: number;
  offset: number;
}

function readBlock(request: Uint8Array): Block | undefined {
  const fc = request[0];
  if (fc !== Fc.readHoldingRegisters && fc !== Fc.readInputRegisters && fc !== Fc.readWriteRegisters) return undefined;
  return { address: u16(request, 1), quantity: u16(request, 3), offset: 2 };
}

function writtenBlock(request: Uint8Array): Block | undefined {
  switch (request[0]) {
    case Fc.writeRegister:
      return { address: u16(request, 1), quantity: 1, offset: 3 };
    case Fc.writeRegisters:
      return { address: u16(request, 1), quantity: u16(request, 3), offset: 6 };
    case Fc.readWriteRegisters:
      return { address: u16(request, 5), quantity: u16(request, 7), offset: 10 };
    default:
      return undefined;
  }
}

/** The PDU offsets, half-open, of those registers of a tag that lie inside a block. */
function span(tag: Tag, block: Block): [from: number, to: number] {
  return [
    block.offset + 2 * Math.max(0, tag.address - block.address),
    block.offset + 2 * Math.min(block.quantity, tagEnd(tag) - block.address),
  ];
}

/** Converts the tagged registers of requests and replies. One instance is one set of tags, and never changes. */
export class Rewriter {
  /** The word that each tag last passed raw, until a valid one looks the same. */
  private readonly rawWords = new Map<Tag, number>();

  constructor(
    private readonly tags: Tags,
    private readonly counters: BcdCounters,
    private readonly log: Log,
  ) {}

  /** Whether a range of registers holds any tag. */
  touches(address: number, quantity: number): boolean {
    return this.tags.touching(address, quantity).length > 0;
  }

  /** Whether a range of registers holds only one half of a `uint32`. */
  cutsInteger(address: number, quantity: number): boolean {
    const isCut = (tag: Tag): boolean => tag.address < address || tagEnd(tag) > address + quantity;
    return this.tags.touching(address, quantity).some((tag) => tag.format === "uint32" && isCut(tag));
  }

  /** Whether a word that a client got for a tag was no valid BCD. */
  wasRaw(tag: Tag, word: number): boolean {
    return this.rawWords.get(tag) === word;
  }

  /** Whether the reply to a request holds any tag. */
  decodes(request: Uint8Array): boolean {
    const block = readBlock(request);
    return block !== undefined && this.touches(block.address, block.quantity);
  }

  /** The PDU for the PLC (the same object if nothing changes), or the exception code that refuses all of it. */
  encode(request: Uint8Array): Uint8Array | number {
    if (this.tags.isEmpty) return request;
    if (request[0] === Fc.maskWriteRegister) {
      const [tag] = this.tags.touching(u16(request, 1), 1);
      return tag ? this.refuse(tag, Exception.illegalAddress, "a mask write cannot be converted") : request;
    }
    const written = writtenBlock(request);
    const halved = this.halvedInteger(readBlock(request)) ?? this.halvedInteger(written);
    if (halved) return this.refuse(halved, Exception.illegalAddress, "one half of a uint32 has no meaning alone");
    return written ? this.encodeBlock(request, written) : request;
  }

  /** The PLC's proper reply to a request as the client sent it, converted. The same object if nothing changes. */
  decode(request: Uint8Array, raw: Uint8Array): Uint8Array {
    if (this.tags.isEmpty) return raw;
    if (request[0] === Fc.writeRegister && this.touches(u16(request, 1), 1)) return request;
    const block = readBlock(request);
    const tags = block ? this.tags.touching(block.address, block.quantity) : [];
    if (!block || tags.length === 0) return raw;
    const reply = copyOf(raw);
    for (const tag of tags) {
      const [from, to] = span(tag, block);
      if (tag.format === "uint32") this.decodeInteger(tag, reply, from);
      else for (let at = from; at < to; at += 2) this.decodeWord(tag, reply, at);
    }
    return reply;
  }

  /** An acknowledgement that differs from its write, as when the PLC has clamped the value. */
  decodeEcho(raw: Uint8Array): Uint8Array {
    const [tag] = raw[0] === Fc.writeRegister && raw.length === 5 ? this.tags.touching(u16(raw, 1), 1) : [];
    if (!tag) return raw;
    const echo = copyOf(raw);
    this.decodeWord(tag, echo, 3);
    return echo;
  }

  /** Warns of each tag that the block cuts in two, and returns the first that cannot be cut. */
  private halvedInteger(block: Block | undefined): Tag | undefined {
    if (!block) return undefined;
    for (const tag of this.tags.touching(block.address, block.quantity)) {
      if (tag.address >= block.address && tagEnd(tag) <= block.address + block.quantity) continue;
      if (tag.format === "uint32") return tag;
      this.counters.partialBcdWarnings++;
      this.log.emit("rewrite.partial_bcd", `a request covers only one word of the 32-bit tag at ${tag.address}`, {
        address: tag.address,
      });
    }
    return undefined;
  }

  private encodeBlock(request: Uint8Array, block: Block): Uint8Array | number {
    const tags = this.tags.touching(block.address, block.quantity);
    if (tags.length === 0) return request;
    const encoded = copyOf(request);
    let slots = 0;
    for (const tag of tags) {
      const [from, to] = span(tag, block);
      if (tag.format === "uint32") {
        const value = u16(request, from + 2) * 0x10000 + u16(request, from);
        if (value > MAX_BCD_PAIR) return this.refuse(tag, Exception.illegalValue, "the value is above 99,999,999");
        putU16(encoded, from, value % PAIR_BASE);
        putU16(encoded, from + 2, Math.floor(value / PAIR_BASE));
      }
      for (let at = from; at < to; at += 2, slots++) {
        const value = u16(encoded, at);
        if (value > MAX_BCD_WORD) return this.refuse(tag, Exception.illegalValue, "a word is above 9999");
        putU16(encoded, at, encodeBcd(value));
      }
    }
    this.counters.rewrittenSlots += slots;
    return encoded;
  }

  private decodeWord(tag: Tag, reply: Uint8Array, at: number): void {
    const value = decodeBcd(u16(reply, at));
    if (value === undefined) {
      this.passRaw(tag, u16(reply, at));
      return;
    }
    if (this.rawWords.size > 0 && this.wasRaw(tag, value)) this.rawWords.delete(tag);
    putU16(reply, at, value);
    this.counters.rewrittenSlots++;
  }

  private decodeInteger(tag: Tag, reply: Uint8Array, at: number): void {
    const low = decodeBcd(u16(reply, at));
    const high = decodeBcd(u16(reply, at + 2));
    if (low === undefined || high === undefined) {
      this.passRaw(tag, u16(reply, low === undefined ? at : at + 2));
      return;
    }
    const value = high * PAIR_BASE + low;
    if (this.wasRaw(tag, value & 0xffff) || this.wasRaw(tag, value >> 16)) this.rawWords.delete(tag);
    putU16(reply, at, value & 0xffff);
    putU16(reply, at + 2, value >> 16);
    this.counters.rewrittenSlots += 2;
  }

  private passRaw(tag: Tag, word: number): void {
    const { address } = tag;
    this.rawWords.set(tag, word);
    this.counters.invalidBcdWarnings++;
    this.log.emit("rewrite.invalid_bcd", `the tag at ${address} holds no valid BCD, and is passed raw`, { address });
  }

  private refuse({ address }: Tag, code: number, reason: string): number {
    this.log.emit("rewrite.refused", `refused a request on the tag at ${address}: ${reason}`, { address, code });
    return code;
  }
}
