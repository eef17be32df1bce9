import type { Rewriter } from "../bcd/rewriter.ts";
import type { Frame } from "../modbus/framing.ts";
import { isException, readPdu } from "../modbus/protocol.ts";
import type { Read } from "../modbus/request.ts";
import type { LineEntry } from "../multiplexer/entry.ts";
import { ClientQueue, type Outcome, Request } from "../multiplexer/request.ts";
import type { Access, Identity } from "./access.ts";
import type { PlcSettings } from "./settings.ts";

/** What an entry needs from the connection that a request came on. */
export interface Client extends Identity {
  readonly remote: string;
  /** The address and port that it connected to. */
  readonly listenAddress: string;
  /** The request's `reply` has been set. `isFailedWrite`: it is a write that timed out, or was not sent through no earlier one. */
  onReply(request: ClientRequest, isFailedWrite: boolean): void;
  /** For a request that got no reply. It is passed on if the client has asked nothing since. */
  onLateReply(request: ClientRequest, reply: Uint8Array): void;
  /** Closes it, once it has had what it is owed. */
  hangUp(): void;
}

/** The entry that a request was taken for, which stays the same through a reload. */
export interface Handler extends LineEntry {
  readonly settings: PlcSettings;
  readonly rewriter: Rewriter;
  accessOf(client: Identity): Access;
  /** `isNextInLine`: its client is owed no earlier reply. `followsFailedWrite`: if it is a write, it must not go. */
  submit(request: ClientRequest, isNextInLine: boolean, followsFailedWrite: boolean): void;
  onOutcome(request: ClientRequest, outcome: Outcome): void;
  onRefreshed(request: RefreshRequest, outcome: Outcome): void;
  /** Every earlier request of its client has been answered. */
  onNextInLine(request: ClientRequest): void;
  fail(request: ClientRequest, reason: "client-gone" | "earlier-write-failed"): void;
}

export class ClientRequest extends Request {
  /** The tags that it began with, and ends with even if a reload comes between. */
  readonly rewriter: Rewriter;
  /** What the client gets. Empty is no reply at all. */
  reply: Uint8Array | undefined = undefined;
  /** It is cacheable, and not yet counted as a hit or a miss. */
  awaitsLookup = false;
  /** For a hit, when the device gave that reply. */
  storedAt = 0;
  /** Takes it out of the count for `writeLimits`. */
  uncount: (() => void) | undefined = undefined;

  constructor(
    readonly entry: Handler,
    readonly client: Client,
    readonly queue: ClientQueue,
    /** As the client sent it, before `unitIdMap` and BCD. */
    readonly frame: Frame,
    readonly arrivedAt: number,
    /** What its client may do there. */
    public access: Access,
  ) {
    super(entry.settings.unitIdMap[frame.unit] ?? frame.unit, frame.pdu, entry.settings.invalidate);
    this.rewriter = entry.rewriter;
  }

  finish(outcome: Outcome): void {
    this.entry.onOutcome(this, outcome);
  }

  override onLateReply(pdu: Uint8Array): void {
    if (this.reply?.length === 0)
      this.client.onLateReply(this, isException(pdu) ? pdu : this.rewriter.decode(this.frame.pdu, pdu));
  }
}

/** The proxy's own read of a cache entry that is about to expire. */
export class RefreshRequest extends Request {
  readonly queue = new ClientQueue();
  readonly rewriter: Rewriter;

  constructor(
    readonly entry: Handler,
    { unit, fc, address, quantity }: Read,
    ttlMs: number,
    readonly arrivedAt: number,
  ) {
    super(unit, readPdu(fc, address, quantity));
    this.rewriter = entry.rewriter;
    this.ttlMs = ttlMs;
    this.isBackground = true;
  }

  finish(outcome: Outcome): void {
    this.entry.onRefreshed(this, outcome);
  }
}
