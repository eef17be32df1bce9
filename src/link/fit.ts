// Decides which request a frame answers, if any, and whether it is believed.
import { u16 } from "../base/bytes.ts";
import type { Finding } from "../framing/awaited.ts";
import { ECHO, MAYBE_LATE, ODD_REPLY, OTHER_FUNCTION, STRAY, WRONG_IDS, WRONG_LENGTH } from "../framing/findings.ts";
import type { ReplyMatcher } from "../framing/reply-matcher.ts";
import type { Frame } from "../modbus/framing.ts";
import { isException } from "../modbus/protocol.ts";
import { echoes, fitReply, hasFunctionOf, isCutShort, returnsData, statedReplySize } from "../modbus/reply.ts";
import type { ParsedRequest } from "../modbus/request.ts";
import type { Exchange, Reply } from "./exchange.ts";
import type { InFlight } from "./match-by-id.ts";
import type { Missing, MissingReplies } from "./match-by-order.ts";

/** How long an odd reply waits for a proper one, unless the device is slower than that. */
export const ODD_REPLY_WAIT_MS = 250;

export type Fit =
  /** `odd` is believed at once, and `doubtful` only if no proper reply follows soon. */
  | { readonly kind: "proper" | "odd" | "doubtful"; readonly exchange: Exchange; readonly pdu: Uint8Array }
  /** It answers a sending that was given up. `proper` is its PDU, if that is proper and can be no other's. */
  | { readonly kind: "late"; readonly exchange: Exchange; readonly proper?: Uint8Array | undefined }
  /**
   * `ambiguous` may answer this open read, or be late. `doubted` is an
   * exception that the exchange doubts. `misfit` has its id or its turn, and is not its reply.
   */
  | { readonly kind: "ambiguous" | "doubted" | "misfit"; readonly exchange: Exchange }
  | { readonly kind: "stray" };

function misfit(exchange: Exchange, finding: Finding): Fit {
  exchange.hear(finding);
  return { kind: "misfit", exchange };
}

/** The reply without its padding, if it has the size and echo that are called for. */
function properReply({ request }: Exchange, pdu: Uint8Array): Uint8Array | undefined {
  const fitted = fitReply(request.pdu, pdu);
  return fitted && echoes(request.pdu, fitted) ? fitted : undefined;
}

export class ReplyFitter {
  private lastProper: Uint8Array | undefined;
  private lastProperMs = 0;

  constructor(
    private readonly inFlight: InFlight,
    private readonly missing: MissingReplies,
  ) {}

  /** The exchange whose id or turn the frame has. By id, it may have ended. */
  namedBy(frame: Frame, { byOrder }: ReplyMatcher): Exchange | undefined {
    return byOrder ? this.inFlight.exchanges[0] : this.inFlight.withId(frame.transactionId);
  }

  /** Also notes on each exchange what it has heard, for the message if it times out. */
  fit(frame: Frame, matcher: ReplyMatcher, now: number): Fit {
    const { inFlight, missing } = this;
    const named = this.namedBy(frame, matcher);
    const exchange = named?.isOpen && matcher.unitsMatch(named.request.unit, frame.unit) ? named : undefined;
    const fitted = exchange && fitReply(exchange.request.pdu, frame.pdu);
    const isProper = exchange !== undefined && fitted !== undefined && echoes(exchange.request.pdu, fitted);
    // An adapter's echo would otherwise pass for an odd reply to a read, or a padded one to a write.
    if (matcher.serial && exchange && fitted?.length !== frame.pdu.length) {
      if (Bun.deepEquals(frame.pdu, exchange.request.pdu)) {
        exchange.hear(ECHO);
        return { kind: "stray" };
      }
    }
    // Any id but the newest is the device's own word for which request it answers.
    if (!missing.isEmpty && (matcher.byOrder || frame.transactionId === inFlight.lastId)) {
      const owners = missing.fitting(frame, isProper, now);
      const isOwn = exchange !== undefined && owners.every((owner) => missing.serves(owner, exchange));
      if (owners[0] && !isOwn) return this.fitLate(frame, owners, exchange, isProper, now);
    }
    if (!exchange) return this.fitUnmatched(frame, named, matcher);
    if (!isProper) return this.fitOdd(exchange, frame.pdu, fitted, matcher);
    if (exchange.doubtsException && isException(fitted)) return { kind: "doubted", exchange };
    this.lastProper = frame.pdu;
    return { kind: "proper", exchange, pdu: fitted };
  }

