import { Inbox, u16 } from "../base/bytes.ts";
import type { SerialSettings } from "../base/serial.ts";
import type { Frame } from "../modbus/framing.ts";
import { declaredSize, HEADER_BYTES, startsFrame, startsNoFrame } from "../modbus/mbap.ts";
import { cutAfterSilence, rtu, waitForLastZeroMs } from "../modbus/rtu.ts";
import type { Awaited, Finding, Outstanding } from "./awaited.ts";
import { findFraming, findGreeting, NO_FRAME, NO_RTU_FRAME, PART_OF_FRAME } from "./findings.ts";
import type { ReplyMatcher } from "./reply-matcher.ts";

/** The silence that ends an RTU frame whose size does not. At most a quarter of the timeout, to leave time to act. */
export const FRAME_SILENCE_MS = 250;

/** What the link asks of whatever cuts its bytes into frames. */
export interface Receiving
  extends Pick<
    Receiver,
    "matcher" | "isEmpty" | "hasPartOfFrame" | "silenceEndsAt" | "push" | "next" | "afterSilence" | "explainPartOfFrame"
  > {
  /** The serial port that it reads, if it is one. */
  readonly port: SerialSettings | undefined;
  /** Nothing may be sent before this time, since someone else is talking or has only just stopped. */
  readonly busyUntil: number;
  onSent(exchange: Awaited, bytes: Uint8Array, length: number, now: number): void;
}

/** Cuts the bytes of one connection into frames. */
export class Receiver {
  readonly port = undefined;
  readonly busyUntil = 0;
  /** Whether anything has been sent on the connection. */
  private hasAsked = false;
  private readonly inbox = new Inbox();
  private lastDataAt = 0;
  private hasCutFrame = false;
  private isInPieces = false;
  /** Between those pieces. */
  private longestPauseMs = 0;
  /** How many more bytes the last frame's length field claimed than were taken. They may yet come, or never. */
  private padding = 0;

  constructor(
    /** As the settings stood when the connection began. */
    readonly matcher: ReplyMatcher,
    private readonly inFlight: Outstanding,
  ) {}

  get isEmpty(): boolean {
    return this.inbox.length === 0;
  }

  /** Whether bytes are left over that are more than padding, or a serial line's noise. */
  get hasPartOfFrame(): boolean {
    const { bytes, offset, length } = this.inbox;
    return length > this.padding && !(this.matcher.serial && bytes.subarray(offset).every((byte) => byte === 0));
  }

  /** When `afterSilence` may have something, or 0. */
  get silenceEndsAt(): number {
    const exchange = this.matcher.framing === rtu && this.hasPartOfFrame ? this.inFlight.exchanges[0] : undefined;
    if (!exchange) return 0;
    const ifWholeMs = waitForLastZeroMs(this.inbox, this.echoedRequest(), this.longestPauseMs);
    return this.lastDataAt + Math.min(FRAME_SILENCE_MS, exchange.timeoutMs / 4, ifWholeMs);
  }

  onSent(): void {
    this.hasAsked = true;
  }

  push(chunk: Uint8Array, now: number): void {
    this.isInPieces = this.hasPartOfFrame;
    this.longestPauseMs = this.isInPieces ? Math.max(this.longestPauseMs, now - this.lastDataAt) : 0;
    this.lastDataAt = now;
    this.inbox.push(chunk);
  }

  /** A finding means that the connection is out of step. `unasked` bytes have been dropped, and it is not. */
  next(): Frame | Finding | "unasked" | undefined {
    const { inbox, matcher } = this;
    if (inbox.length === 0 || !this.skipPadding()) return undefined;
    const { bytes, offset } = inbox;
    const frame = matcher.framing.cut(inbox, this.echoedRequest(), this.isInPieces);
    if (typeof frame === "string" && this.inFlight.exchanges.length === 0 && (matcher.byOrder || !this.hasAsked)) {
      const isNoise = !this.hasPartOfFrame;
      inbox.clear();
      return isNoise ? undefined : "unasked";
    }
    if (frame === "incomplete") return undefined;
    if (frame === "broken") return this.explain(bytes.subarray(offset), NO_FRAME);
    this.hasCutFrame = true;
    if (matcher.serial) return frame;
    this.padding = Math.max(0, declaredSize(bytes, offset) - frame.pdu.length);
    return this.padding === 0 && this.mayHaveSwallowed() ? this.explain(bytes.subarray(offset), NO_FRAME) : frame;
  }

  afterSilence(asOf: number): Frame | Finding | undefined {
    const asked = this.echoedRequest();
    if (!asked || this.silenceEndsAt === 0 || asOf < this.silenceEndsAt) return undefined;
    const frame = cutAfterSilence(this.inbox, asked);
    if (frame === "incomplete") return undefined;
    return frame === "broken" ? this.explain(this.inbox.bytes.subarray(this.inbox.offset), NO_RTU_FRAME) : frame;
  }

  explainPartOfFrame(): Finding {
    return this.explain(this.inbox.bytes.subarray(this.inbox.offset), PART_OF_FRAME);
  }

  /** Returns false while too few bytes have come to tell padding from the next frame. */
  private skipPadding(): boolean {
    const { inbox } = this;
    for (; this.padding > 0; this.padding--) {
      if (inbox.length <= HEADER_BYTES) return false;
      if (startsFrame(inbox.bytes, inbox.offset)) break;
      inbox.skip(1);
    }
    this.padding = 0;
    return true;
  }

  private explain(bytes: Uint8Array, fallback: Finding): Finding {
    const { exchanges } = this.inFlight;
    const greeting = this.hasCutFrame ? undefined : findGreeting(bytes);
    const earlier = exchanges.find(({ heard }) => heard?.cure)?.heard;
    return findFraming(bytes, this.matcher, exchanges) ?? earlier ?? greeting ?? fallback;
  }

  /** Only a write's reply repeats its request, and one write at most is on the wire. */
  private echoedRequest(): Uint8Array | undefined {
    const { exchanges } = this.inFlight;
    for (const { request } of exchanges) if (request.write) return request.pdu;
    return exchanges[0]?.request.pdu;
  }

  /**
   * A reply shorter than its header says swallows the start of the next frame, and only what is left gives it away.
   * Some devices always trail junk, so a lone write or a read's second try is believed all the same.
   */
  private mayHaveSwallowed(): boolean {
    const { bytes, offset } = this.inbox;
    if (!startsNoFrame(bytes, offset)) return false;
    const id = u16(bytes, offset);
    if (u16(bytes, offset + 2) === 0 && this.inFlight.withId(id)) return false;
    const [first, second] = this.inFlight.exchanges;
    return second !== undefined || (first !== undefined && !first.request.write && !first.isSecondTry);
  }
}
