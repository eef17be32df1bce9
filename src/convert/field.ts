import { formatPath, type Path, Unreadable } from "../config/problems.ts";
import { sameKey, type Tree } from "../config/tree.ts";

/** What a conversion could not do, one line each. */
export interface Losses {
  /** Settings that were not carried over. One that several devices share is named once. */
  readonly settings: Set<string>;
  /** Devices that the result does not serve. */
  readonly devices: string[];
}

/** One value of the file being converted, which may be absent. */
export class Field {
  constructor(
    private readonly tree: Tree | undefined,
    private readonly path: Path,
    private readonly losses: Losses,
  ) {}

  get kind(): Tree["kind"] | undefined {
    return this.tree?.kind;
  }

  /** False if it is absent, null, blank or an empty collection: add-ons store unused options in all these ways. */
  get isSet(): boolean {
    if (this.tree?.kind === "map") return this.tree.entries.length > 0;
    if (this.tree?.kind === "list") return this.tree.items.length > 0;
    return Boolean(this.text);
  }

  get isFalse(): boolean {
    return this.kind === "scalar" && /^(false|no|off|0)$/i.test(this.text ?? "");
  }

  get text(): string | undefined {
    if (this.tree && this.tree.kind !== "scalar") throw this.error("must be a single value");
    return this.tree?.value === undefined || this.tree.value === null ? undefined : this.tree.text.trim();
  }

  get items(): Field[] {
    if (this.tree?.kind !== "list") throw this.error("must be a list");
    return this.tree.items.map((item, i) => this.child(i, item));
  }

  get entries(): [string, Field][] {
    if (this.tree?.kind !== "map") {
      if (this.text === undefined) return [];
      throw this.error("must be a set of keys");
    }
    return this.tree.entries.map(([key, tree]) => [key, this.child(key, tree)]);
  }

  /** The field under this key, with no judgement of the other keys. */
  get(key: string): Field {
    const entries = this.tree?.kind === "map" ? this.tree.entries : [];
    return this.child(key, entries.find(([written]) => sameKey(written, key))?.[1]);
  }

  has(...keys: string[]): boolean {
    return keys.some((key) => this.get(key).kind !== undefined);
  }

  /** The fields under these keys. Every other key is reported as not carried over. */
  pick<Key extends string>(...keys: Key[]): Record<Key, Field> {
    const seen = new Set<Key>();
    for (const [written, field] of this.entries) {
      const key = keys.find((name) => sameKey(name, written));
      if (!key) field.drop("mbproxy has nothing like it");
      else if (seen.has(key)) throw field.error("duplicate key");
      else seen.add(key);
    }
    return Object.fromEntries(keys.map((key) => [key, this.get(key)])) as Record<Key, Field>;
  }

  /** Reads a time in seconds. */
  milliseconds(defaultSeconds: number): number {
    const seconds = Number(this.text ?? defaultSeconds);
    if (!(seconds >= 0)) throw this.error("must be a number of seconds");
    return Math.round(seconds * 1000);
  }

  /** For a setting that a device can do without: a value that `read` refuses is reported, and stops nothing. */
  optional<Value>(expected: string, read: (text: string) => Value | undefined): Value | undefined {
    if (!this.isSet) return undefined;
    const value = this.kind === "scalar" ? read(this.text ?? "") : undefined;
    if (value === undefined) this.drop(`is not ${expected}`);
    return value;
  }

  /** Reports this setting as not carried over. */
  drop(reason: string): void {
    this.losses.settings.add(`${formatPath(this.path) || "the file"}: ${reason}`);
  }

  /** Reports the device that this field describes as missing from the result. */
  leaveOut(name: string | undefined, reason: string): [] {
    this.losses.devices.push(`${formatPath(this.path)}${name ? ` (${name})` : ""}: ${reason}`);
    return [];
  }

  error(message: string): Unreadable {
    return new Unreadable(`${formatPath(this.path) || "the file"} ${message}`, this.tree?.origin);
  }

  private child(step: string | number, tree: Tree | undefined): Field {
    return new Field(tree, [...this.path, step], this.losses);
  }
}
