import { remove } from "../base/lists.ts";
import { overlaps, type ParsedRequest, type Write } from "../modbus/request.ts";
import type { LinkContext } from "./context.ts";
import type { Exchange } from "./exchange.ts";

/** How many unanswered sendings keep their ids, so that their late replies are known. */
export const MAX_ABANDONED = 64;
/** Some devices ignore an id that does not fit in one byte. */
export const LAST_SHORT_ID = 255;

/** The exchanges on one connection, and their transaction ids. */
export class InFlight {
  /** Oldest first. */
  readonly exchanges: Exchange[] = [];
  /** It goes on from one connection to the next. */
  lastId = 0;
  private readonly abandoned = new Map<number, Exchange>();
  private sendings = 0;
  private isNewConnection = true;

  constructor(private readonly context: LinkContext) {}

  /** For one that is open already, this is a second sending, and either id will do for its reply. */
  add(exchange: Exchange, now: number): void {
    if (exchange.isOpen) {
      exchange.isRepeated = true;
      this.abandon(exchange);
    } else {
      exchange.isOpen = true;
      exchange.sentAt = now;
      this.exchanges.push(exchange);
    }
    exchange.transactionId = this.nextId();
    exchange.place = ++this.sendings;
  }

  /** A device may carry out pipelined requests in any order, so a write never travels with what it could change. */
  conflictsWith(request: ParsedRequest): boolean {
    for (const { request: other } of this.exchanges) {
      if (disturbs(request.write, other) || disturbs(other.write, request)) return true;
    }
    return false;
  }

  remove(exchange: Exchange): void {
    exchange.isOpen = false;
    remove(this.exchanges, exchange);
  }

  /** Keeps its id out of use, since a reply to that sending may still come. */
  abandon(exchange: Exchange): void {
    this.abandoned.set(exchange.transactionId, exchange);
    for (const oldest of this.abandoned.keys()) {
      if (this.abandoned.size <= MAX_ABANDONED) break;
      this.abandoned.delete(oldest);
    }
  }

  /** It may have ended. */
  withId(id: number): Exchange | undefined {
    for (const exchange of this.exchanges) if (exchange.transactionId === id) return exchange;
    return this.abandoned.size === 0 ? undefined : this.abandoned.get(id);
  }

  onNewConnection(): void {
    this.abandoned.clear();
    this.isNewConnection = true;
  }

  /** Never 0, which some devices put in every reply. A connection does not start with 1, which some greet with. */
  private nextId(): number {
    const { settings, counters } = this.context;
    const isDeep = 2 * (settings.connection.pipelineDepth + this.exchanges.length + MAX_ABANDONED) > LAST_SHORT_ID;
    // A datagram's double may come long after it, so there an id comes round as seldom as it can.
    const isWide = isDeep || settings.protocol === "udp";
    do {
      if (++this.lastId > (isWide ? 0xffff : LAST_SHORT_ID)) {
        this.lastId = 1;
        counters.txIdWraps++;
      }
    } while (this.withId(this.lastId) || (this.isNewConnection && this.lastId === 1));
    this.isNewConnection = false;
    return this.lastId;
  }
}

/** Anything but a table read counts as disturbed, since we cannot tell what it looks at. */
function disturbs(write: Write | undefined, request: ParsedRequest): boolean {
  return write !== undefined && (!request.isTableRead || overlaps(write, request));
}
