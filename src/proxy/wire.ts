import type { Frame } from "../modbus/framing.ts";
import { echoesAddress, fitReply, unitsMatch } from "../modbus/reply.ts";
import { overlaps, type Write } from "../modbus/request.ts";
import type { Counters } from "./counters.ts";
import type { Job, Question } from "./request.ts";

/** How many timed-out requests are remembered, to know their late replies. */
const MAX_ABANDONED = 64;

/** One round trip. */
export interface Exchange {
  readonly question: Question;
  readonly jobs: readonly Job[];
  readonly transactionId: number;
  readonly sentAt: number;
  /** A reply came that fitted in all but its ids. */
  nearMiss: boolean;
}

/** The requests that are on the wire, and which reply belongs to which. */
export class Wire {
  /** Oldest first. */
  readonly exchanges: Exchange[] = [];
  private readonly abandoned = new Map<number, Write | undefined>();
  private lastTransactionId = 0;

  constructor(private readonly counters: Counters) {}

  add(question: Question, jobs: readonly Job[], now: number): Exchange {
    const exchange = { question, jobs, transactionId: this.nextTransactionId(), sentAt: now, nearMiss: false };
    this.exchanges.push(exchange);
    return exchange;
  }

  /** A device may carry out pipelined requests in any order, so a write never travels with what it could change. */
  conflictsWith(question: Question): boolean {
    for (const { question: other } of this.exchanges) {
      if (disturbs(question.write, other) || disturbs(other.write, question)) return true;
    }
    return false;
  }

  /** Takes the exchange that a frame answers off the wire, and trims the frame's padding. */
  claim(frame: Frame, byOrder: boolean): Exchange | undefined {
    for (let i = 0; i < this.exchanges.length; i++) {
      const exchange = this.exchanges[i] as Exchange;
      const { pdu, unit } = exchange.question;
      const reply = fitReply(pdu, frame.pdu);
      if (!reply) continue;
      const isIt = byOrder
        ? echoesAddress(pdu, reply)
        : frame.transactionId === exchange.transactionId && unitsMatch(unit, frame.unit);
      if (isIt) {
        frame.pdu = reply;
        if (i === 0) this.exchanges.shift();
        else this.exchanges.splice(i, 1);
        return exchange;
      }
      if (this.exchanges.length === 1 && !this.abandoned.has(frame.transactionId)) exchange.nearMiss = true;
    }
    return undefined;
  }

  /** Gives up on the oldest exchange. */
  abandonOldest(): void {
    const exchange = this.exchanges.shift();
    if (exchange) this.abandoned.set(exchange.transactionId, exchange.question.write);
    for (const transactionId of this.abandoned.keys()) {
      if (this.abandoned.size <= MAX_ABANDONED) break;
      this.abandoned.delete(transactionId);
    }
  }

  /** The timed-out write that a frame answers after all. */
  lateWrite(frame: Frame): Write | undefined {
    return this.abandoned.get(frame.transactionId);
  }

  /** The connection is gone. Returns what was on it. */
  clear(): Exchange[] {
    this.abandoned.clear();
    return this.exchanges.splice(0);
  }

  /** Never 0, which some devices put in every reply, and never one whose reply may still come. */
  private nextTransactionId(): number {
    for (;;) {
      if (++this.lastTransactionId > 0xffff) {
        this.lastTransactionId = 1;
        this.counters.txIdWraps++;
      }
      const id = this.lastTransactionId;
      if (!this.abandoned.has(id) && !this.exchanges.some((exchange) => exchange.transactionId === id)) return id;
    }
  }
}

/** Anything but a table read counts as disturbed, since we cannot tell what it looks at. */
function disturbs(write: Write | undefined, question: Question): boolean {
  return write !== undefined && (!question.isTableRead || overlaps(write, question));
}
