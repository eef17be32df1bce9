import { Awaited } from "../framing/awaited.ts";
import type { Frame } from "../modbus/framing.ts";
import type { ParsedRequest } from "../modbus/request.ts";

export interface Reply {
  readonly kind: "reply";
  readonly pdu: Uint8Array;
  /** It has the right ids and function, but not the size or echo that was called for. Nothing may be read from it. */
  readonly isOdd: boolean;
  /** No later than it really came, even if the proxy was stalled. */
  readonly receivedAt: number;
}

/** The request went out, and the device may have carried it out. */
export interface Unknown {
  readonly kind: "unknown";
  /** `ambiguous`, for a read: a reply came that may be this one's, or another request's. */
  readonly reason: "timeout" | "cut-off" | "broadcast" | "ambiguous";
  /** It was cut off by a reply that failed its check, and not by the end of the connection. */
  readonly isGarbled?: boolean;
}

export const AMBIGUOUS: Unknown = { kind: "unknown", reason: "ambiguous" };

/** How the device has answered this request before. The link reads and updates it. */
export interface ReplyHistory {
  /** The second word of the request when it last had a proper reply: a read's quantity, or the value of a write. */
  properFor: number | undefined;
  /** The size of the odd reply that it last had, with no better one to follow. */
  oddSize: number | undefined;
}

/** Hears what passes on the wire, while a trace runs. */
export interface WireTap {
  onSent(exchange: Exchange): void;
  /** Called before the frames that are cut from it, if any are. */
  onData(chunk: Uint8Array): void;
  /** `exchange` is the one whose id or turn it has. */
  onFrame(frame: Frame, exchange: Exchange | undefined): void;
}

/** What a link reports to its owner, who keeps the time and decides what follows. */
export interface LinkEvents<Sent> {
  /** Called once for each exchange. */
  onOutcome(exchange: Sent, outcome: Reply | Unknown, now: number): void;
  /** A reply has come to a sending that had been given up, or repeated. `pdu` is set if it is proper, and surely its own. */
  onLate(exchange: Sent, pdu: Uint8Array | undefined, now: number): void;
  /** A frame has the exchange's id or turn, and is not taken for its reply. `isDoubted`: it is an exception. */
  onMisfit(exchange: Sent, isDoubted: boolean, now: number): void;
  /** An attempt to connect has failed. */
  onUnreachable(): void;
  /** Called last, after any of the above and whenever there may be room to send. */
  onChange(): void;
  /** Asks for `onTime`, which must call the link's own. `asOf` is the time up to which all input has been seen. */
  wakeBy(time: number): void;
  onTime(asOf: number): void;
}

/** One request on its way to the device, and the wait for its reply. */
export abstract class Exchange extends Awaited {
  /** Whether the device has ever answered it. */
  abstract readonly isExpectedToAnswer: boolean;
  /** A read whose only purpose is to show that no missing reply is coming. */
  isResync = false;
  /** Its reply will be kept, so the time at which it came matters. */
  isCacheable = false;
  /** It was sent behind an overdue read. */
  isPassing = false;
  /** The device may have been busy when it came, so the next exception is not taken for its answer. */
  doubtsException = false;

  // The link sets the rest.
  isOpen = false;
  isRepeated = false;
  hasTimedOut = false;
  /** These two are of its latest sending. `place` counts a link's sendings. */
  transactionId = 0;
  place = 0;
  sentAt = 0;
  /** What it gets at `oddReplyDueAt`, unless a proper reply comes first. */
  oddReply: Reply | undefined = undefined;
  oddReplyDueAt = Infinity;
  /** Set where its reply may have come already, and been taken for an older one's: until when that one was missing. */
  missingUntil: number | undefined = undefined;

  constructor(
    request: ParsedRequest,
    readonly history: ReplyHistory,
  ) {
    super(request);
  }
}
