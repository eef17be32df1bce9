/** Mulberry32, from a scrambled seed so that neighbouring seeds share no stretch of their sequence. */
export class Random {
  constructor(seed) {
    this.state = Math.imul(seed ^ (seed >>> 15) ^ 0x9e3779b9, 0x85ebca6b);
  }

  /** From 0 up to 1. */
  next() {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  /** Both ends included. */
  int(low, high) {
    return low + Math.floor(this.next() * (high - low + 1));
  }

  chance(probability) {
    return this.next() < probability;
  }

  pick(items) {
    return items[this.int(0, items.length - 1)];
  }

  list(count, make) {
    const items = [];
    for (let i = 0; i < count; i++) items.push(make(i));
    return items;
  }

  /** Endless, and every item comes once before any comes again. */
  *deal(items) {
    for (;;) {
      const deck = [...items];
      while (deck.length > 0) yield deck.splice(this.int(0, deck.length - 1), 1)[0];
    }
  }

  /** A stream of its own, so that neither timing nor a change in the proxy reshuffles the whole scenario. */
  fork() {
    return new Random(this.int(0, 2 ** 31));
  }
}
