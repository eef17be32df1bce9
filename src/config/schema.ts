import * as v from "valibot";
import { DAY_MS } from "../base/clock.ts";
import { LOG_LEVELS } from "../base/events.ts";
import { type ConnectionSettings, HOST_PROTOCOLS, PORT_PROTOCOLS } from "../base/line-settings.ts";
import { BAUD, SERIAL_DEFAULTS } from "../base/serial.ts";
import { MAX_READ_BITS, MAX_READ_REGISTERS, MODBUS_PORT } from "../modbus/protocol.ts";
import { guard, optional, preset, required, section } from "./keys.ts";
import type { Path } from "./problems.ts";
import {
  address,
  filePath,
  flag,
  host,
  integer,
  list,
  oneOf,
  serialMode,
  subnet,
  text,
  unitIdMap,
  unitList,
} from "./values.ts";

/** A TTL above this needs `cache.allowLongTtl`. */
export const LONG_TTL_MS = 60_000;

const port = integer(1, 65535);
const timeout = integer(1, DAY_MS);
const delay = integer(0, DAY_MS);
const ttl = integer(0, 2 ** 31 - 1);

const tag = section({
  address: required(address, 'Zero-based: 1072, "0x430", or octal V-memory such as "V2060"'),
  width: preset(oneOf(16, 32), 16, "16 is one register; 32 is two, low word first"),
  format: preset(oneOf("words", "uint32"), "words", "For width 32: convert each word alone, or show one integer"),
  count: preset(integer(1, 65536), 1, "How many such tags follow each other from that address"),
  name: optional(text, "A label for people"),
  cacheTtlMs: optional(ttl, "How long a read of this tag may be served again; the PLC's default if absent"),
});

const cacheRange = section({
  table: preset(oneOf("holding", "input", "coil", "discrete"), "holding", "The table that the range lies in"),
  address: required(address, "The first address"),
  count: required(integer(1, 65536), "How many registers or bits"),
  cacheTtlMs: optional(ttl, "How long a read inside the range may be served again; the PLC's default if absent"),
  coversTags: optional(flag, "If true, BCD tags inside it that set no TTL take the range's, and not the PLC's default"),
});

const writtenRange = {
  table: preset(oneOf("holding", "coil"), "holding", "The table that it lies in"),
  address: required(address, "The first address"),
  count: preset(integer(1, 65536), 1, "How many registers or coils"),
};

const writeRule = section({
  clients: optional(list(subnet), "The addresses or CIDR blocks that the rule is for; any if absent"),
  roles: optional(list(text), "The roles that it is for, from the client's certificate; any or none if absent"),
  ...writtenRange,
});

const writeLimit = section({
  ...writtenRange,
  perHour: required(integer(1, 86_400), "How often each of them may be written in any hour"),
});

const ownCertificate = {
  cert: required(filePath, "A PEM file: the proxy's certificate, then any intermediate authorities"),
  key: required(filePath, "A PEM file: its private key, with no passphrase"),
};

const listenTls = section({
  ...ownCertificate,
  ca: required(filePath, "A PEM file: the authorities whose clients get in"),
  crl: optional(filePath, "A PEM file: a revocation list from each of those authorities"),
});

const deviceTls = section({
  ca: required(filePath, "A PEM file: the authorities that may vouch for the device"),
  cert: optional(filePath, "A PEM file: the certificate that the proxy shows the device"),
  key: optional(filePath, "A PEM file: its private key, with no passphrase"),
  serverName: optional(host, "The name or address in the device's certificate; host if absent"),
});

/** Kept apart from the schema, since a PLC's `connection` falls back on the global one before these. */
export const CONNECTION_DEFAULTS: ConnectionSettings = {
  backendConnectTimeoutMs: 3000,
  backendRequestTimeoutMs: 3000,
  maxQueueWaitMs: 10_000,
  gracefulShutdownTimeoutMs: 10_000,
  pipelineDepth: 1,
  connectDelayMs: 0,
  requestGapMs: 0,
  idleCloseMs: 0,
  lenientReplies: false,
  lenientFraming: false,
  maxClientsPerPlc: 256,
  keepalive: { enabled: true, tcpIdleTimeMs: 30_000, backendHeartbeatIdleMs: 0, backendHeartbeatProbeAddress: 0 },
};

/** The `maxQueueWaitMs` for a request timeout so long that, under the default, one would fail all that waits. */
export function longerQueueWaitMs(timeoutMs = 0): number | undefined {
  return timeoutMs >= CONNECTION_DEFAULTS.maxQueueWaitMs ? 3 * timeoutMs : undefined;
}