  /** Keeps a doubtful reply with its exchange, and returns until when a better one is waited for. */
  holdOdd(exchange: Exchange, reply: Reply, now: number): number {
    const dueAt = Math.max(now + ODD_REPLY_WAIT_MS, exchange.sentAt + 2 * this.lastProperMs);
    exchange.oddReply = reply;
    exchange.oddReplyDueAt = Math.min(exchange.oddReplyDueAt, dueAt);
    return exchange.oddReplyDueAt;
  }

  /** The reply has been believed. */
  onAnswer(exchange: Exchange, { pdu, isOdd }: Reply, now: number): void {
    const { request, history } = exchange;
    this.inFlight.remove(exchange);
    if (isOdd || exchange.isRepeated) this.inFlight.abandon(exchange);
    if (isOdd) {
      history.oddSize = pdu.length;
      this.missing.onOddSize(request);
    }
    if (!this.missing.isEmpty) this.missing.onAnswer(exchange, pdu, now);
    if (isOdd || isException(pdu)) return;
    history.properFor = request.quantity;
    history.oddSize = undefined;
    this.lastProperMs = now - exchange.sentAt;
  }

  private fitLate({ pdu }: Frame, owners: Missing[], open: Exchange | undefined, isProper: boolean, now: number): Fit {
    const owner = owners[0] as Missing;
    const { missing } = this;
    const hasOddSize = !fitReply(owner.exchange.request.pdu, pdu);
    missing.onLate(owner, now);
    if (hasOddSize) missing.onOddSize(owner.exchange.request);
    if (open && hasFunctionOf(open.request.pdu, pdu) && (isProper || hasOddSize || missing.hasAnySize(open))) {
      if (!open.request.write) return { kind: "ambiguous", exchange: open };
      // A write cannot go again, so it waits on.
      open.hear(MAYBE_LATE);
      open.missingUntil = owner.until;
      return { kind: "late", exchange: owner.exchange };
    }
    const isSure = owners.every((other) => missing.serves(other, owner.exchange));
    return { kind: "late", exchange: owner.exchange, proper: isSure ? properReply(owner.exchange, pdu) : undefined };
  }

  private fitUnmatched({ unit, pdu }: Frame, named: Exchange | undefined, { byOrder, unitsMatch }: ReplyMatcher): Fit {
    if (named && !named.isOpen) {
      return {
        kind: "late",
        exchange: named,
        proper: unitsMatch(named.request.unit, unit) ? properReply(named, pdu) : undefined,
      };
    }
    for (const open of this.inFlight.exchanges) open.hear(hasFunctionOf(open.request.pdu, pdu) ? WRONG_IDS : STRAY);
    return named && !byOrder ? { kind: "misfit", exchange: named } : { kind: "stray" };
  }

  /** `fitted` is set if only the echo is odd. */
  private fitOdd(exchange: Exchange, pdu: Uint8Array, fitted: Uint8Array | undefined, matcher: ReplyMatcher): Fit {
    const { request, history } = exchange;
    if (!hasFunctionOf(request.pdu, pdu)) return misfit(exchange, OTHER_FUNCTION);
    if (fitted && !matcher.byOrder) return { kind: "odd", exchange, pdu: fitted };
    if (!matcher.serial && isCutShort(request.pdu, pdu)) return misfit(exchange, WRONG_LENGTH);
    if (exchange.isPassing || (matcher.byOrder && this.isDuplicate(request, pdu))) return misfit(exchange, MAYBE_LATE);
    if (exchange.isResync) return { kind: "odd", exchange, pdu };
    if (history.properFor === request.quantity) return misfit(exchange, ODD_REPLY);
    // If more bytes follow that start no frame, they are the rest of this one.
    if (!matcher.serial && pdu.length < (statedReplySize(pdu) ?? 0)) exchange.hear(WRONG_LENGTH);
    const reply = fitted ?? pdu;
    return { kind: history.oddSize === reply.length ? "odd" : "doubtful", exchange, pdu: reply };
  }

  /** Whether it repeats the last proper reply. A device that clamps a value does so rightly, at the same address. */
  private isDuplicate({ fc, address }: ParsedRequest, pdu: Uint8Array): boolean {
    return Bun.deepEquals(pdu, this.lastProper) && (returnsData(fc) || u16(pdu, 1) !== address);
  }
}
