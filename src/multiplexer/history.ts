import type { Exchange, ReplyHistory } from "../link/exchange.ts";
import { Fc } from "../modbus/protocol.ts";
import { type ParsedRequest, type Read, readKey } from "../modbus/request.ts";

/** A request is remembered until at least this many others have been asked since, and at most twice as many. */
export const REMEMBERED_REQUESTS = 1024;

/** The share of `chance` that its latest outcome makes up. */
const CHANCE_WEIGHT = 1 / 8;

/** A unit or a request, as far as silence goes. */
class Responder {
  isAnswered = false;
  /** In a row. */
  silences = 0;
  /** How many answers the line had carried when the first of those began. */
  answersBefore = 0;
  /** When it was last sent. */
  triedAt = -Infinity;
  /** It may take a turn among the suspects ahead of time, as when its own came while nobody was asking for it. */
  isOwedTry = false;
}

export class UnitRecord extends Responder {
  isSilent = false;
  /** When it was last refused or given a try while others were being answered. */
  suspendedAt: number | undefined = undefined;

  constructor(readonly id: number) {
    super();
  }
}

/** What is known of one request to one line, whoever asks it. */
export class RequestRecord extends Responder implements ReplyHistory {
  properFor: number | undefined = undefined;
  oddSize: number | undefined = undefined;
  /** How many identical reads are waiting, and how many places in the queue they take. */
  waiting = 0;
  places = 0;
  /** The round trip that an identical read may join. `Sharing` keeps this. */
  joinable: Exchange | undefined = undefined;

  /** Its latest try by itself got no proper reply, so it is not merged and is part of no block. */
  failsAlone = false;
  /** The device has read it whole, so this many more blocks inside it may be lost before that counts as a refusal. */
  lossesLeft = 0;
  /** When a client last asked for it under `blockReads`. */
  askedAt = -Infinity;
  /** How often it has lately been asked for in time, after a neighbour's miss at which it could have been read too. */
  chance = 1;
  private offerEndsAt: number | undefined = undefined;

  constructor(
    readonly unit: UnitRecord,
    /** Undefined unless it reads a table. */
    readonly read: Read | undefined,
  ) {
    super();
  }

  onAsked(now: number): void {
    this.askedAt = now;
    this.settleOffer(now);
  }

  /** A neighbour has missed. Whether or not this is read with it, `chance` learns if that would have paid. */
  offer(ttlMs: number, now: number): void {
    if (now < (this.offerEndsAt ?? now)) return;
    this.settleOffer(now);
    this.offerEndsAt = now + ttlMs;
  }

  private settleOffer(now: number): void {
    if (this.offerEndsAt === undefined) return;
    this.chance += (Number(now < this.offerEndsAt) - this.chance) * CHANCE_WEIGHT;
    this.offerEndsAt = undefined;
  }
}

/** Writes that differ only in their value count as one request. */
function keyOf(request: ParsedRequest): number {
  const { unit, fc, address, isTableRead } = request;
  if (isTableRead || fc === Fc.writeCoils || fc === Fc.writeRegisters) return readKey(request);
  // A table read of an odd size must not be taken for the proper one.
  return -1 - readKey({ unit, fc, address, quantity: 0 });
}

/** The one table of what a line has learnt about requests. Two generations keep it bounded at no cost per lookup. */
export class History {
  readonly units = new Map<number, UnitRecord>();
  private recent = new Map<number, RequestRecord>();
  private older = new Map<number, RequestRecord>();

  recordOf(request: ParsedRequest): RequestRecord {
    const key = keyOf(request);
    return this.recent.get(key) ?? this.remember(key, request);
  }

  *records(): Iterable<RequestRecord> {
    yield* this.recent.values();
    yield* this.older.values();
  }

  private remember(key: number, { unit: id, fc, address, quantity, isTableRead }: ParsedRequest): RequestRecord {
    const unit = this.units.get(id) ?? new UnitRecord(id);
    this.units.set(id, unit);
    const record =
      this.older.get(key) ?? new RequestRecord(unit, isTableRead ? { unit: id, fc, address, quantity } : undefined);
    this.older.delete(key);
    if (this.recent.size >= REMEMBERED_REQUESTS) [this.older, this.recent] = [this.recent, new Map()];
    this.recent.set(key, record);
    return record;
  }
}
