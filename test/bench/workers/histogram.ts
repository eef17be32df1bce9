/** Buckets 0.5% wide, from 1 µs to beyond any timeout. */
const BUCKETS_PER_E = 200;
const BUCKETS = 20 * BUCKETS_PER_E;

/** Latencies in constant memory, so that recording one never allocates. */
export class Histogram {
  buckets = new Uint32Array(BUCKETS);
  count = 0;
  maxUs = 0;

  add(us) {
    this.buckets[us > 1 ? (Math.log(us) * BUCKETS_PER_E) | 0 : 0]++;
    this.count++;
    if (us > this.maxUs) this.maxUs = us;
  }

  quantileUs(share) {
    let bucket = 0;
    for (let seen = this.buckets[0]; seen < share * this.count; seen += this.buckets[bucket]) bucket++;
    return Math.min(this.maxUs, Math.exp((bucket + 0.5) / BUCKETS_PER_E));
  }
}
