import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { joinHostPort } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import { describeLine } from "../base/serial.ts";
import { type Tag, tagEnd } from "../bcd/tags.ts";
import { checkLive } from "../commission/live-check.ts";
import { filesIn } from "../config/files.ts";
import { loadFile } from "../config/load.ts";
import { CONNECTION_DEFAULTS } from "../config/schema.ts";
import { tableName } from "../modbus/describe.ts";
import { MAX_READ_REGISTERS } from "../modbus/protocol.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { SERIAL_MASTER, type Subnet } from "../plc/subnets.ts";
import type { WrittenRange } from "../plc/write-rules.ts";
import { portsOf } from "../server/routes.ts";
import { type Command, parseArguments, printAll, requireValid, table } from "./command.ts";
import { realEnvironment } from "./target.ts";

function who(subnets: readonly Subnet[] | undefined): string {
  return subnets
    ? subnets.map(({ address, prefix }) => (address === SERIAL_MASTER ? address : `${address}/${prefix}`)).join(", ") ||
        "nobody"
    : "anyone";
}

function describeSecurity({ listenTls, tls, host, writeRules, writeLimits, heartbeatWrites }: PlcSettings): string[] {
  const rangeOf = ({ table, address, count }: WrittenRange): string => `${table} ${address} to ${address + count - 1}`;
  const rules = writeRules?.map(({ clients, roles, ...range }) => {
    const role = roles ? `, with role ${roles.join(" or ")}` : "";
    return `  write rule: ${rangeOf(range)}, for ${who(clients)}${role}`;
  });
  return [
    ...(rules?.length === 0 ? ["  write rules: none, so every write is refused"] : (rules ?? [])),
    ...writeLimits.map((limit) => `  write limit: ${rangeOf(limit)}, each ${limit.perHour} times an hour`),
    ...heartbeatWrites.map((range) => `  heartbeat writes: ${rangeOf(range)}`),
    ...(listenTls ? [`  clients need TLS and a certificate${listenTls.crl ? " that is not revoked" : ""}`] : []),
    ...(tls ? [`  TLS to the device, which must prove that it is ${tls.serverName ?? host}`] : []),
  ];
}

/** Shared tags past this many are listed once, and not under each PLC. */
const MAX_REPEATED_TAGS = 8;

function ttl(ttlMs: number | undefined): string {
  if (ttlMs === undefined) return "the PLC's default TTL";
  return ttlMs > 0 ? `TTL ${ttlMs} ms` : "not cached";
}

/** Neighbours that are alike, as `count` makes them, share a row. */
function tagRows(tags: readonly Tag[], defaultTtlMs?: number): string[][] {
  const kindOf = ({ width, format, name, cacheTtlMs = defaultTtlMs }: Tag): string[] => [
    width === 32 ? `32-bit ${format}` : "16-bit",
    ttl(cacheTtlMs),
    name?.replace(/\[\d+]$/, "") ?? "",
  ];
  const runs: { first: Tag; last: Tag; count: number }[] = [];
  for (const tag of tags) {
    const run = runs.at(-1);
    const continues = run && tagEnd(run.last) === tag.address && Bun.deepEquals(kindOf(run.last), kindOf(tag));
    if (continues) Object.assign(run, { last: tag, count: run.count + 1 });
    else runs.push({ first: tag, last: tag, count: 1 });
  }
  const place = (address: number): string => `${address} (V${address.toString(8)})`;
  return runs.map(({ first, last, count }) =>
    count === 1
      ? ["tag", place(first.address), ...kindOf(first).with(2, first.name ?? "")]
      : [`${count} tags`, `${place(first.address)} to ${place(last.address)}`, ...kindOf(first)],
  );
}

/** The keys that are not at their defaults, of those that no other line shows. */
function describeOptions(plc: PlcSettings): string[] {
  const changed = (values: object, defaults: object, prefix = ""): string[] =>
    Object.entries(defaults).flatMap(([key, usual]) => {
      const value: unknown = values[key as keyof object];
      if (typeof usual === "object") return changed(value as object, usual, `${prefix}${key}.`);
      return value === usual ? [] : `${prefix}${key} ${value}`;
    });
  const protocol = plc.serial ? plc.protocol : "tcp";
  const usual = {
    enabled: true,
    standby: false,
    protocol,
    listenProtocol: "tcp",
    broadcast: undefined,
    invalidate: "overlap",
    shareReads: true,
    mergeReads: false,
  };
  const aliases = Object.entries(plc.unitIdMap).map(([from, to]) => `unit ${from} goes to ${to}`);
  const options = [
    ...changed(plc, { ...usual, maxReadRegisters: plc.blockReads ? plc.maxReadRegisters : MAX_READ_REGISTERS }),
    ...changed(plc.connection, CONNECTION_DEFAULTS),
    ...changed(plc.cache, { adaptiveTtl: false, refreshAheadPercent: 0 }, "cache."),
    ...aliases,
    ...(plc.priorityClients.length > 0 ? [`priority for ${who(plc.priorityClients)}`] : []),
  ];
  return options.length > 0 ? [`  ${options.join("; ")}`] : [];
}

/** `first` is the first entry that has the same tags of its own, as `defaults` or an alias gives them. */
function describeTags(plc: PlcSettings, first: PlcSettings, listsGlobalTags: boolean): string[][] {
  const { own, hidden, defaultTtlMs } = plc.tags;
  const reference = (what: string): string[] => ["tags", what, "", `by default ${ttl(defaultTtlMs)}`];
  const repeats = first !== plc && own.tags.length > MAX_REPEATED_TAGS;
  if (listsGlobalTags && !repeats) return tagRows(plc.tags.toJSON());
  const less = hidden.size > 0 ? `, less ${[...hidden].join(", ")}` : "";
  return [
    ...(plc.tags.shared.tags.length > 0 ? [reference(`the global ones${less}`)] : []),
    ...(repeats ? [reference(`the ${own.tags.length} that ${first.name} adds`)] : tagRows(own.tags, defaultTtlMs)),
  ];
}