const connection = section({
  backendConnectTimeoutMs: optional(timeout, "How long one attempt to connect may take"),
  backendRequestTimeoutMs: optional(timeout, "How long the PLC has to answer, from sending"),
  maxQueueWaitMs: optional(timeout, "A request that has waited this long is never sent"),
  gracefulShutdownTimeoutMs: optional(delay, "How long open requests get when the PLC is stopped or removed"),
  pipelineDepth: optional(integer(1, 256), "How many requests may be on the wire at once"),
  connectDelayMs: optional(delay, "Silence after connecting, for devices that are not ready at once"),
  requestGapMs: optional(delay, "Silence before each request, for devices that need a rest"),
  idleCloseMs: optional(delay, "Connect on demand, and close after this much quiet; 0 is off"),
  lenientReplies: optional(flag, "Match replies by order, for devices that echo a wrong transaction or unit id"),
  lenientFraming: optional(
    flag,
    "Cut replies by function code, not by their length field, and forward requests of any size",
  ),
  maxClientsPerPlc: optional(integer(1, 65535), "How many clients may be connected to one PLC's port"),
  keepalive: optional(
    section({
      enabled: optional(flag, "TCP keepalive on both sides, and the heartbeat"),
      tcpIdleTimeMs: optional(integer(1, 32_767_000), "Quiet time before the first TCP probe, in whole seconds"),
      backendHeartbeatIdleMs: optional(delay, "Read one register after this much quiet; 0 is off"),
      backendHeartbeatProbeAddress: optional(address, "The holding register that the heartbeat reads"),
    }),
    "Finding dead connections",
  ),
});

const serial = section({
  path: required(text, "The device; a name under /dev/serial/by-id survives replugging"),
  baud: preset(integer(BAUD.least, BAUD.most), SERIAL_DEFAULTS.baud, "Bits per second"),
  mode: preset(serialMode, SERIAL_DEFAULTS.mode, "Data bits, parity (N, E or O) and stop bits"),
  rs485: preset(flag, SERIAL_DEFAULTS.rs485, "Have the kernel switch the RS-485 driver's direction"),
  echo: preset(flag, SERIAL_DEFAULTS.echo, "The adapter repeats what is sent"),
});

const plc = section({
  name: required(text, "Unique; shown in the status, the metrics and the log"),
  enabled: guard(preset(flag, true, "If false, the device is released for maintenance, and clients get exception 0A")),
  listenPort: optional(port, "The port that this PLC's clients connect to; required unless listenSerial is set"),
  listenHost: optional(host, "The interface to listen on; the global listenHost if absent"),
  listenProtocol: preset(
    oneOf("tcp", "rtu-over-tcp"),
    "tcp",
    "rtu-over-tcp is for clients that are set up for a serial server",
  ),
  listenSerial: optional(
    serial,
    'A serial port on which an RTU master is one more client; lists of clients call it "serial"',
  ),
  listenTls: guard(optional(listenTls, "Modbus/TCP Security: clients need TLS and a certificate")),
  host: optional(host, "The PLC's IP address or host name; required unless serial is set"),
  port: preset(port, MODBUS_PORT, "The PLC's port"),
  serial: optional(serial, "A serial port of this machine, in place of host"),
  protocol: optional(
    oneOf(...HOST_PROTOCOLS, ...PORT_PROTOCOLS),
    "With host, tcp if absent, udp, or for a serial server rtu-over-tcp or ascii-over-tcp; with serial, rtu if absent, or ascii",
  ),
  tls: guard(optional(deviceTls, "TLS to the device, which is always verified")),
  units: guard(optional(unitList, 'The client unit ids that this entry answers, such as [1, "5-8"]; all if absent')),
  unitIdMap: preset(unitIdMap, {}, "A client's unit id to the PLC's; other ids pass unchanged"),
  readOnly: guard(preset(flag, false, "Refuse every function that is not known only to read")),
  allowClients: guard(optional(list(subnet), "The addresses or CIDR blocks that may connect; anyone if absent")),
  allowWriters: guard(optional(list(subnet), "The addresses or CIDR blocks that may write; anyone if absent")),
  writeRules: guard(
    optional(list(writeRule), "A write must lie inside rules that match its client; any write if absent"),
  ),
  writeLimits: guard(
    preset(list(writeLimit), [], "For registers that wear a device's flash: a write past its limit gets exception 06"),
  ),
  heartbeatWrites: preset(
    list(section(writtenRange)),
    [],
    "Writes inside these get one audit line a minute for each client",
  ),
  priorityClients: preset(list(subnet), [], "The addresses or CIDR blocks whose reads go ahead, as writes do"),
  broadcast: optional(
    oneOf("off", "exception", "acknowledge", "silent"),
    "What a write to unit 0 gets, which nobody answers; if absent, off on TCP and UDP, and exception on RTU and ASCII",
  ),
  onFailure: preset(
    oneOf("exception", "mirror"),
    "exception",
    "What a client gets if the device does not answer: exception 0B, or as on a direct connection no reply, or a close",
  ),
  bcdTags: preset(
    section({
      add: preset(list(tag), [], "Tags for this PLC alone; one replaces a global tag at the same address"),
      remove: preset(list(address), [], "Addresses of global tags that this PLC does not have"),
    }),
    {},
    "This PLC's changes to the global tags",
  ),
  defaultCacheTtlMs: preset(ttl, 0, "The TTL of this PLC's tags and ranges that set none"),
  cacheRanges: preset(
    list(cacheRange, 'must be a list, or "all"'),
    [],
    'Plain registers and bits that may be cached, or "all" for the four tables',
  ),
  invalidate: preset(
    oneOf("overlap", "unit", "device"),
    "overlap",
    "What a write drops: what it overlaps, its unit, or all",
  ),
  writeSettleMs: preset(
    delay,
    2000,
    "For this long after a write, replies that it could change are cached for 500 ms at most; 0 is off",
  ),
  shareReads: preset(flag, true, "Let reads share a round trip; turn off for registers that change when read"),
  mergeReads: preset(flag, false, "Send queued reads that overlap or touch as one, and serve reads inside cached ones"),
  blockReads: preset(
    flag,
    false,
    "Widen a cacheable read that misses over the neighbouring reads that clients ask for",
  ),
  blockReadGap: preset(
    integer(0, MAX_READ_BITS),
    0,
    "The most registers or bits in a row that a block may hold unasked",
  ),
  maxReadRegisters: preset(
    integer(1, MAX_READ_REGISTERS),
    MAX_READ_REGISTERS,
    "The most registers in a merged read or a block",
  ),
  connection: optional(connection, "Overrides the global connection settings, key by key"),
});

