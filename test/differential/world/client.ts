import { read, writeRegister, writeRegisters } from "../../support/wire.ts";
import { nextId, onReplies, TCP } from "./frames.ts";

export const keepsStrays = ({ givesUp }) => givesUp === "stay" || givesUp === "trust";

/**
 * A Modbus TCP client. Every `periodMs` from `startMs` it makes one poll, and waits `patienceMs` for it. When it has
 * fallen behind it makes the latest poll that is due, and misses those before. A poll is one of:
 *
 * - `reads`: the next of these. With `scans`, at an address that is new each time.
 * - `reads` with `sweeps`: all of them, "at once" or "in turn". In turn, it goes on to the next when it gives one up.
 * - `writes: { units, address, fc, firstValue }`: one write to each unit, pipelined, with values never used before.
 *
 * `givesUp` is "close", "reset", "stay" or "trust". One that stays acts as libmodbus does: it flushes nothing, takes the next
 * frame for its reply, and fails the poll if the transaction id is wrong. One that trusts acts as pysunspec2 does: the
 * same, but its id is always 0, so it believes that frame.
 */
export class Client {
  /** All that it asked, with what came of it. */
  requests = [];
  /** Frames that answer nothing that it waits for. */
  strays = [];
  open = [];
  /** Of a sweep in turn, the reads that are still to come. */
  rest = [];
  /** How often it has waited in vain. */
  silences = 0;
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
    for (const request of profile.writes ? this.nextWrites() : this.nextReads()) {
      this.requests.push(request);
      this.open.push(request);
      this.note?.(profile.name, "sends", request);
      const frame = TCP.pack(request.tx, request.unit, request.pdu);
      bytes = bytes ? bytes.concat(frame) : frame;
    }
    this.end.send(bytes);
    this.patience = clock.after(profile.patienceMs, () => this.giveUp());
    if (keepsStrays(profile) && this.strays.length > 0) this.receive(this.strays.shift());
  }

  nextReads() {
    const { reads, sweeps } = this.profile;
    if (!sweeps) return [this.read(reads[this.poll % reads.length])];
    if (this.rest.length === 0) this.rest = [...reads];
    return this.rest.splice(0, sweeps === "in turn" ? 1 : reads.length).map((each) => this.read(each));
  }

  read({ unit, address, count }) {
    const start = this.profile.scans ? address + this.poll * count : address;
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
    if (this.profile.givesUp !== "trust") this.tx = nextId(this.tx);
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
      this.rest.length = 0;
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
    this.silences++;
    this.note?.(name, `gives up (${givesUp})`);
    if (givesUp === "close") this.end.close();
    if (givesUp === "reset") this.end.reset();
    this.finish();
  }

  finish() {
    const { startMs, periodMs } = this.profile;
    this.patience();
    this.open.length = 0;
    if (this.rest.length > 0) return this.ask();
    this.poll = Math.max(this.poll + 1, Math.floor((this.clock.time - startMs) / periodMs));
    const dueAt = this.dueAt(this.poll);
    if (dueAt < this.untilMs) this.clock.at(dueAt, () => this.ask());
  }

  dueAt(poll) {
    return this.profile.startMs + poll * this.profile.periodMs;
  }
}
