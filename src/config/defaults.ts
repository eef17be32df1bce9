// `defaults` is laid under each PLC entry before the schema sees it, so every rule holds for what an entry inherits.
import { type Path, Unreadable } from "./problems.ts";
import { MAX_VALUES } from "./tree.ts";

export type Keys = Readonly<Record<string, unknown>>;

export const isKeys = (value: unknown): value is Keys =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** An entry that says where its device is inherits nothing of the other kind of line. */
const NOT_WITH: Readonly<Record<string, readonly string[]>> = { host: ["serial"], serial: ["host", "port", "tls"] };

function sizeOf(value: unknown): number {
  if (typeof value !== "object" || value === null) return 1;
  return Object.values(value).reduce((sum: number, item) => sum + sizeOf(item), 1);
}

/** Sections are merged key by key. A list or a `unitIdMap` is one value. */
function merge(defaults: Keys, own: Keys): Keys {
  const merged: Record<string, unknown> = { ...defaults, ...own };
  for (const [key, inherited] of Object.entries(defaults)) {
    const value = own[key];
    if (key !== "unitIdMap" && isKeys(inherited) && isKeys(value)) merged[key] = merge(inherited, value);
  }
  return merged;
}

function inheritable(defaults: Keys, own: Keys): Keys {
  const barred = Object.entries(NOT_WITH).flatMap(([key, others]) => (key in own ? others : []));
  return Object.fromEntries(Object.entries(defaults).filter(([key]) => !barred.includes(key)));
}

export function withDefaults(document: Keys): Keys {
  const { defaults, ...rest } = document;
  const { plcs } = rest;
  if (!isKeys(defaults) || !Array.isArray(plcs)) return document;
  if (sizeOf(defaults) * plcs.length > MAX_VALUES) {
    throw new Unreadable(
      `defaults come to more than ${MAX_VALUES} values over all PLCs; put shared tags in bcdTags.global`,
    );
  }
  return { ...rest, plcs: plcs.map((plc) => (isKeys(plc) ? merge(inheritable(defaults, plc), plc) : plc)) };
}

/** The path under `defaults`, if that is where an entry has the key from. */
export function writtenPath(document: Keys, path: Path): Path {
  const [top, index, ...steps] = path;
  if (top !== "plcs" || typeof index !== "number" || !Array.isArray(document.plcs)) return path;
  let [own, inherited]: unknown[] = [document.plcs[index], document.defaults];
  for (const step of steps) {
    if (!isKeys(own) || !isKeys(inherited) || inherited[step] === undefined) return path;
    if (own[step] === undefined) return ["defaults", ...steps];
    [own, inherited] = [own[step], inherited[step]];
  }
  return path;
}
