import { copyOf, Inbox, u8, u16 } from "../base/bytes.ts";
import { characterMs, frameGapMs, type SerialSettings, sureSilenceMs } from "../base/serial.ts";
import { ascii, asciiFrameSize } from "../modbus/ascii.ts";
import type { Frame } from "../modbus/framing.ts";
import { dataBytes, Fc, MAX_PDU_BYTES, MAX_VENDOR_PDU_BYTES, maxPduBytes } from "../modbus/protocol.ts";
import { acknowledgement, fitReply, hasFunctionOf, returnsData, statedReplySize } from "../modbus/reply.ts";
import { type ParsedRequest, statedRequestSize } from "../modbus/request.ts";
import { cutAfterSilence, rtuFrameSize, waitForLastZeroMs } from "../modbus/rtu.ts";
import { cutRequest } from "../modbus/rtu-requests.ts";
import type { Awaited, Finding, Outstanding } from "./awaited.ts";
import { GARBLED, PART_OF_FRAME, SECOND_MASTER } from "./findings.ts";
import type { Receiving } from "./receiver.ts";
import type { ReplyMatcher } from "./reply-matcher.ts";

/** Fewer bytes than the shortest frame are noise, such as a driver makes when it turns the line round. */
const SHORTEST_FRAME_BYTES = 4;
/** How many bytes of noise may stand before an RTU reply that is found without waiting for silence. */
const MAX_LEADING_NOISE = 8;
/** MODBUS over Serial Line V1.02, section 2.5.2.1, lets an ASCII frame pause for a second. This is added for that. */
const ASCII_PAUSE_MS = 900;

export interface PortEvents {
  garbled(port: SerialSettings): void;
  wrongEcho(hasEcho: boolean): void;
  secondMaster(unit: number): void;
}

/**
 * Cuts the bytes of a serial port into frames, and knows when its line is in use. No new connection can bring a port
 * back into step, so what is not a frame is kept until the line falls silent, and then dropped.
 */
export class PortReceiver implements Receiving {
  private readonly inbox = new Inbox();
  private readonly characterMs: number;
  private firstDataAt = 0;
  private lastDataAt: number;
  /** Between the pieces in which the inbox was filled. */
  private longestPauseMs = 0;
  private requestEndsAt = 0;
  /** The latest request's frame, until its echo has come. */
  private sent: Buffer | undefined;
  private bytesSinceSent = 0;
  /** Whether it could also be its own reply, as a write of one register is. */
  private isOwnReply = false;

  constructor(
    readonly matcher: ReplyMatcher,
    private readonly inFlight: Outstanding,
    private readonly diagnosis: PortEvents,
    readonly port: SerialSettings,
    /** Someone may be talking when the port opens. */
    openedAt: number,
    /** As last seen. It overrides a setting of false, since an echo would pass for a write's acknowledgement. */
    public hasEcho: boolean,
  ) {
    this.characterMs = characterMs(port);
    this.lastDataAt = openedAt;
  }

  get isEmpty(): boolean {
    return this.inbox.length === 0;
  }

  get hasPartOfFrame(): boolean {
    return this.inFlight.exchanges.length > 0 && this.inbox.length >= SHORTEST_FRAME_BYTES;
  }

  get busyUntil(): number {
    const gapEndsAt = this.lastDataAt + frameGapMs(this.port);
    return this.inbox.length >= SHORTEST_FRAME_BYTES ? Math.max(gapEndsAt, this.silenceEndsAt) : gapEndsAt;
  }

  get silenceEndsAt(): number {
    if (this.inbox.length === 0) return 0;
    const asked =
      this.awaitsEcho || this.matcher.framing === ascii ? undefined : this.inFlight.exchanges[0]?.request.pdu;
    const ifWholeMs = asked
      ? frameGapMs(this.port) + waitForLastZeroMs(this.inbox, asked, this.longestPauseMs)
      : Infinity;
    if (ifWholeMs < sureSilenceMs(this.port)) return this.lastDataAt + ifWholeMs;
    const isPaused = this.matcher.framing === ascii && ascii.cut(this.peek(0)) === "incomplete";
    const silenceMs = (isPaused ? ASCII_PAUSE_MS : 0) + sureSilenceMs(this.port);
    if (this.inFlight.exchanges.length > 0) return Math.max(this.lastDataAt, this.requestEndsAt) + silenceMs;
    // Noise that keeps coming must not keep the line for ever.
    return Math.min(this.lastDataAt, this.firstDataAt + this.frameSize(MAX_PDU_BYTES) * this.characterMs) + silenceMs;
  }