export const configSchema = section({
  $schema: optional(text, "For editors; ignored"),
  listenHost: optional(host, "The interface that clients connect to; every one if absent"),
  standby: guard(
    preset(flag, false, "While this machine lacks an entry's listenHost, the entry waits and leaves its device alone"),
  ),
  adminHost: optional(host, "The interface of the status port; every one if absent"),
  adminPort: preset(integer(0, 65535), 8080, "The status port; 0 turns it off"),
  adminAllowClients: guard(
    optional(list(subnet), "The addresses or CIDR blocks that may connect to the status port; anyone if absent"),
  ),
  adminToken: guard(
    optional(
      text,
      "Opens every route, and closes all but /healthz to others; without one, values and flushing are off",
    ),
  ),
  monitorToken: guard(optional(text, "Opens the status, the metrics and the history, and no value, trace or flush")),
  adminTls: guard(optional(section(ownCertificate), "HTTPS on the status port")),
  auditFile: optional(text, "A file that gets one JSON line for each write; off if absent"),
  auditMaxMegabytes: preset(integer(1, 100_000), 50, "The most that auditFile and its four older files hold together"),
  logLevel: preset(oneOf(...LOG_LEVELS), "info", "The least level that is logged"),
  bcdTags: preset(
    section({ global: preset(list(tag), [], "Tags that every PLC has") }),
    {},
    "Registers that the PLCs hold as BCD",
  ),
  defaults: optional(v.partial(v.omit(plc, ["name"])), "Keys for every PLC entry; an entry's own win"),
  plcs: required(list(plc), "The PLC entries"),
  cache: preset(
    section({
      allowLongTtl: preset(flag, false, "Allow TTLs above 60,000 ms"),
      maxEntriesPerPlc: preset(integer(0, 1_000_000), 1000, "Past this, the least recently used entry goes"),
      evictionIntervalMs: preset(delay, 5000, "How often expired entries are swept; under 100 counts as 100"),
      adaptiveTtl: preset(flag, false, "Shorten TTLs while confidence in the device is low"),
      refreshAheadPercent: preset(integer(0, 99), 0, "A hit past this share of its TTL starts a refresh; 0 is off"),
    }),
    {},
    "Limits of the cache, which is off until a TTL is set",
  ),
  connection: optional(connection, "Timeouts and limits for every PLC"),
  resilience: preset(
    section({
      readCoalescing: preset(
        section({
          enabled: preset(flag, true, "Let identical reads share a round trip"),
          maxParties: preset(integer(1, 65535), 32, "How many may share one"),
        }),
        {},
        "Sharing of identical reads",
      ),
    }),
    {},
    "Sparing the PLC",
  ),
});

export type ConfigFile = v.InferOutput<typeof configSchema>;
export type PlcEntry = ConfigFile["plcs"][number];
export type TagEntry = v.InferOutput<typeof tag>;

export function protocolOf({ protocol, serial }: Draft<PlcEntry>): NonNullable<PlcEntry["protocol"]> {
  return protocol ?? (serial ? "rtu" : "tcp");
}

/** With every value that the schema rejected taken out. */
export type Draft<T> = T extends readonly (infer Item)[]
  ? (Draft<Item> | undefined)[]
  : T extends object
    ? { [Key in keyof T]?: Draft<T[Key]> }
    : T;

/** An item of `plcs`, and where it stands. */
export interface PlacedEntry {
  readonly plc: Draft<PlcEntry>;
  readonly path: Path;
}
