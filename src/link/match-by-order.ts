import type { ReplyMatcher } from "../framing/reply-matcher.ts";
import type { Frame } from "../modbus/framing.ts";
import { dataBytes, Fc, readsBits } from "../modbus/protocol.ts";
import { echoes, fitReply, hasFunctionOf, returnsData } from "../modbus/reply.ts";
import {
  isSameRequest,
  isWellFormed,
  type ParsedRequest,
  readRequest,
  unitsMatch,
  writeOf,
} from "../modbus/request.ts";
import type { Exchange } from "./exchange.ts";

/** How long a reply is reckoned with once its request has been given up, unless the timeout is longer still. */
export const MISSING_MS = 10_000;
export const MAX_MISSING = 256;

/** A sending whose reply has not come, and yet may. */
export interface Missing {
  readonly exchange: Exchange;
  readonly place: number;
  until: number;
  /** Its unit has been sent a write since, so its reply will not do for a retry. */
  isOutdated: boolean;
}

const missingUntil = ({ timeoutMs }: Exchange, now: number): number => now + Math.max(MISSING_MS, timeoutMs);

/**
 * Keeps a late reply from being taken for another request's, where no id can: RTU has none, and some gateways label
 * each reply with the newest id that they have seen. But a unit answers in order. So a frame belongs to the oldest
 * sending that it fits, and shows that no reply is coming for those before it.
 */
export class MissingReplies {
  /** Oldest first. */
  private all: Missing[] = [];
  /** The units that have answered a read with an odd size. */
  private readonly oddUnits = new Set<number>();

  constructor(private readonly link: { readonly matcher: ReplyMatcher }) {}

  get isEmpty(): boolean {
    return this.all.length === 0;
  }

  add(exchange: Exchange, now: number): void {
    // On a unit that ignores resync reads, each write would otherwise leave the next in doubt, for ever.
    const ignoresResync = this.of(exchange.request.unit, now).some((each) => each.exchange.isResync);
    const until = (ignoresResync && exchange.missingUntil) || missingUntil(exchange, now);
    if (this.all.push({ exchange, place: exchange.place, until, isOutdated: false }) > MAX_MISSING) this.all.shift();
  }

  clear(): void {
    this.all = [];
  }

  /** Those that a frame from this unit could answer. */
  of(unit: number, now: number): Missing[] {
    this.all = this.all.filter(({ until }) => now < until);
    return this.all.filter(({ exchange }) => this.link.matcher.unitsMatch(exchange.request.unit, unit));
  }

  /** Those that the frame fits. One that is no proper reply to the open request could be an odd reply to any. */
  fitting({ unit, pdu }: Pick<Frame, "unit" | "pdu">, fitsOpenRequest: boolean, now: number): Missing[] {
    const candidates = this.of(unit, now).filter(({ exchange }) => hasFunctionOf(exchange.request.pdu, pdu));
    const fitting = candidates.filter(
      ({ exchange }) =>
        this.hasAnySize(exchange) || (fitReply(exchange.request.pdu, pdu) && echoes(exchange.request.pdu, pdu)),
    );
    return fitting.length > 0 || fitsOpenRequest ? fitting : candidates;
  }

  /** Whether the missing reply would be a right answer to the exchange too. */
  serves({ exchange, isOutdated }: Missing, { request }: Exchange): boolean {
    return !isOutdated && isSameRequest(exchange.request, request);
  }

  onWriteSent(request: ParsedRequest, unit: number): void {
    for (const missing of this.all) {
      const { request: other } = missing.exchange;
      missing.isOutdated ||= unitsMatch(unit, other.unit) && !isSameRequest(request, other);
    }
  }

  /** Its reply has come. A unit that is so far behind may also be slow with the rest. */
  onLate(owner: Missing, now: number): void {
    for (const later of this.forgetUpTo(owner.exchange.request.unit, owner.place, now)) {
      later.until = Math.max(later.until, missingUntil(later.exchange, now));
    }
  }

  /** If the same request was sent before, this may have been that sending's reply, so one is still missing. */
  onAnswer(exchange: Exchange, pdu: Uint8Array, now: number): void {
    const { request, place } = exchange;
    const [owner] = this.fitting({ unit: request.unit, pdu }, true, now);
    const isRetry = owner !== undefined && this.serves(owner, exchange);
    this.forgetUpTo(request.unit, isRetry ? owner.place : place, now);
    if (!isRetry) return;
    // The same setpoint, written again and again, must not keep its next value in doubt.
    const isRenewed = request.write && owner.place !== owner.exchange.place;
    this.all.push({ ...owner, place, until: isRenewed ? owner.until : missingUntil(exchange, now) });
  }

  onOddSize({ unit, fc }: ParsedRequest): void {
    if (returnsData(fc)) this.oddUnits.add(unit);
  }

  /** Whether its reply could be taken for that of a different request, which is missing or among `open`. */
  isAmbiguous(exchange: Exchange, open: readonly Exchange[], now: number): boolean {
    const { request } = exchange;
    return (
      open.some((other) => this.areAlike(other, exchange) && !isSameRequest(other.request, request)) ||
      this.of(request.unit, now).some((each) => this.areAlike(each.exchange, exchange) && !this.serves(each, exchange))
    );
  }

  /**
   * The smallest read whose reply looks different from the request's. If the last one settled nothing it is of the other
   * table, since a unit may ignore one, and its exceptions all look the same.
   */
  resyncFor(request: ParsedRequest, safeAddress: number | undefined, now: number): ParsedRequest {
    const { unit, isTableRead } = request;
    const writesCoils = request.fc === Fc.writeCoil || request.fc === Fc.writeCoils;
    const own = isTableRead ? request.fc : writesCoils ? Fc.readCoils : Fc.readHoldingRegisters;
    const last = this.of(unit, now).at(-1)?.exchange;
    const fc = last?.isResync && last.request.fc === own ? own + (own % 2 === 1 ? 1 : -1) : own;
    const address = safeAddress ?? (isTableRead ? request.address : (writeOf(unit, request.pdu)?.start ?? 0));
    const isSmallest = fc === request.fc && dataBytes(fc, request.quantity) === dataBytes(fc, 1);
    return readRequest({ unit, fc, address, quantity: isSmallest ? (readsBits(fc) ? 9 : 2) : 1 });
  }

  /** Whether its reply is likely to have an odd size. With four-byte registers, one looks like a read of twice as many. */
  hasAnySize({ request: { unit, fc, pdu }, history }: Exchange): boolean {
    const isUnproven = this.oddUnits.has(unit) && returnsData(fc) && history.properFor === undefined;
    return isUnproven || history.oddSize !== undefined || !isWellFormed(pdu);
  }

  /** Whether two successful replies cannot be told apart. A write's echo is the start of its request. */
  private areAlike(a: Exchange, b: Exchange): boolean {
    const [{ unit, fc, quantity, pdu }, other] = [a.request, b.request];
    if (other.fc !== fc || !this.link.matcher.unitsMatch(unit, other.unit)) return false;
    if (this.hasAnySize(a) || this.hasAnySize(b)) return true;
    return returnsData(fc) ? dataBytes(fc, quantity) === dataBytes(fc, other.quantity) : echoes(pdu, other.pdu);
  }

  /** Returns those of the unit that remain. */
  private forgetUpTo(unit: number, place: number, now: number): Missing[] {
    const ofUnit = this.of(unit, now);
    this.all = this.all.filter((each) => each.place > place || !ofUnit.includes(each));
    return ofUnit.filter((each) => each.place > place);
  }
}