  onSent(exchange: Awaited, bytes: Uint8Array, length: number, now: number): void {
    const { request, isBroadcast } = exchange;
    this.inbox.clear();
    this.sent = Buffer.from(copyOf(bytes, 0, length));
    this.bytesSinceSent = 0;
    this.isOwnReply = fitReply(request.pdu, request.pdu)?.length === request.pdu.length;
    this.requestEndsAt = now + length * this.characterMs;
    const replySize = isBroadcast ? 0 : this.frameSize(longestReply(request));
    exchange.wireMs = (length + replySize) * this.characterMs + frameGapMs(this.port);
  }

  push(chunk: Uint8Array, now: number): void {
    if (this.inbox.length === 0) this.firstDataAt = now;
    // So long after our request, the same bytes are another master's.
    if (this.inFlight.exchanges.length === 0 && now > this.requestEndsAt + sureSilenceMs(this.port))
      this.sent = undefined;
    this.longestPauseMs = this.inbox.length > 0 ? Math.max(this.longestPauseMs, now - this.lastDataAt) : 0;
    this.lastDataAt = now;
    this.bytesSinceSent += chunk.length;
    this.inbox.push(chunk);
  }

  next(): Frame | Finding | undefined {
    const { inbox } = this;
    this.dropEcho();
    for (let unit = this.cutForeignRequest(); unit !== undefined; unit = this.cutForeignRequest()) {
      this.diagnosis.secondMaster(unit);
      // The reply that follows may be to either request.
      const [exchange] = this.inFlight.exchanges;
      if (unit !== exchange?.request.unit) continue;
      exchange.hear(SECOND_MASTER);
      return SECOND_MASTER;
    }
    if (inbox.length === 0) return undefined;
    const frame = this.awaitsEcho ? undefined : (this.cutAt(0) ?? this.cutBehindNoise());
    if (frame) return this.onFrame(frame);
    return inbox.length > 2 * this.frameSize(MAX_VENDOR_PDU_BYTES) ? this.dropGarbled() : undefined;
  }

  afterSilence(asOf: number): Frame | Finding | undefined {
    if (this.inbox.length === 0 || asOf < this.silenceEndsAt) return undefined;
    const asked = this.inFlight.exchanges[0]?.request.pdu;
    const maySearch = asked && this.matcher.framing !== ascii && !this.awaitsEcho;
    const frame = maySearch ? cutAfterSilence(this.inbox, asked) : "broken";
    return typeof frame === "string" ? this.dropGarbled() : this.onFrame(frame);
  }

  explainPartOfFrame(): Finding {
    return PART_OF_FRAME;
  }

  /** Where the echo and the reply look alike, nothing is believed until the echo has come. */
  private get awaitsEcho(): boolean {
    return this.sent !== undefined && this.isOwnReply && (this.port.echo || this.hasEcho);
  }

  private dropEcho(): void {
    const { inbox, sent } = this;
    if (!sent || (this.isOwnReply && !this.awaitsEcho)) return;
    const start = Buffer.from(inbox.bytes.buffer, inbox.bytes.byteOffset + inbox.offset, inbox.length).indexOf(sent);
    if (start < 0) return;
    inbox.skip(start + sent.length);
    this.sent = undefined;
    if (!this.isOwnReply) this.noteEcho(true);
  }

  /** Takes out a request that is not ours and can be no reply, and returns its unit. */
  private cutForeignRequest(): number | undefined {
    const rest = this.peek(0);
    const frame = this.matcher.framing === ascii ? ascii.cut(rest) : cutRequest(rest);
    if (typeof frame === "string" || statedRequestSize(frame.pdu) !== frame.pdu.length) return undefined;
    const { unit, pdu } = frame;
    const asked = this.inFlight.exchanges[0]?.request;
    // A reply has the CRC of a request in that place once in 65,536 times, or in 256 if it is one byte shorter.
    const mayBeAwaited = unit === asked?.unit && pdu[0] === asked.fc && statesSizeOf(asked, pdu);
    if (mayBeAwaited || pdu.length === statedReplySize(pdu)) return undefined;
    this.inbox.skip(this.inbox.length - rest.length);
    return unit;
  }

