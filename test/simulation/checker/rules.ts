// What the documentation says of one request under one config, worked out register by register.
import {
  isCovered,
  isException,
  isMalformed,
  isTableRead,
  meet,
  range,
  readRange,
  wordAt,
  writtenRange,
} from "./pdus.ts";

const TABLE_OF = { 1: "coil", 2: "discrete", 3: "holding", 4: "input" };

/** Whether a write is one that a cached read must not outlive. Both are calls, and either's `invalidate` widens it. */
export function touches(write, read, widenedBy = [write, read]) {
  const scopes = widenedBy.map(({ rules }) => rules.invalidate);
  if (scopes.includes("device")) return true;
  const isAnyUnit = (unit) => unit === 0 || unit === 255;
  const isAlias = read.rules.isSerial ? write.unit === 0 : isAnyUnit(write.unit) || isAnyUnit(read.unit);
  if (write.unit !== read.unit && !isAlias) return false;
  const written = !isMalformed(write.pdu) && writtenRange(write.pdu);
  if (!written || scopes.includes("unit")) return true;
  return [5, 15].includes(write.pdu[0]) === read.pdu[0] <= 2 && meet(written, readRange(read.pdu));
}

/** The settings of one entry of `plcs`. */
export class Rules {
  constructor(file, plc) {
    Object.assign(this, plc, plc.connection);
    const line = file.plcs.find(({ host }) => host === plc.host).connection;
    const { enabled, maxParties } = file.resilience.readCoalescing;
    this.isSerial = plc.protocol === "rtu-over-tcp";
    this.takesAnySize = line.lenientFraming;
    this.heartbeatMs = line.keepalive.backendHeartbeatIdleMs;
    this.maxParties = enabled && plc.shareReads !== false ? maxParties : 1;
    this.refreshesAhead = file.cache.refreshAheadPercent > 0;
    const { add, remove } = plc.bcdTags;
    const kept = ({ address }) => !remove.includes(address) && !add.some((tag) => tag.address === address);
    this.tags = [...file.bcdTags.global.filter(kept), ...add].map((tag) => ({
      ...range(tag.address, tag.width / 16),
      whole: tag.format === "uint32",
      ttlMs: tag.cacheTtlMs ?? plc.defaultCacheTtlMs,
    }));
  }

  answers(unit) {
    return this.units?.includes(unit) ?? true;
  }

  plcUnit(unit) {
    return this.unitIdMap?.[unit] ?? unit;
  }

  tagsIn(span) {
    return span && span.end > span.start ? this.tags.filter((tag) => meet(tag, span)) : [];
  }

  /** Whether the reply to a request holds a tag. */
  decodes(asked) {
    return asked[0] > 2 && this.tagsIn(readRange(asked)).length > 0;
  }

  /**
   * `pdu` is what the PLC must get. If there are `refusals`, it must get nothing, and the client one of these.
   * `mayRefuse` is the exception for a request of the wrong size, whose range is unknown, where there are tags.
   */
  forward(asked) {
    const fc = asked[0];
    const isForwardedOdd = isMalformed(asked) && this.takesAnySize;
    const refusals = [];
    if (isForwardedOdd) return { pdu: asked, refusals, mayRefuse: this.tags.length > 0 && 3 };
    if (isMalformed(asked)) return { pdu: asked, refusals: [3] };
    if (![3, 4, 6, 16, 22, 23].includes(fc)) return { pdu: asked, refusals };

    const written = writtenRange(asked);
    if (fc === 16 && asked[5] !== wordAt(asked, 3) * 2) {
      return { pdu: asked, refusals: this.tagsIn(written).length > 0 ? [3] : [] };
    }
    for (const span of [readRange(asked), written]) {
      const halved = (tag) => tag.whole && (tag.start < span.start || tag.end > span.end);
      if (this.tagsIn(span).some((tag) => fc === 22 || halved(tag))) refusals.push(2);
    }
    if (refusals.length > 0) return { pdu: asked, refusals };
    const pdu = this.convert(asked, written, (words) => {
      const digits = String(words.length === 2 ? words[1] * 65536 + words[0] : words[0]).padStart(
        words.length * 4,
        "0",
      );
      if (digits.length > words.length * 4) refusals.push(3);
      return [digits.slice(-4), digits.slice(0, 4)].map((four) => Number.parseInt(four, 16));
    });
    return { pdu, refusals };
  }

  /** What the client must get, given the PLC's reply to that very request. */
  back(asked, answer) {
    if (isException(answer) || isMalformed(asked)) return answer;
    if (asked[0] === 6) return asked;
    if (![3, 4, 23].includes(asked[0])) return answer;
    return this.decode(answer, readRange(asked));
  }

  /** What the client must get for an echo that differs from its write. */
  backOdd(echo) {
    if (echo[0] !== 6 || echo.length !== 5) return echo;
    return this.decode(echo, { start: wordAt(echo, 1), end: wordAt(echo, 1) + 1, at: 3 });
  }

  decode(pdu, span) {
    return this.convert(pdu, span, (words) => {
      const digits = words.reduce((text, word) => word.toString(16).padStart(4, "0") + text, "");
      return /^\d+$/.test(digits) ? [Number(digits) % 65536, Math.floor(Number(digits) / 65536)] : words;
    });
  }

  /** Passes each number that is tagged, as one word or as two with the low one first, through `change`. */
  convert(pdu, span, change) {
    const result = [...pdu];
    for (const tag of this.tagsIn(span)) {
      const numbers = tag.whole
        ? [[tag.start, tag.start + 1]]
        : [[tag.start], [tag.start + 1]].slice(0, tag.end - tag.start);
      for (const addresses of numbers) {
        if (addresses.some((address) => address < span.start || address >= span.end)) continue;
        const offsets = addresses.map((address) => span.at + 2 * (address - span.start));
        const words = change(offsets.map((offset) => wordAt(pdu, offset)));
        for (const [i, offset] of offsets.entries()) result.splice(offset, 2, words[i] >> 8, words[i] & 0xff);
      }
    }
    return result;
  }

  ttlMs(pdu) {
    if (!isTableRead(pdu)) return 0;
    const span = readRange(pdu);
    const tags = pdu[0] > 2 ? this.tagsIn(span) : [];
    const ranges = this.cacheRanges
      .filter(({ table }) => table === TABLE_OF[pdu[0]])
      .map(({ address, count, cacheTtlMs }) => ({
        ...range(address, count),
        ttlMs: cacheTtlMs ?? this.defaultCacheTtlMs,
      }))
      .filter((other) => meet(other, span));
    if (tags.length === 0 && !(ranges.length > 0 && isCovered(span, ranges))) return 0;
    return Math.min(...[...tags, ...ranges].map(({ ttlMs }) => ttlMs));
  }
}
