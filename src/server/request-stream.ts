import { Inbox, type Outbox } from "../base/bytes.ts";
import { type Clock, Timeout } from "../base/clock.ts";
import type { Frame } from "../modbus/framing.ts";
import {
  declaredSize,
  HEADER_BYTES,
  mayBeCountedWrite,
  mbap,
  mbapLenientRequests,
  mbapOfAnySize,
  startsFrame,
  startsNoFrame,
} from "../modbus/mbap.ts";
import { isWellFormed, statedRequestSize } from "../modbus/request.ts";
import { rtu, rtuFrameSize } from "../modbus/rtu.ts";
import { cutRequest, isUnfinishedRequest, measureRequest } from "../modbus/rtu-requests.ts";
import type { ListenProtocol } from "../plc/settings.ts";

/** A client that pauses for so long within a frame has ended it. */
export const FRAME_PAUSE_MS = 100;

/** After so many requests at a go, a client waits until every other socket has had its turn. */
export const REQUESTS_PER_TURN = 128;

/** Why nothing more can be taken from a client. With a `cure`, a setting would take it. */
export interface Broken {
  readonly what: string;
  readonly cure?: string;
}

const NOT_MODBUS: Broken = { what: "bytes that are not Modbus TCP" };
const TOO_LONG: Broken = { what: "a request that is too long for its function", cure: "connection.lenientFraming" };
const RTU_FRAME: Broken = { what: "an RTU frame", cure: 'listenProtocol "rtu-over-tcp"' };
const TCP_FRAME: Broken = { what: "a Modbus TCP frame, to a port for RTU", cure: 'listenProtocol "tcp"' };

interface StreamOwner {
  /** It may have a request now, though no byte has come. */
  wake(): void;
  onFrameDropped(): void;
}

/** Cuts one connection's bytes into requests, and frames its replies. */
export class RequestStream {
  readonly inbox = new Inbox();
  readonly isRtu: boolean;
  /** It has had its turn, so nothing is to be taken until the owner is woken. */
  isPutOff = false;
  private takenInTurn = 0;
  private cancelTurn: (() => void) | undefined;
  /** Its first frame has shown that it speaks the port's protocol. */
  private isProven = false;
  private pause: Timeout | undefined;
  private hasPaused = false;
  private isInPieces = false;
  /** What is in the inbox is no whole frame. */
  private isStarved = false;
  private lastDataAt = 0;
  /** So many bytes at the start of the inbox are either half a frame, or the start of a slow one. */
  private doubted = 0;

  constructor(
    readonly protocol: ListenProtocol,
    private readonly clock: Clock,
    private readonly owner: StreamOwner,
  ) {
    this.isRtu = protocol === "rtu-over-tcp";
  }

  frameSize(pdu: Uint8Array): number {
    return this.isRtu ? rtuFrameSize(pdu.length) : HEADER_BYTES + pdu.length;
  }

  put(outbox: Outbox, { transactionId, unit }: Frame, reply: Uint8Array): void {
    (this.isRtu ? rtu : mbap).put(outbox, transactionId, unit, reply);
  }

  push(chunk: Uint8Array): void {
    this.pause?.clear();
    this.hasPaused = false;
    if (this.isRtu) this.doubtHalfFrame(chunk);
    this.inbox.push(chunk);
  }

  next(takesAnySize: boolean): Frame | Broken | "incomplete" {
    const frame = this.cut(takesAnySize);
    this.takenInTurn = this.inbox.length === 0 || frame === "incomplete" ? 0 : this.takenInTurn + 1;
    if (this.takenInTurn < REQUESTS_PER_TURN) return frame;
    this.takenInTurn = 0;
    this.isPutOff = true;
    this.cancelTurn = this.clock.after(0, () => {
      this.isPutOff = false;
      this.owner.wake();
    });
    return frame;
  }

  stop(): void {
    this.pause?.clear();
    this.cancelTurn?.();
    this.inbox.clear();
  }

  private cut(takesAnySize: boolean): Frame | Broken | "incomplete" {
    const { inbox } = this;
    if (inbox.length === 0) return "incomplete";
    if (this.isRtu) return this.nextRtu();
    const doubt = this.isProven ? undefined : this.doubtFirstFrame();
    if (doubt) return doubt;
    const frame = (takesAnySize ? mbapLenientRequests : mbap).cut(inbox);
    if (frame === "broken") return mbapOfAnySize.cut(inbox) === "broken" ? NOT_MODBUS : TOO_LONG;
    this.isProven ||= frame !== "incomplete";
    return frame;
  }