  private noteEcho(hasEcho: boolean): void {
    this.hasEcho = hasEcho;
    if (hasEcho !== this.port.echo) this.diagnosis.wrongEcho(hasEcho);
  }

  private onFrame(frame: Frame): Frame {
    const asked = this.inFlight.exchanges[0]?.request;
    if (!this.sent || asked?.unit !== frame.unit || !hasFunctionOf(asked.pdu, frame.pdu)) return frame;
    const isAllThatCame = this.bytesSinceSent === this.frameSize(frame.pdu.length);
    if (isAllThatCame) this.noteEcho(false);
    return frame;
  }

  private peek(skip: number): Inbox {
    const rest = new Inbox();
    rest.push(this.inbox.bytes.subarray(this.inbox.offset + skip));
    return rest;
  }

  private cutAt(skip: number): Frame | undefined {
    const rest = this.peek(skip);
    const { length } = rest;
    // The start of an echo has a CRC that agrees once in 256 times, when the whole one's last byte is 0.
    if (!this.isOwnReply && this.sent?.subarray(0, length).equals(rest.bytes)) return undefined;
    const frame = this.matcher.framing.cut(rest, this.inFlight.exchanges[0]?.request.pdu, true);
    if (typeof frame === "string") return undefined;
    this.inbox.skip(skip + length - rest.length);
    return frame;
  }

  /** Only the first place where the reply could start is tried, so that its own data is never searched for frames. */
  private cutBehindNoise(): Frame | undefined {
    const start = this.startOfReply();
    return start ? this.cutAt(start) : undefined;
  }

  private startOfReply(): number | undefined {
    const asked = this.inFlight.exchanges[0]?.request;
    const { bytes, offset, length } = this.inbox;
    for (let skip = 0; asked && skip <= Math.min(MAX_LEADING_NOISE, length - 2); skip++) {
      const at = offset + skip;
      if (u8(bytes, at) === asked.unit && hasFunctionOf(asked.pdu, bytes.subarray(at + 1))) return skip;
    }
    return undefined;
  }

  /** Returns a finding if it was the open request's reply, to judge by its start or its size, so that no other is due. */
  private dropGarbled(): Finding | undefined {
    const { inbox } = this;
    const [exchange] = this.inFlight.exchanges;
    const size = inbox.bytes.subarray(inbox.offset).some((byte) => byte !== 0) ? inbox.length : 0;
    const mayBeEcho = this.sent !== undefined && (this.port.echo || this.hasEcho);
    const isReply =
      exchange !== undefined &&
      !exchange.isBroadcast &&
      !mayBeEcho &&
      (this.startOfReply() !== undefined || size >= this.frameSize(longestReply(exchange.request)));
    inbox.clear();
    if (size < SHORTEST_FRAME_BYTES) return undefined;
    this.diagnosis.garbled(this.port);
    exchange?.hear(GARBLED);
    return isReply ? GARBLED : undefined;
  }

  private frameSize(pduBytes: number): number {
    return this.matcher.framing === ascii ? asciiFrameSize(pduBytes) : rtuFrameSize(pduBytes);
  }
}

const ACKNOWLEDGED: readonly number[] = [Fc.writeCoil, Fc.writeRegister, Fc.writeCoils, Fc.writeRegisters];

function longestReply({ fc, quantity, pdu }: ParsedRequest): number {
  if (returnsData(fc)) return Math.min(MAX_PDU_BYTES, 2 + dataBytes(fc, quantity));
  return ACKNOWLEDGED.includes(fc) ? acknowledgement(pdu).length : maxPduBytes(fc);
}

/** Some devices give the count in two bytes, which makes their reply of one register as long as a read. */
function statesSizeOf(asked: ParsedRequest, pdu: Uint8Array): boolean {
  const size = longestReply(asked);
  return statedReplySize(pdu) === size || (pdu.length === size + 1 && u16(pdu, 1) === size - 2);
}
