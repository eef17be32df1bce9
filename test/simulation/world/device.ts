import { exception } from "../../support/wire.ts";
import { answer } from "./answers.ts";
import { Line } from "./line.ts";
import { sendReply } from "./reply-faults.ts";

/** A PLC: when it can be reached, and when and whether it carries out a request. */
export class Device {
  power = "on";
  lines = [];
  busyUntil = 0;
  serialWire = { lastMs: 0 };

  constructor(world, profile, random) {
    this.world = world;
    this.profile = profile;
    this.random = random;
    for (const { atMs, forMs, power } of profile.outages) {
      world.after(atMs, () => this.setPower(power));
      world.after(atMs + forMs, () => this.setPower("on"));
    }
  }

  /** Whether this fault happens now. Each device has only some of them, so that rare ones get a clear run. */
  suffers(fault) {
    const { faults, faultRate, host } = this.profile;
    if (!faults.has(fault) || !this.random.chance(faultRate)) return false;
    this.world.note(`plc.${fault}`, host);
    return true;
  }

  connectMs() {
    return this.random.int(0, this.suffers("slow_connect") ? 500 : 5);
  }

  accept(connection) {
    const line = new Line(this, connection);
    this.lines.push(line);
    if (this.suffers("no_free_connection")) line.hangUp();
    if (this.suffers("stop_reading")) line.socket.stall(this.random.int(0, 40), this.lateMs());
    return line.socket;
  }

  setPower(power) {
    this.world.note(`plc.${power.replace(" ", "_")}`, this.profile.host);
    // A black hole comes back as a restarted device, which resets the connections that it no longer knows.
    if (power === "off" || this.power === "black hole") for (const line of this.lines) line.hangUp();
    this.power = power;
  }

  receive(line, exchange) {
    const { world, random, profile } = this;
    const now = world.clock.time;
    const isDead = exchange.unit === profile.deadUnit && now < profile.deadUntilMs;
    if (this.power !== "on" || line.ended) return;
    if (this.suffers("lost_request")) return;
    if (isDead) {
      world.note("plc.dead_unit", profile.host);
      return;
    }
    if (this.suffers("hang_up_before")) return line.hangUp();

    const tookMs = this.suffers("delay") ? this.lateMs() : random.int(0, profile.scanMs);
    const startMs = profile.reorders ? now : Math.max(now, this.busyUntil);
    this.busyUntil = startMs + tookMs;
    // A slow request may take effect at any time before its reply, even after the proxy has given up on it.
    const executeMs = startMs + random.int(0, tookMs);
    world.after(executeMs - now, () => this.execute(exchange));
    world.after(startMs + tookMs - now, () => this.reply(line, exchange));
  }

  execute(exchange) {
    const { pdu } = exchange;
    exchange.executed = this.world.moment();
    exchange.answer = this.suffers("exception")
      ? exception(pdu[0], this.random.pick([1, 2, 3, 4, 5, 6, 10, 11]))
      : answer(pdu, this.profile.blockBoundary, this.random);
  }

  reply(line, exchange) {
    if (this.power !== "on" || this.suffers("lost_reply")) return;
    if (this.suffers("hang_up_after")) return line.hangUp();
    sendReply(this, line, exchange);
    if (this.suffers("hang_up_idle")) this.world.after(this.random.int(0, 50), () => line.hangUp());
  }

  /** Around the timeout: often just inside or outside it. */
  lateMs() {
    const { timeoutMs } = this.profile;
    return this.random.chance(0.3) ? timeoutMs + this.random.int(-2, 2) : this.random.int(0, timeoutMs * 2);
  }
}
