export interface Tag {
  readonly address: number;
  readonly width: 16 | 32;
  /** `words` converts each register alone. `uint32` shows a 32-bit tag as one binary integer. */
  readonly format: "words" | "uint32";
  readonly name: string | undefined;
  /** Undefined takes the PLC's default. */
  readonly cacheTtlMs: number | undefined;
}

export function tagEnd(tag: Pick<Tag, "address" | "width">): number {
  return tag.address + tag.width / 16;
}

const NO_TAGS: readonly Tag[] = [];

/** The tags that share a register with a range. `tags` is sorted by address and free of overlaps. */
function tagsTouching(tags: readonly Tag[], address: number, quantity: number): readonly Tag[] {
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

/** Tags sorted by address and free of overlaps. Deep equality looks only at the digest, however many there are. */
export class TagList {
  readonly digest: string;
  readonly #tags: readonly Tag[];

  /** `digest` is given for the copy of another list, whose tags are in order already. */
  constructor(tags: readonly Tag[], digest?: string) {
    this.#tags = digest === undefined ? tags.toSorted((a, b) => a.address - b.address) : tags;
    this.digest = digest ?? (tags.length === 0 ? "" : Bun.SHA256.hash(JSON.stringify(this.#tags), "base64"));
  }

  get tags(): readonly Tag[] {
    return this.#tags;
  }
}

/** One PLC's tags. The global ones are shared and never copied, so memory does not grow with tags times PLCs. */
export class Tags {
  /** The addresses of the global tags that it does not have: removed, or replaced by its own. */
  readonly hidden: ReadonlySet<number>;
  readonly isEmpty: boolean;

  constructor(
    readonly shared: TagList,
    readonly own: TagList,
    removed: Iterable<number>,
    readonly defaultTtlMs: number,
  ) {
    const isShared = (address: number): boolean => tagsTouching(shared.tags, address, 1)[0]?.address === address;
    this.hidden = new Set([...removed, ...own.tags.map(({ address }) => address)].filter(isShared));
    this.isEmpty = own.tags.length === 0 && shared.tags.length === this.hidden.size;
  }

  /** The tags that share a register with a range: the global ones first. */
  touching(address: number, quantity: number): readonly Tag[] {
    const all = tagsTouching(this.shared.tags, address, quantity);
    const shared = this.hidden.size === 0 ? all : all.filter((tag) => !this.hidden.has(tag.address));
    const own = tagsTouching(this.own.tags, address, quantity);
    if (own.length === 0) return shared;
    return shared.length === 0 ? own : [...shared, ...own];
  }

  /** Every tag with its TTL, by address. */
  toJSON(): (Tag & { cacheTtlMs: number })[] {
    const all = this.touching(0, Infinity).map((tag) => ({ ...tag, cacheTtlMs: tag.cacheTtlMs ?? this.defaultTtlMs }));
    return all.sort((a, b) => a.address - b.address);
  }
}
