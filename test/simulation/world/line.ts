import { rtu, tcp } from "./framing.ts";
import { TappedSocket } from "./socket.ts";

/** A device's end of one connection. What it sends arrives in order, cut and joined as TCP pleases. */
export class Line {
  /** The device has hung up, or will once its last bytes are through. */
  ended = false;
  /** It sends nothing more, though the connection stays. */
  mute = false;
  segments = [];
  lastMs = 0;
  /** The exchange whose frame the next byte will complete. */
  owed = undefined;

  constructor(device, connection) {
    this.device = device;
    this.world = device.world;
    this.connection = connection;
    this.framing = device.profile.kind === "serial" ? rtu : tcp;
    this.socket = new TappedSocket(this.world, connection.host, this.framing, device.profile.window, this);
  }

  onSent(exchange) {
    exchange.connection = this.connection;
    this.world.history.exchanges.push(exchange);
  }

  onWritten(exchange) {
    this.device.receive(this, exchange);
  }

  onClosed() {
    this.connection.closed = this.world.moment();
  }

  /** `completes` is the exchange whose true reply these bytes end. `spoils` says that they break the framing. */
  send(bytes, { gapMs = 0, completes = undefined, spoils = false } = {}) {
    if (this.ended || this.mute) return;
    this.segments.push({ ms: this.schedule(gapMs, () => this.flush()), bytes, completes, spoils });
  }

  hangUp() {
    if (this.ended) return;
    this.ended = true;
    const graceful = this.device.random.chance(0.5);
    this.schedule(0, () => {
      if (this.socket.closed) return;
      this.connection.hungUp = true;
      if (graceful) this.socket.deliver(null);
      this.socket.end();
    });
  }

  schedule(gapMs, action) {
    const now = this.world.clock.time;
    this.lastMs = Math.max(this.lastMs, now) + gapMs;
    this.world.after(this.lastMs - now, action);
    return this.lastMs;
  }

  flush() {
    if (this.socket.closed || !(this.segments[0]?.ms <= this.world.clock.time)) return;
    const at = this.world.moment();
    const chunk = [];
    while (this.segments[0]?.ms <= at.ms) {
      const { bytes, completes, spoils } = this.segments.shift();
      if (this.owed) this.owed.replied ??= at;
      this.owed = completes && spoils ? completes : undefined;
      if (spoils) this.connection.spoiled ??= at;
      else if (completes) completes.replied ??= at;
      chunk.push(...bytes);
    }
    this.socket.deliver(chunk);
  }
}
