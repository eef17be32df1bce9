import type { LogLevel } from "../base/events.ts";
import type { ConnectionSettings } from "../base/line-settings.ts";
import type { OwnCertificate } from "../base/tls.ts";
import { TagList, Tags } from "../bcd/tags.ts";
import { TABLES } from "../modbus/protocol.ts";
import type { PlcSettings } from "../plc/settings.ts";
import type { Subnet } from "../plc/subnets.ts";
import type { Certificates, Expiry } from "./certificates.ts";
import { CONNECTION_DEFAULTS, type ConfigFile, type PlcEntry, protocolOf, type TagEntry } from "./schema.ts";
import { unitsIn } from "./values.ts";

const MIN_SWEEP_INTERVAL_MS = 100;

export interface AdminSettings {
  readonly allowClients?: readonly Subnet[] | undefined;
  readonly host: string | undefined;
  /** 0 is off. */
  readonly port: number;
  readonly token: string | undefined;
  readonly monitorToken: string | undefined;
  readonly tls: OwnCertificate | undefined;
}

export interface AuditSettings {
  readonly file: string;
  /** Of the file and its older ones together. */
  readonly maxBytes: number;
}

export interface Config {
  readonly logLevel: LogLevel;
  readonly admin: AdminSettings;
  readonly audit: AuditSettings | undefined;
  readonly plcs: readonly PlcSettings[];
  readonly expiries: readonly Expiry[];
}

/** Applies every default and override, so that nothing downstream knows the shape of the file. */
export function resolve(file: ConfigFile, certificates: Certificates): Config {
  const tls = file.adminTls && certificates.contentsOf(file.adminTls);
  const globalTags = tagListOf(file.bcdTags.global);
  return {
    logLevel: file.logLevel,
    admin: {
      host: file.adminHost,
      port: file.adminPort,
      allowClients: file.adminAllowClients,
      token: file.adminToken,
      monitorToken: file.monitorToken,
      tls: tls && { cert: tls.cert, key: tls.key },
    },
    audit: file.auditFile ? { file: file.auditFile, maxBytes: file.auditMaxMegabytes * 1e6 } : undefined,
    plcs: file.plcs.map((plc) => resolvePlc(file, plc, globalTags, certificates)),
    expiries: [...certificates.expiries.values()],
  };
}

const byAddress = (a: { address: number }, b: { address: number }): number => a.address - b.address;

function resolvePlc(file: ConfigFile, plc: PlcEntry, globalTags: TagList, certificates: Certificates): PlcSettings {
  const { enabled, maxParties } = file.resilience.readCoalescing;
  const { allowLongTtl: _, ...cache } = file.cache;
  return {
    name: plc.name,
    enabled: plc.enabled,
    standby: file.standby,
    listenHost: plc.listenHost ?? file.listenHost,
    listenPort: plc.listenPort ?? 0,
    listenProtocol: plc.listenProtocol,
    listenSerial: plc.listenSerial,
    listenTls: plc.listenTls && certificates.contentsOf(plc.listenTls),
    host: plc.serial?.path ?? (plc.host as string),
    port: plc.serial ? 0 : plc.port,
    serial: plc.serial,
    protocol: protocolOf(plc),
    tls: plc.tls && { ...certificates.contentsOf(plc.tls), serverName: plc.tls.serverName },
    units: plc.units && unitsIn(plc.units),
    unitIdMap: plc.unitIdMap,
    allowClients: plc.allowClients,
    allowWriters: plc.readOnly ? [] : plc.allowWriters,
    writeRules: plc.writeRules,
    writeLimits: plc.writeLimits,
    heartbeatWrites: plc.heartbeatWrites,
    priorityClients: plc.priorityClients,
    broadcast: plc.broadcast,
    onFailure: plc.onFailure,
    invalidate: plc.invalidate,
    writeSettleMs: plc.writeSettleMs,
    shareReads: plc.shareReads,
    tags: new Tags(globalTags, tagListOf(plc.bcdTags.add), plc.bcdTags.remove, plc.defaultCacheTtlMs),
    cacheRanges: plc.cacheRanges
      .map(({ table, address, count, cacheTtlMs = plc.defaultCacheTtlMs, coversTags }) => ({
        fc: TABLES[table],
        address,
        count,
        cacheTtlMs,
        coversTags,
      }))
      .sort(byAddress),
    cache: { ...cache, evictionIntervalMs: Math.max(MIN_SWEEP_INTERVAL_MS, cache.evictionIntervalMs) },
    maxParties: enabled ? maxParties : 1,
    mergeReads: plc.mergeReads,
    blockReads: plc.blockReads,
    blockReadGap: plc.blockReadGap,
    maxReadRegisters: plc.maxReadRegisters,
    connection: resolveConnection(file, plc),
  };
}

function tagListOf(entries: readonly TagEntry[]): TagList {
  return new TagList(
    entries.flatMap(({ address, width, format, name, cacheTtlMs, count }) =>
      Array.from({ length: count }, (_, i) => ({
        address: address + (i * width) / 16,
        width,
        format,
        name: name === undefined || count === 1 ? name : `${name}[${i}]`,
        cacheTtlMs,
      })),
    ),
  );
}

function resolveConnection({ connection: global }: ConfigFile, { connection: own }: PlcEntry): ConnectionSettings {
  const keepalive = { ...CONNECTION_DEFAULTS.keepalive, ...global?.keepalive, ...own?.keepalive };
  // The kernel counts in seconds, and would take less than one as "leave the two-hour default".
  keepalive.tcpIdleTimeMs = Math.ceil(keepalive.tcpIdleTimeMs / 1000) * 1000;
  return { ...CONNECTION_DEFAULTS, ...global, ...own, keepalive };
}
