// What the documentation says of one request under one config, worked out register by register.

const wordAt = (pdu, offset) => pdu[offset] * 256 + pdu[offset + 1];
const TABLE_OF = { 1: "coil", 2: "discrete", 3: "holding", 4: "input" };
const READING_FUNCTIONS = [1, 2, 3, 4, 7, 17];

export const same = (a, b) => a.length === b.length && a.every((byte, i) => byte === b[i]);
export const isException = (pdu) => pdu[0] >= 0x80;
export const isWrite = (pdu) => !READING_FUNCTIONS.includes(pdu[0]);
export const isTableRead = (pdu) => pdu[0] <= 4;
export const meet = (a, b) => a.start < b.end && b.start < a.end;

/** `at` is where in the PDU the values of the first address stand. */
const range = (start, count, at) => ({ start, end: start + count, at });

export function readRange(pdu) {
  return pdu[0] <= 4 || pdu[0] === 23 ? range(wordAt(pdu, 1), wordAt(pdu, 3), 2) : undefined;
}

/** Nothing for a function whose effect is unknown. */
export function writtenRange(pdu) {
  if ([5, 6, 22].includes(pdu[0])) return range(wordAt(pdu, 1), 1, 3);
  if ([15, 16].includes(pdu[0])) return range(wordAt(pdu, 1), wordAt(pdu, 3), 6);
  return pdu[0] === 23 ? range(wordAt(pdu, 5), wordAt(pdu, 7), 10) : undefined;
}

/** Whether a write is one that a cached read must not outlive. Both carry the unit id that the PLC sees. */
export function touches(write, read) {
  if (!isTableRead(read.pdu) || (write.unit !== read.unit && write.unit !== 0)) return false;
  const written = writtenRange(write.pdu);
  if (!written) return true;
  return [5, 15].includes(write.pdu[0]) === read.pdu[0] <= 2 && meet(written, readRange(read.pdu));
}

function isMalformed(pdu) {
  const fc = pdu[0];
  if (fc <= 6) return pdu.length !== 5;
  if (fc === 22) return pdu.length !== 7;
  if (![15, 16, 23].includes(fc)) return false;
  const { start, end, at } = writtenRange(pdu);
  const size = fc === 15 ? Math.ceil((end - start) / 8) : (end - start) * 2;
  return pdu[at - 1] !== size || pdu.length !== at + size;
}

/** The settings of one entry of `plcs`. */
export class Rules {
  constructor(file, plc) {
    Object.assign(this, plc, plc.connection);
    this.refreshesAhead = file.cache.refreshAheadPercent > 0;
    const { add, remove } = plc.bcdTags;
    const kept = ({ address }) => !remove.includes(address) && !add.some((tag) => tag.address === address);
    this.tags = [...file.bcdTags.global.filter(kept), ...add].map((tag) => ({
      ...range(tag.address, tag.width / 16),
      whole: tag.format === "uint32",
      ttlMs: tag.cacheTtlMs ?? plc.defaultCacheTtlMs,
    }));
  }

  plcUnit(unit) {
    return this.unitIdMap?.[unit] ?? unit;
  }

  tagsIn(span) {
    return span && span.end > span.start ? this.tags.filter((tag) => meet(tag, span)) : [];
  }

  /** `pdu` is what the PLC must get. If there are `refusals`, it must get nothing, and the client one of these. */
  forward(asked) {
    const fc = asked[0];
    const refusals = this.readOnly && isWrite(asked) ? [1] : [];
    if (isMalformed(asked)) return { pdu: asked, refusals: [...refusals, 3] };
    if (![3, 4, 6, 16, 22, 23].includes(fc)) return { pdu: asked, refusals };

    const written = writtenRange(asked);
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
    if (isException(answer)) return answer;
    if (asked[0] === 6) return asked;
    if (![3, 4, 23].includes(asked[0])) return answer;
    return this.convert(answer, readRange(asked), (words) => {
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

export function isCovered(span, ranges) {
  for (let address = span.start; address < span.end; address++) {
    if (!ranges.some(({ start, end }) => start <= address && address < end)) return false;
  }
  return true;
}

/** Whether the question `wide` asks all that `narrow` does. */
export function includes(wide, narrow) {
  if (wide[0] !== narrow[0]) return false;
  if (!isTableRead(narrow)) return same(wide, narrow);
  const [start, narrowStart] = [wordAt(wide, 1), wordAt(narrow, 1)];
  return start <= narrowStart && narrowStart + wordAt(narrow, 3) <= start + wordAt(wide, 3);
}

/** What the PLC would have said to `narrow`, going by its answer to `wide`. An exception tells nothing of that. */
export function narrowed(wide, answer, narrow) {
  if (same(wide, narrow)) return answer;
  const [skip, count] = [wordAt(narrow, 1) - wordAt(wide, 1), wordAt(narrow, 3)];
  if (isException(answer) || count === 0) return undefined;
  if (narrow[0] > 2) return [narrow[0], count * 2, ...answer.slice(2 + skip * 2, 2 + (skip + count) * 2)];
  const bytes = new Array(Math.ceil(count / 8)).fill(0);
  for (let i = 0; i < count; i++) {
    if (answer[2 + Math.floor((skip + i) / 8)] & (2 ** ((skip + i) % 8))) bytes[Math.floor(i / 8)] += 2 ** (i % 8);
  }
  return [narrow[0], bytes.length, ...bytes];
}
