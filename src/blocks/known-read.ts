import type { Read } from "../modbus/request.ts";

/** The share of `chance` that its latest outcome makes up. */
const CHANCE_WEIGHT = 1 / 8;

/** The device's reply to a read, as it came, from which shorter reads may be answered. */
export interface LongReply {
  readonly range: Read;
  readonly pdu: Uint8Array;
  readonly askedAt: number;
  /** The reads that the proxy made it of. */
  readonly parts?: readonly { readonly known: KnownRead | undefined }[] | undefined;
}

/** What merged reads and blocks have learnt of one read that clients ask. */
export class KnownRead {
  /** It got data last time, alone or in a longer read. Only such reads are merged, or part of a block. */
  isAnswered = false;
  /** How many longer reads in a row that held it have got an exception that says nothing of their range. */
  passingFaults = 0;
  /** The device has read it whole, so this many more blocks inside it may be lost before that counts as a refusal. */
  lossesLeft = 0;
  /** When a client last asked for it under `blockReads`. */
  askedAt = -Infinity;
  /** How often it has lately been asked for in time, after a neighbour's miss at which it could have been read too. */
  chance = 1;
  private offerEndsAt: number | undefined = undefined;

  // `Checks` keeps the rest.
  /** The longer reads whose slice has equalled it alone. */
  checked: readonly Read[] = [];
  /** Its latest reply by itself, and a longer reply since then whose slice differs. */
  alone: Uint8Array | undefined = undefined;
  aloneAt = 0;
  differsFrom: LongReply | undefined = undefined;
  disagreements = 0;
  /** Its reply by itself has not always been the same. */
  hasChanged = false;
  /** Longer reads in a row that were sent for it, and could not be served to it. */
  vainTries = 0;

  constructor(readonly read: Read) {}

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
