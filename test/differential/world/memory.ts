// Registers with values like a real device's, for the scenarios with a cache. Unlike those in registers.ts, a value here
// does not say which read it came from.
import { isRead, wordAt } from "./frames.ts";
import { mix } from "./luck.ts";

export const FIRST_ADDRESS = 100;
/** Each register's values lie in a band of its own, so two registers are equal only while they idle. */
const BAND = 1000;

/** How a register moves within its band. `reads` is how often the device has read it. */
const MOVES = {
  "stands still": () => 0,
  drifts: ({ everyMs }, time) => Math.floor(time / everyMs),
  counts: (_register, _time, reads) => reads,
  toggles: (_register, _time, reads) => reads % 2,
  "is noisy": ({ base }, _time, reads) => mix(base, reads),
};

/** What a faulty device puts at place `i` of a read of `count` registers. `at(i)` is what belongs there. */
export const LONG_READ_FAULTS = {
  "fills only the first": (at, i, { filled, padding }) => (i < filled ? at(i) : padding),
  "pads it all": (_at, _i, { padding }) => padding,
  "skips a missing register": (at, i, { missing }, { address }) =>
    at(address < missing && address + i >= missing ? i + 1 : i),
  "starts one late": (at, i) => at(i + 1),
  reverses: (at, i, _fault, { count }) => at(count - 1 - i),
  "repeats the first": (at, i, { filled }) => at(i % filled),
};

/**
 * Its profile has `registers`, from FIRST_ADDRESS on, and may have:
 *
 * - `longReads: { fault, over, ... }`: how it answers reads of more than `over` registers.
 * - `lateWrites: { afterMs, answers05 }`: when a write shows, and whether it is answered with exception 05.
 *
 * A register is `{ base, moves, idle: { value, fromMs, untilMs } }`, the last being optional.
 */
export class Memory {
  /** The latest last. */
  writes = [];

  constructor(profile) {
    this.profile = profile;
    this.reads = profile.registers.map(() => 0);
  }

  /** Adds the request to `carriedOut`, a read with all the `values` of that moment, and returns its reply. */
  carryOut(carriedOut, at, unit, pdu, answeredAt) {
    const done = { number: carriedOut.length, at, answeredAt, unit, address: wordAt(pdu, 1), count: 1 };
    carriedOut.push(done);
    if (!isRead(pdu)) {
      const { afterMs = 0, answers05 } = this.profile.lateWrites ?? {};
      this.writes.push(Object.assign(done, { value: wordAt(pdu, pdu.length - 2), showsAt: at + afterMs }));
      return answers05 ? [pdu[0] | 0x80, 5] : pdu.slice(0, 5);
    }
    done.count = wordAt(pdu, 3);
    for (let i = 0; i < done.count; i++) this.reads[done.address - FIRST_ADDRESS + i]++;
    done.values = this.profile.registers.map((_, index) => this.valueOf(index, at));
    const shown = this.writes.findLast(({ showsAt }) => showsAt <= at);
    if (shown) done.values[shown.address - FIRST_ADDRESS] = shown.value;
    return this.answer(done, done.values);
  }

  valueOf(index, time) {
    const register = this.profile.registers[index];
    const { base, moves, idle } = register;
    if (idle && idle.fromMs <= time && time < idle.untilMs) return idle.value;
    return base + (MOVES[moves](register, time, this.reads[index]) % BAND);
  }

  /** The reply to a read, while the registers hold these values. */
  answer(read, values) {
    const { longReads } = this.profile;
    const at = (i) => values[read.address - FIRST_ADDRESS + i] ?? 0;
    const reply = [3, read.count * 2];
    for (let i = 0; i < read.count; i++) {
      const value = read.count > longReads?.over ? LONG_READ_FAULTS[longReads.fault](at, i, longReads, read) : at(i);
      reply.push(value >> 8, value & 0xff);
    }
    return reply;
  }
}

export const baseOf = (index) => BAND * (index + 10);
