export interface Tag {
  readonly address: number;
  readonly width: 16 | 32;
  /** `words` converts each register alone. `uint32` shows a 32-bit tag as one binary integer. */
  readonly format: "words" | "uint32";
  readonly name: string | undefined;
  readonly cacheTtlMs: number;
}

export function tagEnd(tag: Pick<Tag, "address" | "width">): number {
  return tag.address + tag.width / 16;
}

const NO_TAGS: readonly Tag[] = [];

/** The tags that share a register with a range. `tags` is sorted by address and free of overlaps. */
export function tagsTouching(tags: readonly Tag[], address: number, quantity: number): readonly Tag[] {
  let first = 0;
  for (let high = tags.length; first < high; ) {
    const middle = (first + high) >> 1;
    if (tagEnd(tags[middle] as Tag) <= address) first = middle + 1;
    else high = middle;
  }
  let last = first;
  while (last < tags.length && (tags[last] as Tag).address < address + quantity) last++;
  return last === first || quantity === 0 ? NO_TAGS : tags.slice(first, last);
}
