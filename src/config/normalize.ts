import { ADDRESS_SPACE, TABLES } from "../modbus/protocol.ts";
import { ADDRESS_KEYS, doubtOfThousands, HAS_THOUSANDS } from "./doubts.ts";
import { nearest } from "./nearest.ts";
import { type Findings, MAX_PROBLEMS, type Path } from "./problems.ts";
import { sameKey, type Tree } from "./tree.ts";

/** As much of a valibot schema as it takes to walk one. */
export interface Shape {
  readonly type: string;
  readonly wrapped?: Shape;
  readonly entries?: Readonly<Record<string, Shape>>;
  readonly item?: Shape;
  readonly value?: Shape;
  readonly options?: readonly unknown[];
  /** The schema's `guard` sets this. */
  readonly isGuard?: boolean;
}

const ALL_TABLES = Object.keys(TABLES).map((table) => ({ table, address: 0, count: ADDRESS_SPACE }));

/** What other programs call the key for a device's unit id. */
const UNIT_ID = /^((unit|slave|device)[-_ ]?id|unit|slave|id)$/i;
const UNIT_ID_HINT = 'a client\'s unit id is passed on as it is. To change it, set unitIdMap, such as { "1": 2 }';

const BOOLEANS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));

/**
 * Turns what a person wrote into what the schema expects: keys in their own letter case, values trimmed and out of
 * their quotes, and null as absent. A value that will not turn is left for the schema to reject.
 */
export class Normalizer {
  constructor(
    private readonly root: Shape,
    private readonly findings: Findings,
    /** A file shared with the .NET service holds keys that mean nothing here. */
    private readonly toleratesUnknownKeys: boolean,
  ) {}

  value(tree: Tree, shape: Shape, path: Path, isInGuard = false): unknown {
    const isGuarded = isInGuard || shape.isGuard === true;
    if (shape.wrapped) return this.value(tree, shape.wrapped, path, isGuarded);
    if (tree.kind === "scalar") {
      if (path.at(-1) === "cacheRanges" && sameKey(tree.text.trim(), "all")) return ALL_TABLES;
      // YAML makes a number of bare hex, but hex is how a doubtful address is confirmed.
      if (ADDRESS_KEYS.includes(String(path.at(-1))) && /^0x[\da-f]+$/i.test(tree.text)) return tree.text;
      if (shape.type === "union" && typeof tree.value === "number" && HAS_THOUSANDS.test(tree.text))
        this.findings.warn(path, doubtOfThousands(tree.text));
      if (tree.value !== null && tree.value !== undefined) return coerce(tree, shape);
      if (isGuarded) this.findings.error(path, "is blank; give it a value, or delete the key");
      return undefined;
    }
    const { item } = shape;
    if (tree.kind === "list") {
      // valibot takes an array for an object, so a list out of place goes on as text.
      return item ? tree.items.map((child, i) => this.value(child, item, [...path, i], isGuarded) ?? null) : "a list";
    }
    return shape.entries || shape.value ? this.map(tree.entries, shape, path, isGuarded) : {};
  }

  private map(
    entries: readonly [string, Tree][],
    shape: Shape,
    path: Path,
    isGuarded: boolean,
  ): Record<string, unknown> {
    const result = new Map<string, unknown>();
    const known = shape.entries ?? {};
    let token: [key: string, origin: string | undefined] | undefined;
    for (const [written, tree] of entries) {
      const key = Object.hasOwn(known, written)
        ? written
        : (Object.keys(known).find((name) => sameKey(name, written)) ?? written.trim());
      const child = Object.hasOwn(known, key) ? known[key] : shape.value;
      // In YAML's braces a comma ends a value, and the rest of the secret would be shown as a key.
      if (!child && token && token[1] === tree.origin && tree.kind === "scalar" && tree.value === null)
        this.findings.error(
          [...path, token[0]],
          "is followed by a key with no value; quote a token that holds a comma",
          tree.origin,
        );
      else if (!child) this.unknownKey([...path, key], tree, Object.keys(known), isGuarded);
      else if (result.has(key)) this.findings.error([...path, key], "duplicate key: it is given twice", tree.origin);
      else result.set(key, this.value(tree, child, [...path, key], isGuarded));
      if (/token$/i.test(key)) token = [key, tree.origin];
    }
    return Object.fromEntries([...result].filter(([, value]) => value !== undefined));
  }

