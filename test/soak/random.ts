import { createHash } from "node:crypto";

/** A stream of choices for each actor, so that timing cannot change which choices a seed gives it. */
export class Random {
  constructor(seed, actor) {
    this.state = createHash("sha256").update(`${seed} ${actor}`).digest().readUInt32BE(0) || 1;
  }

  /** From `least` to `most`, both included. Marsaglia's xorshift32. */
  between(least, most) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return least + Math.floor(((this.state >>> 0) / 2 ** 32) * (most - least + 1));
  }

  oneIn(count) {
    return this.between(1, count) === 1;
  }

  pick(items) {
    return items[this.between(0, items.length - 1)];
  }

  /** Endless, and every item comes once before any comes again. */
  *deal(items) {
    for (;;) {
      const deck = [...items];
      while (deck.length > 0) yield deck.splice(this.between(0, deck.length - 1), 1)[0];
    }
  }
}
