// The rules that span several keys. They run on whatever the schema could read, so that all errors come at once.
import { tagEnd } from "../bcd/tags.ts";
import { ADDRESS_SPACE } from "../modbus/protocol.ts";
import { checkLines, checkPorts } from "./address-checks.ts";
import { type Findings, formatPath, type Path, Unreadable } from "./problems.ts";
import {
  CONNECTION_DEFAULTS,
  type ConfigFile,
  type Draft,
  LONG_TTL_MS,
  longerQueueWaitMs,
  type PlcEntry,
  type TagEntry,
} from "./schema.ts";
import { checkSecurity } from "./security-checks.ts";
import { MAX_VALUES } from "./tree.ts";

interface PlacedTag extends Pick<TagEntry, "address" | "width"> {
  path: Path;
}

/** The tag that holds each register. */
type Owners = ReadonlyMap<number, PlacedTag>;

class Checker {
  private tagCount = 0;

  constructor(
    private readonly config: Draft<ConfigFile>,
    private readonly findings: Findings,
  ) {}

  run(): void {
    const { bcdTags, plcs } = this.config;
    const globalTags = this.overlaps(this.tags(bcdTags?.global, ["bcdTags", "global"]), () => undefined);
    if (plcs?.length === 0) this.findings.warn(["plcs"], "is empty, so nothing is proxied");

    this.timeouts(this.config.connection, ["connection"]);

    const names = new Map<string | undefined, string>();
    for (const [i, plc] of (plcs ?? []).entries()) {
      if (!plc) continue;
      const path = ["plcs", i];
      const name = claim(names, plc.name, path);
      if (name) this.findings.error([...path, "name"], `duplicate name: ${name} is "${plc.name}" too`);
      if (plc.allowClients?.length === 0) this.findings.warn([...path, "allowClients"], "is empty, so nobody gets in");
      this.plcTags(plc, path, globalTags);
      this.ranges(plc, path);
      this.timeouts(plc.connection, [...path, "connection"]);
      this.idleKeys(plc, path, globalTags.size > 0);
    }
  }

  private plcTags(plc: Draft<PlcEntry>, path: Path, globalTags: Owners): void {
    const added = this.tags(plc.bcdTags?.add, [...path, "bcdTags", "add"]);
    const removed = plc.bcdTags?.remove ?? [];
    for (const [i, address] of removed.entries()) {
      if (address === undefined || globalTags.get(address)?.address === address) continue;
      this.findings.warn([...path, "bcdTags", "remove", i], `no global tag starts at ${address}, so none is removed`);
    }
    const gone = new Set([...removed, ...added.map((tag) => tag.address)]);
    this.overlaps(added, (address) => {
      const tag = globalTags.get(address);
      return tag && !gone.has(tag.address) ? tag : undefined;
    });
  }

  /** With each `count` spelt out. */
  private tags(entries: Draft<TagEntry[]> | undefined, listPath: Path): PlacedTag[] {
    return (entries ?? []).flatMap((tag, i) => {
      const path = [...listPath, i];
      this.ttl(tag?.cacheTtlMs, [...path, "cacheTtlMs"]);
      if (tag?.format === "uint32" && tag.width === 16) this.findings.error([...path, "format"], "needs width 32");
      if (tag?.address === undefined) return [];
      const { address, width = 16, count = 1 } = tag;
      if (address + (count * width) / 16 > ADDRESS_SPACE) {
        if (count === 1) this.findings.error([...path, "address"], "its high word is past 65535");
        else this.findings.error([...path, "count"], "the tags run past the last address, 65535");
      }
      this.tagCount += count;
      if (this.tagCount > MAX_VALUES) throw new Unreadable(`the tags' counts add up to more than ${MAX_VALUES}`);
      return Array.from({ length: count }, (_, n) => ({ address: address + (n * width) / 16, width, path }));
    });
  }

  /** Reports each item of a list that clashes with an earlier one, or with a tag from elsewhere. */
  private overlaps(tags: readonly PlacedTag[], elsewhere: (address: number) => PlacedTag | undefined): Owners {
    const owners = new Map<number, PlacedTag>();
    const ownerOf = (address: number): PlacedTag | undefined => owners.get(address) ?? elsewhere(address);
    let reported: Path | undefined;
    for (const tag of tags) {
      const other = ownerOf(tag.address) ?? ownerOf(tagEnd(tag) - 1);
      owners.set(tag.address, tag).set(tagEnd(tag) - 1, tag);
      if (!other || tag.path === reported) continue;
      reported = tag.path;
      const clash = other.address === tag.address ? "duplicate tag:" : `the tag at ${tag.address} overlaps`;
      this.findings.error(
        [...tag.path, "address"],
        `${clash} the ${other.width}-bit tag at ${other.address}, ${formatPath(other.path)}`,
      );
    }
    return owners;
  }

