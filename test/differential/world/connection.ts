const LATENCY_MS = 1;
/** How many bytes a serial adapter gathers before it hands them over. */
const BURST = 8;

/** One end of a connection. Its owner sets `onData`, `onEnd` (the peer's FIN) and `onReset`. Bytes are plain arrays. */
class End {
  isClosed = false;
  /** What has been sent while the path is blocked, and is still in this end's kernel. */
  unsent;
  onData = () => {};
  onEnd = () => this.close();
  onReset = () => {};

  constructor(clock) {
    this.clock = clock;
  }

  send(bytes) {
    if (!this.isClosed) this.carry(() => this.peer.receive(bytes));
  }

  /** With FIN, behind what was sent. */
  close() {
    if (this.isClosed) return;
    this.isClosed = true;
    this.carry(() => this.peer.isClosed || this.peer.onEnd());
  }

  /** What is unsent is never delivered. */
  reset() {
    if (this.isClosed) return;
    this.isClosed = true;
    if (this.unsent) this.unsent = [];
    this.carry(() => this.peer.receiveReset());
  }

  /** Nothing that this end sends gets through until then. */
  blockUntil(time) {
    if (this.unsent) return;
    this.unsent = [];
    this.clock.at(time, () => {
      const { unsent } = this;
      this.unsent = undefined;
      for (const arrive of unsent) this.carry(arrive);
    });
  }

  carry(arrive) {
    if (this.unsent) this.unsent.push(arrive);
    else this.clock.at(this.clock.time + LATENCY_MS, arrive);
  }

  receive(bytes) {
    if (this.isClosed) this.carry(() => this.peer.receiveReset());
    else this.onData(bytes);
  }

  receiveReset() {
    if (this.isClosed) return;
    this.isClosed = true;
    this.onReset();
  }
}

/** One end of a serial line, on which bytes take time. Two talkers do not garble each other. */
class SerialEnd extends End {
  quietAt = 0;

  constructor(clock, baud) {
    super(clock);
    this.characterMs = 10_000 / baud;
  }

  send(bytes) {
    if (this.isClosed) return;
    const start = Math.max(this.clock.time, this.quietAt);
    for (let from = 0; from < bytes.length; from += BURST) {
      const burst = bytes.slice(from, from + BURST);
      this.clock.at(start + (from + burst.length) * this.characterMs, () => this.peer.receive(burst));
    }
    this.quietAt = start + (bytes.length + 3.5) * this.characterMs;
  }
}

/** Hands one end of a new connection to `accept`, and returns the other. With a `baud`, it is a serial line. */
export function connect(clock, accept, baud) {
  const makeEnd = () => (baud ? new SerialEnd(clock, baud) : new End(clock));
  const near = makeEnd();
  near.peer = makeEnd();
  near.peer.peer = near;
  accept(near.peer);
  return near;
}
