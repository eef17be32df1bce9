export const MAX_BCD_WORD = 9999;
export const MAX_BCD_PAIR = 99_999_999;
/** What the high word of a pair counts. */
export const PAIR_BASE = 10_000;

/** 0x1234 gives 1234. Undefined if a nibble is above 9. */
export function decodeBcd(word: number): number | undefined {
  let value = 0;
  for (let shift = 12; shift >= 0; shift -= 4) {
    const digit = (word >> shift) & 0xf;
    if (digit > 9) return undefined;
    value = value * 10 + digit;
  }
  return value;
}

/** 1234 gives 0x1234. The caller keeps `value` within 0 to 9999. */
export function encodeBcd(value: number): number {
  let word = 0;
  for (let shift = 0, rest = value; shift <= 12; shift += 4, rest = Math.floor(rest / 10)) {
    word |= (rest % 10) << shift;
  }
  return word;
}