  private ranges(plc: Draft<PlcEntry>, plcPath: Path): void {
    this.ttl(plc.defaultCacheTtlMs, [...plcPath, "defaultCacheTtlMs"]);
    const ranges = plc.cacheRanges ?? [];
    const isAll =
      ranges.length === 4 && ranges.every((range) => range?.count === ADDRESS_SPACE && range.cacheTtlMs === undefined);
    if (isAll && plc.defaultCacheTtlMs === 0) {
      this.findings.warn([...plcPath, "cacheRanges"], "caches nothing: its PLC has no defaultCacheTtlMs");
    }
    for (const [i, range] of ranges.entries()) {
      if (!range || isAll) continue;
      const path = [...plcPath, "cacheRanges", i];
      this.ttl(range.cacheTtlMs, [...path, "cacheTtlMs"]);
      if ((range.address ?? 0) + (range.count ?? 0) > ADDRESS_SPACE) {
        this.findings.error([...path, "count"], "the range runs past the last address, 65535");
      }
      if (range.cacheTtlMs === undefined && plc.defaultCacheTtlMs === 0) {
        this.findings.warn(path, "caches nothing: it has no cacheTtlMs, and its PLC no defaultCacheTtlMs");
      }
    }
  }

  /** Keys that have no effect beside the others. */
  private idleKeys(plc: Draft<PlcEntry>, path: Path, hasGlobalTags: boolean): void {
    const warn = (key: string, message: string): void => this.findings.warn([...path, key], message);
    const cachesNothing = plc.cacheRanges?.length === 0 && !hasGlobalTags && plc.bcdTags?.add?.length === 0;
    if (plc.defaultCacheTtlMs && cachesNothing) {
      warn("defaultCacheTtlMs", 'caches nothing by itself: set cacheRanges, such as "all", or tags');
    }
    if (plc.blockReadGap && plc.blockReads === false) warn("blockReadGap", "does nothing without blockReads");
    if (!plc.blockReads) return;
    if (plc.shareReads === false) warn("blockReads", "does nothing while shareReads is false");
    if (cachesNothing)
      warn("blockReads", 'does nothing, since no read is cacheable: set cacheRanges, such as "all", and a TTL');
  }

  /** Warns only while `maxQueueWaitMs` has its default, since a short one may have been chosen to fail early. */
  private timeouts(written: Draft<PlcEntry>["connection"], path: Path): void {
    const neededMs = longerQueueWaitMs(written?.backendRequestTimeoutMs);
    const usualMs = CONNECTION_DEFAULTS.maxQueueWaitMs;
    const waitMs = written?.maxQueueWaitMs ?? this.config.connection?.maxQueueWaitMs ?? usualMs;
    if (waitMs !== usualMs || neededMs === undefined) return;
    this.findings.warn(
      [...path, "backendRequestTimeoutMs"],
      `one timeout outlasts maxQueueWaitMs (${waitMs}), and so fails all that waits behind it; raise that to ${neededMs}`,
    );
  }

  private ttl(ttlMs: number | undefined, path: Path): void {
    if (ttlMs === undefined || ttlMs <= LONG_TTL_MS || this.config.cache?.allowLongTtl) return;
    this.findings.error(path, `${ttlMs} ms is above ${LONG_TTL_MS}; set cache.allowLongTtl if values may be that old`);
  }
}

/** Returns who had the value first, if anyone did. */
function claim<Value>(
  owners: Map<Value | undefined, string>,
  value: Value | undefined,
  path: Path,
): string | undefined {
  if (value === undefined) return undefined;
  const owner = owners.get(value);
  if (!owner) owners.set(value, formatPath(path));
  return owner;
}

export function checkAcrossKeys(config: Draft<ConfigFile>, findings: Findings): void {
  new Checker(config, findings).run();
  checkPorts(config, findings);
  checkLines(config, findings);
  checkSecurity(config, findings);
}
