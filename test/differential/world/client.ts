import { read, writeRegister, writeRegisters } from "../../support/wire.ts";
import { nextId, onReplies, TCP } from "./frames.ts";

/**
 * A Modbus TCP client. Every `periodMs` from `startMs` it makes one poll, and waits `patienceMs` for it. When it has
 * fallen behind it makes the latest poll that is due, and misses those before. A poll is one of:
 *
 * - `reads`: the next of these. With `scans`, at an address that is new each time.
 * - `writes: { units, address, fc, firstValue }`: one write to each unit, pipelined, with values never used before.
 *
 * `givesUp` is "close", "reset" or "stay". One that stays acts as libmodbus does: it flushes nothing, takes the next
 * frame for its reply, and fails the poll if the transaction id is wrong.
 */
export class Client {
  /** All that it asked, with what came of it. */
  requests = [];
  /** Frames that answer nothing that it waits for. */
  strays = [];
  open = [];
  poll = 0;
  tx = 0;

  constructor({ clock, note }, profile, untilMs, dial) {
    this.clock = clock;
    this.note = note;
    this.profile = profile;
    this.untilMs = untilMs;
    this.dial = dial;
    clock.at(profile.startMs, () => this.ask());
  }

  ask() {
    const { clock, profile } = this;
    if (!this.end || this.end.isClosed) this.connect();
    let bytes;
    for (const request of profile.writes ? this.nextWrites() : [this.nextRead()]) {
      this.requests.push(request);
      this.open.push(request);
      this.note?.(profile.name, "sends", request);
      const frame = TCP.pack(request.tx, request.unit, request.pdu);
      bytes = bytes ? bytes.concat(frame) : frame;
    }
    this.end.send(bytes);
    this.patience = clock.after(profile.patienceMs, () => this.giveUp());
    if (profile.givesUp === "stay" && this.strays.length > 0) this.receive(this.strays.shift());
  }

  nextRead() {
    const { reads, scans } = this.profile;
    const { unit, address, count } = reads[this.poll % reads.length];
    const start = scans ? address + this.poll * count : address;
    return this.request(unit, start, count, undefined, read(start, count));
  }

  nextWrites() {
    const { units, address, fc, firstValue } = this.profile.writes;
    return units.map((unit, i) => {
      const value = firstValue + this.poll * units.length + i;
      const pdu = fc === 6 ? writeRegister(address, value) : writeRegisters(address, [value]);
      return this.request(unit, address, 1, value, pdu);
    });
  }

  request(unit, address, count, value, pdu) {
    this.tx = nextId(this.tx);
    const { tx, profile: client } = this;
    const dueAt = this.dueAt(this.poll);
    return { client, tx, unit, address, count, value, pdu, dueAt, sentAt: this.clock.time, reply: null, repliedAt: 0 };
  }

  connect() {
    this.end = this.dial();
    this.end.onData = onReplies(TCP, (frame) => this.receive(frame));
    this.end.onEnd = this.end.onReset = () => {
      this.note?.(this.profile.name, "is hung up on");
      this.end.close();
      if (this.open.length > 0) this.finish();
    };
  }

  receive(frame) {
    this.note?.(this.profile.name, "gets", frame);
    const index = this.open.findIndex(({ tx, unit }) => tx === frame.tx && unit === frame.unit);
    if (index >= 0) {
      const [request] = this.open.splice(index, 1);
      request.reply = frame.pdu;
      request.repliedAt = this.clock.time;
      if (this.open.length === 0) this.finish();
    } else if (this.profile.givesUp === "stay" && this.open.length > 0) this.finish();
    else this.strays.push(frame);
  }

  giveUp() {
    const { name, givesUp } = this.profile;
    this.note?.(name, `gives up (${givesUp})`);
    if (givesUp === "close") this.end.close();
    if (givesUp === "reset") this.end.reset();
    this.finish();
  }

  finish() {
    const { startMs, periodMs } = this.profile;
    this.patience();
    this.open.length = 0;
    this.poll = Math.max(this.poll + 1, Math.floor((this.clock.time - startMs) / periodMs));
    const dueAt = this.dueAt(this.poll);
    if (dueAt < this.untilMs) this.clock.at(dueAt, () => this.ask());
  }

  dueAt(poll) {
    return this.profile.startMs + poll * this.profile.periodMs;
  }
}
