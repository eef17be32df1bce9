import type { Counters } from "../base/counters.ts";
import { remove } from "../base/lists.ts";
import { overlaps, type ParsedRequest, type Write } from "../modbus/request.ts";
import type { Exchange } from "./exchange.ts";

/** How many timed-out requests are remembered, to know their late replies. */
export const MAX_ABANDONED = 64;

/** The exchanges on one connection, and their transaction ids. */
export class InFlight {
  /** Oldest first. */
  readonly exchanges: Exchange[] = [];
  private readonly abandoned = new Map<number, ParsedRequest>();
  private lastTransactionId = 0;

  constructor(private readonly counters: Counters) {}

  add(exchange: Exchange, now: number): void {
    exchange.transactionId = this.nextTransactionId();
    exchange.sentAt = now;
    this.exchanges.push(exchange);
  }

  /** A device may carry out pipelined requests in any order, so a write never travels with what it could change. */
  conflictsWith(request: ParsedRequest): boolean {
    for (const { request: other } of this.exchanges) {
      if (disturbs(request.write, other) || disturbs(other.write, request)) return true;
    }
    return false;
  }

  remove(exchange: Exchange): void {
    remove(this.exchanges, exchange);
  }

  /** Keeps the id of an exchange that has ended out of use, since its reply may still come. */
  abandon({ transactionId, request }: Exchange): void {
    this.abandoned.set(transactionId, request);
    for (const oldest of this.abandoned.keys()) {
      if (this.abandoned.size <= MAX_ABANDONED) break;
      this.abandoned.delete(oldest);
    }
  }

  abandonedRequest(transactionId: number): ParsedRequest | undefined {
    return this.abandoned.get(transactionId);
  }

  withId(transactionId: number): Exchange | undefined {
    for (const exchange of this.exchanges) if (exchange.transactionId === transactionId) return exchange;
    return undefined;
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
      if (!this.withId(id) && (this.abandoned.size === 0 || !this.abandoned.has(id))) return id;
    }
  }
}

/** Anything but a table read counts as disturbed, since we cannot tell what it looks at. */
function disturbs(write: Write | undefined, request: ParsedRequest): boolean {
  return write !== undefined && (!request.isTableRead || overlaps(write, request));
}
