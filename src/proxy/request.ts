import { u8, u16 } from "../base/bytes.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import type { Frame } from "../modbus/framing.ts";
import { isTableRead } from "../modbus/protocol.ts";
import { type Read, type Write, writeOf } from "../modbus/request.ts";
import type { Client } from "./client.ts";

/** Something to ask the PLC. `address` and `quantity` mean something only if `isTableRead`. */
export class Question implements Read {
  readonly fc: number;
  readonly address: number;
  readonly quantity: number;
  readonly isTableRead: boolean;
  /** What it may change. Only a question without one may be asked twice. */
  readonly write: Write | undefined;
  /** The PDU for the PLC: `asked`, with tagged registers encoded. */
  pdu: Uint8Array;
  /** How long its reply may be served again. */
  ttlMs = 0;

  constructor(
    readonly unit: number,
    readonly asked: Uint8Array,
    /** The tags that it began with, and ends with even if a reload comes between. */
    readonly rewriter: Rewriter,
  ) {
    this.pdu = asked;
    this.fc = u8(asked, 0);
    this.address = u16(asked, 1);
    this.quantity = u16(asked, 3);
    this.isTableRead = isTableRead(this.fc);
    this.write = writeOf(unit, asked);
  }
}

/** A client's question. It outlives its client: a write still goes after the socket has closed. */
export class Request extends Question {
  /** Set once, by `Multiplexer.settle`. */
  reply: Uint8Array | undefined = undefined;
  /** The same client's next request. */
  next: Request | undefined = undefined;
  /** Whether it counts as queued: accepted, and neither on the wire nor answered. */
  waiting = false;
  /** Whether any of it may have reached the PLC. */
  sent = false;

  constructor(
    readonly client: Client,
    readonly frame: Frame,
    /** After `unitIdMap`. The frame keeps the client's own. */
    unit: number,
    rewriter: Rewriter,
    readonly arrivedAt: number,
  ) {
    super(unit, frame.pdu, rewriter);
  }
}

/** One question and the requests that wait for its answer. With no parties, the proxy itself is asking. */
export class Job {
  /** Its place among all that went to the PLC, or 0 while it is queued. */
  sentAs = 0;
  /** Whether a dropped connection has cut it off once already. */
  retried = false;
  /** Whether it has been on the wire before. A repeat goes alone, just as it was asked. */
  isRepeat = false;

  constructor(
    readonly question: Question,
    public parties: Request[],
  ) {}
}
