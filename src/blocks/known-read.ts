import type { Read } from "../modbus/request.ts";

/** The share of `chance` that its latest outcome makes up. */
const CHANCE_WEIGHT = 1 / 8;

/** What merged reads and blocks have learnt of one read that clients ask. */
export class KnownRead {
  /** Its latest try by itself got no proper reply, so it is not merged and is part of no block. */
  failsAlone = false;
  /** The device has read it whole, so this many more blocks inside it may be lost before that counts as a refusal. */
  lossesLeft = 0;
  /** When a client last asked for it under `blockReads`. */
  askedAt = -Infinity;
  /** How often it has lately been asked for in time, after a neighbour's miss at which it could have been read too. */
  chance = 1;
  private offerEndsAt: number | undefined = undefined;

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
