/** Scrambles two 32-bit numbers into one. */
export function mix(a, b) {
  let bits = Math.imul(a ^ (a >>> 16), 0x85ebca6b) + Math.imul(b + 1, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 15), 0xc2b2ae35);
  bits = Math.imul(bits ^ (bits >>> 13), 0x27d4eb2f);
  return (bits ^ (bits >>> 16)) >>> 1;
}

/** What a draw decides. Each has its own number, so that one says nothing of another. */
export const DRAW = { delay: 1, slow: 2, slowDelay: 3, loss: 4, secondLoss: 5, lostPart: 6 };

/**
 * Luck depends on the seed, the unit, the request's bytes and how often those have arrived, and not on the time or on
 * other requests. So the three runs of a seed meet the same faults, however differently they go.
 */
export class Luck {
  arrivals = new Map();

  constructor(seed) {
    this.seed = seed;
  }

  /** Call it once for each arrival. */
  of(unit, pdu) {
    let key = mix(this.seed, unit);
    for (const byte of pdu) key = mix(key, byte);
    const count = this.arrivals.get(key) ?? 0;
    this.arrivals.set(key, count + 1);
    return new Arrival(key, count);
  }
}

class Arrival {
  constructor(key, count) {
    this.key = key;
    this.count = count;
  }

  /** Both ends included. */
  between(draw, [low, high]) {
    return low + (mix(mix(this.key, draw), this.count) % (high - low + 1));
  }

  /** True of exactly one arrival in each `n`, so that no run is much luckier than another. */
  isOneIn(draw, n, count = this.count) {
    return mix(mix(this.key, draw), Math.floor(count / n)) % n === count % n;
  }

  /** One in `n`, and the arrival after it as often as chance would have it. */
  isLost(n) {
    if (this.isOneIn(DRAW.loss, n)) return true;
    return this.count > 0 && this.between(DRAW.secondLoss, [1, n]) === 1 && this.isOneIn(DRAW.loss, n, this.count - 1);
  }
}
