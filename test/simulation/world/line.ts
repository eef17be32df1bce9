import { rtu, tcp } from "./framing.ts";
import { TappedSocket } from "./socket.ts";

/** A device's end of one connection. What it sends arrives in order, cut and joined as TCP pleases. */
export class Line {
  /** The device has hung up, or will once its last bytes are through. */
  ended = false;
  /** It sends nothing more, though the connection stays. */
  mute = false;
  segments = [];
  /** The exchange whose frame the next byte will complete. */
  owed = undefined;

  constructor(device, connection) {
    this.device = device;
    this.world = device.world;
    this.connection = connection;
    this.serial = device.profile.kind === "serial";
    this.framing = this.serial ? rtu : tcp;
    /** When its last bytes are due. All connections to a serial server share the one wire behind it. */
    this.wire = this.serial ? device.serialWire : { lastMs: 0 };
    this.socket = new TappedSocket(this.world, connection.host, this.framing, device.profile.window, this);
  }

  onSent(exchange) {
    exchange.connection = this.connection;
    // The start of a late reply may have been dropped as noise, and then its end runs into the next one.
    if (this.serial && this.connection.midFrame) this.connection.spoiled ??= exchange.sent;
    this.world.history.exchanges.push(exchange);
  }

  onWritten(exchange) {
    this.world.mayStall();
    this.device.receive(this, exchange);
  }

  onClosed() {
    this.connection.closed = this.world.moment();
  }

  /**
   * `completes` is the exchange whose true reply these bytes end, or with `spoils` all but end. `spoils` says that they
   * break the framing, `partial` that the rest of their frame is to follow, and `needsGap` that only a pause after
   * them shows where their frame ends. `needsGapBefore` says the same of where it starts.
   */
  send(bytes, { gapMs = 0, ...marks } = {}) {
    if (this.mute || (this.ended && !this.serial)) return;
    this.segments.push({ ms: this.schedule(gapMs, () => this.flush()), bytes, ...marks });
  }

  hangUp(afterMs = 0) {
    if (this.ended) return;
    this.ended = true;
    const graceful = this.device.random.chance(0.5);
    this.schedule(afterMs, () => {
      if (this.socket.closed) return;
      this.connection.hungUp = true;
      if (graceful) this.socket.deliver(null);
      this.socket.end();
    });
  }

  schedule(gapMs, action) {
    const now = this.world.clock.time;
    this.wire.lastMs = Math.max(this.wire.lastMs, now) + gapMs;
    this.world.toProxy(this.wire.lastMs - now, action);
    return this.wire.lastMs;
  }

  flush() {
    const due = [];
    while (this.segments[0]?.ms <= this.world.clock.time) due.push(this.segments.shift());
    if (due.length === 0) return;
    if (!this.socket.closed) this.deliver(due);
    else if (this.serial) this.device.lines.findLast(({ socket }) => !socket.closed)?.forward(due);
  }

  /** A serial server passes what the wire says to whoever is connected now. */
  forward(segments) {
    if (this.mute) return;
    this.world.note("plc.reply_on_next_connection", this.connection.name);
    const whole = segments.length === 1 && rtu.cut(segments[0].bytes, 0) !== "broken";
    if (!whole) this.connection.spoiled ??= this.world.moment();
    this.deliver(segments);
  }

  deliver(segments) {
    const at = this.world.moment();
    for (const [i, { ms, completes, spoils, needsGap, needsGapBefore, onArrival }] of segments.entries()) {
      const complete = (exchange) => {
        if (exchange && !exchange.replied) Object.assign(exchange, { replied: at, waitedMs: at.ms - ms });
      };
      onArrival?.(at);
      complete(this.owed);
      this.owed = spoils ? completes : undefined;
      if (spoils || (needsGap && i < segments.length - 1) || (needsGapBefore && i > 0)) this.connection.spoiled ??= at;
      if (!spoils) complete(completes);
    }
    this.connection.midFrame = segments.at(-1).partial;
    if (this.connection.midFrame) this.connection.splits.push(at);
    this.socket.deliver(segments.flatMap(({ bytes }) => bytes));
  }
}
