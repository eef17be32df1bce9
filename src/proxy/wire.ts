import type { Frame } from "../modbus/framing.ts";
import { echoes, fitReply } from "../modbus/reply.ts";
import { overlaps, type Write } from "../modbus/request.ts";
import type { Counters } from "./counters.ts";
import type { Dialect } from "./dialect.ts";
import type { Job, Question } from "./request.ts";

/** How many timed-out requests are remembered, to know their late replies. */
const MAX_ABANDONED = 64;

/** One round trip. */
export interface Exchange {
  readonly question: Question;
  /** Several if reads were merged; none for a serial line's resync read. */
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
    const transactionId = this.nextTransactionId();
    const exchange = { question, jobs, transactionId, sentAt: now, nearMiss: false };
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

  /** The exchange that a frame answers. Trims the frame's padding. */
  match(frame: Frame, dialect: Dialect): Exchange | undefined {
    for (const exchange of this.exchanges) {
      const { pdu, unit } = exchange.question;
      const reply = fitReply(pdu, frame.pdu);
      if (!reply || (dialect.byOrder && !echoes(pdu, reply))) continue;
      if (dialect.idsMatch(frame, exchange.transactionId, unit)) {
        frame.pdu = reply;
        return exchange;
      }
      // On a serial line, a reply under another id is most likely that unit's own.
      const suspect = !dialect.serial && this.exchanges.length === 1 && !this.abandoned.has(frame.transactionId);
      exchange.nearMiss ||= suspect;
    }
    return undefined;
  }

  remove(exchange: Exchange): void {
    if (this.exchanges[0] === exchange) this.exchanges.shift();
    else this.exchanges.splice(this.exchanges.indexOf(exchange), 1);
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
      if (!this.isInUse(this.lastTransactionId)) return this.lastTransactionId;
    }
  }

  private isInUse(transactionId: number): boolean {
    for (const exchange of this.exchanges) if (exchange.transactionId === transactionId) return true;
    return this.abandoned.has(transactionId);
  }
}

/** Anything but a table read counts as disturbed, since we cannot tell what it looks at. */
function disturbs(write: Write | undefined, question: Question): boolean {
  return write !== undefined && (!question.isTableRead || overlaps(write, question));
}