  private unknownKey(path: Path, { origin }: Tree, known: readonly string[], isGuarded: boolean): void {
    const written = String(path.at(-1));
    // A file of nothing but wrong keys is not worth a guess at each.
    const isTold = this.findings.errors.count + this.findings.warnings.count < 4 * MAX_PROBLEMS;
    const guess = isTold ? (placeOf(written, path.slice(0, -1), this.root) ?? nearest(written, known)) : undefined;
    const isUnitId = UNIT_ID.test(written) && known.includes("unitIdMap");
    const hint = isUnitId ? UNIT_ID_HINT : guess && `did you mean ${guess}?`;
    if (this.toleratesUnknownKeys && !isGuarded) {
      this.findings.warn(path, `has no meaning here, and is ignored${hint ? `; ${hint}` : ""}`, origin);
    } else if (path.length === 1 && written === "devices") {
      this.findings.error(path, "unknown key; if this is a file of modbus-proxy's, see mbproxy convert", origin);
    } else {
      this.findings.error(path, `unknown key; ${hint ?? `the keys here are ${known.join(", ")}`}`, origin);
    }
  }
}

/** Every path at which the schema has a key, as in `plcs[].connection.connectDelayMs`. */
function pathsOf(written: string, shape: Shape, prefix: string): string[] {
  if (shape.wrapped) return pathsOf(written, shape.wrapped, prefix);
  if (shape.item) return pathsOf(written, shape.item, `${prefix.slice(0, -1)}[].`);
  return Object.entries(shape.entries ?? {}).flatMap(([key, child]) => [
    ...(sameKey(key, written) ? [prefix + key] : []),
    ...pathsOf(written, child, `${prefix}${key}.`),
  ]);
}

/** Where a key belongs that stands under the wrong parent: below that parent if it can, or else nearest the top. */
function placeOf(written: string, parent: Path, root: Shape): string | undefined {
  const here = parent
    .map((step) => (typeof step === "number" ? "[]" : `.${step}`))
    .join("")
    .slice(1);
  const prefix = here && `${here}.`;
  const places = pathsOf(written, root, "").sort((a, b) => a.split(".").length - b.split(".").length);
  const below = places.find((place) => place.startsWith(prefix) && !place.startsWith("defaults."));
  const inDefaults = places.find((place) => prefix.startsWith("defaults") && place.startsWith(prefix));
  const found = (inDefaults ?? below)?.slice(prefix.length);
  if (found) return found;
  const elsewhere = places.find((place) => !place.startsWith("defaults."));
  return elsewhere && !elsewhere.includes(".") ? `${elsewhere} at the top of the file` : elsewhere;
}

function coerce({ value, text }: Tree & { kind: "scalar" }, shape: Shape): unknown {
  const trimmed = text.trim();
  if (shape.type === "string") return trimmed;
  // As text these are refused: 02060 may be meant as octal, and 1.000 as a thousand.
  if ((shape.type === "union" ? /^0\d/ : HAS_THOUSANDS).test(trimmed)) return trimmed;
  if (typeof value !== "string") return shape.type === "boolean" ? (BOOLEANS.get(trimmed) ?? value) : value;
  if (shape.type === "number") return /^[+-]?\d+(\.\d+)?$/.test(trimmed) ? Number(trimmed) : trimmed;
  if (shape.type === "boolean") return BOOLEANS.get(trimmed.toLowerCase()) ?? trimmed;
  if (shape.type === "picklist") return shape.options?.find((option) => sameKey(String(option), trimmed)) ?? trimmed;
  return trimmed;
}
