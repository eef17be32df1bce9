/** Far more than any run needs, so that a timer that sets itself for ever fails the seed and does not hang it. */
const MAX_EVENTS = 2_000_000;
/** Added to a timer's place in the order, to put it behind all others that are due at the same time. */
const LAST = 2 ** 40;

const isBefore = (a, b) => a.at < b.at || (a.at === b.at && a.order < b.order);

/** Simulated time, on a binary heap. Timers due at the same time fire in the order in which they were set. */
export class Clock {
  time = 0;
  heap = [];
  timersSet = 0;

  now() {
    return this.time;
  }

  wallMs() {
    return Date.UTC(2026, 0, 1) + this.time;
  }

  after(delayMs, callback) {
    return cancelling(this.at(this.time + delayMs, callback));
  }

  afterInput(callback) {
    return cancelling(this.at(this.time, callback, LAST));
  }

  at(at, callback, behind = 0) {
    const { heap } = this;
    const timer = { at: Math.max(at, this.time), order: behind + this.timersSet++, callback };
    let index = heap.length;
    while (index > 0 && isBefore(timer, heap[(index - 1) >> 1])) {
      heap[index] = heap[(index - 1) >> 1];
      index = (index - 1) >> 1;
    }
    heap[index] = timer;
    return timer;
  }

  runUntil(end) {
    for (let events = 0; this.heap.length > 0 && this.heap[0].at <= end; events++) {
      if (events > MAX_EVENTS) throw new Error(`timers keep firing at ${this.time} ms`);
      const { at, callback } = this.takeFirst();
      this.time = at;
      callback?.();
    }
  }

  takeFirst() {
    const { heap } = this;
    const first = heap[0];
    const last = heap.pop();
    if (first === last) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}

const cancelling = (timer) => () => {
  timer.callback = undefined;
};