  /** An RTU request for address 0 has a proper header, and would pass for some other request. */
  private doubtFirstFrame(): Broken | "incomplete" | undefined {
    const { bytes } = this.inbox;
    const size = measureRequest(bytes, 0);
    if (size === undefined) {
      const mayBeRtu = mayBeCountedWrite(bytes.subarray(1)) || startsNoFrame(bytes, 0);
      return mayBeRtu && isUnfinishedRequest(bytes, 0) ? this.awaitPause() : undefined;
    }
    if (bytes.length <= HEADER_BYTES && !startsNoFrame(bytes, 0)) return this.awaitPause() ?? RTU_FRAME;
    return isLikelierTcp(bytes, rtuFrameSize(size)) ? undefined : RTU_FRAME;
  }

  /** Until the client has paused, or said more. */
  private awaitPause(): "incomplete" | undefined {
    if (this.hasPaused) return undefined;
    this.pause ??= new Timeout(this.clock, () => {
      this.hasPaused = true;
      this.owner.wake();
    });
    this.pause.ringIn(FRAME_PAUSE_MS);
    return "incomplete";
  }

  /** As behind a serial server, a frame that fails its check costs only itself. */
  private nextRtu(): Frame | Broken | "incomplete" {
    const { inbox } = this;
    const bytes = inbox.bytes.subarray(inbox.offset);
    // One of no stated size whose CRC ends in 00 also has a right one a byte sooner.
    const mayGoOn =
      this.isInPieces && statedRequestSize(bytes.subarray(1)) === undefined && measureRequest(bytes, 0) !== undefined;
    if (mayGoOn && this.awaitPause()) return "incomplete";
    const hasRestarted = this.doubted > 0 && measureRequest(bytes, this.doubted) !== undefined;
    const frame = hasRestarted ? "broken" : cutRequest(inbox);
    const isAllRtu = typeof frame === "object" && inbox.length === 0;
    const isAllTcp = isTcpRequest(bytes) && bytes.length === HEADER_BYTES + declaredSize(bytes, 0);
    if (!this.isProven && !isAllRtu && isAllTcp) return TCP_FRAME;
    this.isStarved = frame === "incomplete";
    this.isProven ||= typeof frame === "object";
    if (frame === "incomplete") return frame;
    const { doubted } = this;
    this.doubted = 0;
    if (frame !== "broken") return frame;
    inbox.skip(doubted || inbox.length);
    this.owner.onFrameDropped();
    return this.nextRtu();
  }

  /** A new frame may start after a pause. Without one, only a whole request does that can be no data of the bytes before. */
  private doubtHalfFrame(chunk: Uint8Array): void {
    const { inbox } = this;
    const now = this.clock.now();
    const hasPaused = now - this.lastDataAt >= FRAME_PAUSE_MS;
    this.lastDataAt = now;
    this.isInPieces = inbox.length > 0;
    if (!this.isStarved || inbox.length === 0) return;
    const isOpenEnded = statedRequestSize(inbox.bytes.subarray(inbox.offset + this.doubted + 1)) === undefined;
    if (hasPaused || (isOpenEnded && measureRequest(chunk, 0) !== undefined)) this.doubted = inbox.length;
  }
}

/** For bytes that start with an RTU request, which ends at `rtuEnd`. One transaction id in 65,536 gives any bytes a right CRC. */
function isLikelierTcp(bytes: Uint8Array, rtuEnd: number): boolean {
  if (!isTcpRequest(bytes)) return false;
  const end = HEADER_BYTES + declaredSize(bytes, 0);
  if (end > rtuEnd) return measureRequest(bytes, rtuEnd) === undefined;
  // With no stated size, the CRC is all that speaks for RTU. But 8 bytes are its usual shape: an address and a count.
  const hasOnlyCrc = statedRequestSize(bytes.subarray(1)) === undefined && end > HEADER_BYTES + 1;
  return hasOnlyCrc && (end === bytes.length || isTcpRequest(bytes.subarray(end)));
}

/** Whether the bytes start with a whole Modbus TCP request, of the size that its function has. */
function isTcpRequest(bytes: Uint8Array): boolean {
  const end = HEADER_BYTES + declaredSize(bytes, 0);
  return startsFrame(bytes, 0) && bytes.length >= end && isWellFormed(bytes.subarray(HEADER_BYTES, end));
}