function describePlc(plc: PlcSettings, tags: string[][]): string {
  const ranges = plc.cacheRanges.map(({ fc, address, count, cacheTtlMs, coversTags }) => [
    "range",
    `${address} to ${address + count - 1}`,
    tableName(fc),
    ttl(cacheTtlMs) + (coversTags ? ", also for the tags in it that set none" : ""),
  ]);
  const rows = [...tags, ...ranges];
  const framing = plc.serial ? `, ${plc.protocol} at ${plc.serial.baud} baud ${plc.serial.mode}` : "";
  const heading = `${plc.name}: ${portsOf(plc).join(", ")} -> ${describeLine(plc)}${framing}`;
  const access = `  may connect: ${who(plc.allowClients)}; may write: ${who(plc.allowWriters)}`;
  const units = plc.units ? [`  units: ${plc.units.join(", ")}`] : [];
  const blocks = plc.blockReads
    ? [`  block reads: up to ${plc.maxReadRegisters} registers, across gaps of ${plc.blockReadGap}`]
    : [];
  return [
    heading,
    ...(plc.listenSerial
      ? [`  serial master: ${plc.listenSerial.path}, at ${plc.listenSerial.baud} baud ${plc.listenSerial.mode}`]
      : []),
    ...units,
    ...blocks,
    table(rows.length > 0 ? rows : [["no tags, and nothing cached"]], "  "),
    access,
    ...describeSecurity(plc),
    ...describeOptions(plc),
  ].join("\n");
}

async function printLiveSheet(plcs: readonly PlcSettings[]): Promise<number> {
  console.error("warning: this takes a connection of each device's, so one that allows only one may drop its client");
  const reports = await checkLive(plcs, realEnvironment());
  const rows = reports.map(({ plc, faults, summary }) => [
    plc.name,
    describeLine(plc),
    faults.length > 0 ? "FAIL" : "OK",
    faults.join("; ") || summary,
  ]);
  const failed = reports.filter(({ faults }) => faults.length > 0).length;
  const verdict =
    failed > 0
      ? `${failed} of ${plcs.length} failed. mbproxy scan finds a device's unit ids.`
      : `All ${plcs.length} passed.`;
  await printAll(`${table([["PLC", "DEVICE", "RESULT", "SEEN"], ...rows])}\n${verdict}`);
  return failed > 0 ? 1 : 0;
}

export const check: Command = {
  summary: "Check a config file, and print each PLC's tags and TTLs",
  usage: `mbproxy check -c FILE [--allow-expired] [--live]

Reads the certificates that it names, and opens no socket or serial port.
Exits 0 if the file is valid, and 2 with every error if not.

  --allow-expired  Only warn of a certificate or revocation list that has expired, as a start does
  --live           Ask every PLC instead, by reading alone: is it reachable, does it answer on its unit ids (1, if it
                   has no units), and do its tags hold BCD? Exits 1 if any fails. It takes a connection of each device's`,

  run(args) {
    const {
      config: path,
      live,
      "allow-expired": allowsExpired,
    } = parseArguments(args, ["config", "live", "allow-expired"]).options;
    if (path === undefined) throw new UsageError("check needs -c FILE");
    const loaded = loadFile(path, process.env, filesIn(dirname(path), allowsExpired !== undefined));
    const { plcs, admin, audit, expiries } = requireValid(path, loaded);
    for (const warning of loaded.warnings) console.error(`warning: ${warning}`);
    if (audit && !existsSync(dirname(audit.file)))
      console.error(
        `warning: auditFile: the folder ${dirname(audit.file)} does not exist, and no write is recorded until it does`,
      );
    if (live !== undefined) return printLiveSheet(plcs);
    const globalTags = plcs[0]?.tags.shared.tags ?? [];
    const listsOnce = plcs.length > 1 && globalTags.length > MAX_REPEATED_TAGS;
    if (listsOnce) console.log(`Global tags:\n${table(tagRows(globalTags), "  ")}`);
    const byOwnTags = Map.groupBy(plcs, ({ tags }) => tags.own.digest);
    const byLine = Map.groupBy(plcs, describeLine);
    for (const plc of plcs) {
      const first = byOwnTags.get(plc.tags.own.digest)?.[0] ?? plc;
      console.log(describePlc(plc, describeTags(plc, first, !listsOnce)));
      const [owner = plc] = byLine.get(describeLine(plc)) ?? [];
      if (owner !== plc) console.log(`  shares its line with ${owner.name}`);
    }
    if (audit) console.log(`Writes are recorded in ${audit.file}, up to ${audit.maxBytes / 1e6} MB`);
    for (const { file, expiresWallMs } of expiries) {
      console.log(`${file}: valid until ${new Date(expiresWallMs).toISOString().slice(0, 10)}`);
    }
    const status =
      admin.port === 0
        ? "off"
        : `on ${joinHostPort(admin.host ?? "*", admin.port)}${admin.tls ? " over HTTPS" : ""}, ${(admin.token ?? admin.monitorToken) ? "with" : "with no"} token`;
    console.log(`OK: ${plcs.length} PLC${plcs.length === 1 ? "" : "s"}, status ${status}`);
    return 0;
  },
};
