// Which keys a config was written with, and a digest of each value: enough to tell what changed, and never a secret.
import { isKeys, type Keys } from "./defaults.ts";

export type Format = "json" | "yaml" | "toml";

/** By dotted path, such as `connection.requestGapMs`. A list is one value. */
export type Digests = ReadonlyMap<string, number>;

export interface Outline {
  readonly format: Format;
  readonly top: Digests;
  /** By name. */
  readonly plcs: ReadonlyMap<string, Digests>;
}

function digestsOf(keys: Keys, prefix = ""): [string, number][] {
  return Object.entries(keys).flatMap(([key, value]): [string, number][] =>
    isKeys(value) && Object.keys(value).length > 0
      ? digestsOf(value, `${prefix}${key}.`)
      : [[prefix + key, Bun.hash.crc32(JSON.stringify(value))]],
  );
}

/** `document` is valid. */
export function outlineOf({ plcs, ...top }: Keys, format: Format): Outline {
  const entries = (plcs as Keys[]).map(({ name, ...keys }) => [name as string, new Map(digestsOf(keys))] as const);
  return { format, top: new Map(digestsOf(top)), plcs: new Map(entries) };
}

const changedKeys = (old: Digests, now: Digests): string[] =>
  [...new Set([...old.keys(), ...now.keys()])].filter((key) => old.get(key) !== now.get(key));

/** The keys that were added, removed or changed, as in `plcs[Mixer].readOnly`. */
export function changesOf(old: Outline, now: Outline): string[] {
  const ofPlcs = [...new Set([...old.plcs.keys(), ...now.plcs.keys()])].flatMap((name) => {
    const [before, after] = [old.plcs.get(name), now.plcs.get(name)];
    if (!before || !after) return `plcs[${name}] ${after ? "added" : "removed"}`;
    return changedKeys(before, after).map((key) => `plcs[${name}].${key}`);
  });
  return [...changedKeys(old.top, now.top), ...ofPlcs];
}
