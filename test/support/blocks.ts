import { Rig } from "./rig.ts";
import { times } from "./traffic.ts";
import { read } from "./wire.ts";

export const TTL = 1000;

/** Adjacent reads of two registers each. */
export const pairs = (count, from = 0) => times(count, (i) => read(from + 2 * i, 2));
export const rangeOf = (pdu) => [pdu[1] * 256 + pdu[2], pdu[3] * 256 + pdu[4]];

/** Block reads over everything, on a PLC whose registers hold their own address. */
export class BlockRig extends Rig {
  constructor(plc = {}, config = {}) {
    super({ plc: { cacheRanges: "all", defaultCacheTtlMs: TTL, blockReads: true, ...plc }, ...config });
    this.plc.registers = this.plc.registers.map((_, address) => address);
    this.plc.bits = this.plc.bits.map((_, address) => address % 7 !== 6);
    this.poller = this.client();
  }

  /** Asks one read after another, waiting for each. Returns what reached the PLC, as `[address, quantity]`. */
  cycle(pdus, unit = 1) {
    const { plc, poller } = this;
    const before = plc.requests.length;
    for (const pdu of pdus) {
      poller.sendTo(unit, pdu);
      while (poller.replies.length < poller.tx) this.advance(100);
    }
    return plc.pdus.slice(before).map(rangeOf);
  }

  /** Lets the proxy see each read once, and its reply expire. */
  learn(pdus, unit = 1) {
    this.cycle(pdus, unit);
    this.advance(TTL);
    return this;
  }
}
