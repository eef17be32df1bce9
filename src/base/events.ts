export const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

interface EventKind {
  level: "debug" | "info" | "warn" | "error";
  meaning: string;
  /** Traffic or a fault can set it off again and again, so it is rate-limited. */
  repeats: boolean;
  /** It says whether a PLC or a unit is there, so the latest of these must not be lost to the rate limit. */
  isState?: boolean;
}

const once = (level: EventKind["level"], meaning: string): EventKind => ({ level, meaning, repeats: false });
const repeating = (level: EventKind["level"], meaning: string): EventKind => ({ level, meaning, repeats: true });

const state = (level: EventKind["level"], meaning: string): EventKind => ({
  ...repeating(level, meaning),
  isState: true,
});

/** Every log event, less its `mbproxy.` prefix. The names are public: add to them, never rename. */
export const EVENTS = {
  "startup.ready": once("info", "The proxy is serving"),
  "shutdown.begin": once("info", "A signal asked the proxy to stop"),
  "shutdown.complete": once("info", "Open requests are answered and the process is about to exit"),
  "process.descriptors_exhausted": repeating("error", "The open-file limit is reached; new clients are refused"),
  "process.log_dropped": once("warn", "Standard output was blocked, and log lines were dropped"),
  "config.warning": once("warn", "The config loads, but holds something that is ignored or doubtful"),
  "config.reload.applied": once("info", "A changed config is in force; `changed` names the keys"),
  "config.reload.rejected": once("error", "A changed config is invalid; the old one stays in force"),
  "config.save_failed": repeating("error", "The last good config cannot be saved in the state folder"),
  "fleet.revision.adopted": once("info", "A gateway runs a new revision"),
  "fleet.store.unreachable": repeating("warn", "PostgreSQL or Redis failed; the gateway runs on"),
  "fleet.store.recovered": repeating("info", "That store answers again"),
  "fleet.report.skipped": repeating(
    "warn",
    "The gateway reads a replica, or its role may not write; it still takes pushes",
  ),
  "fleet.save.failed": repeating("error", "The saved config cannot be written or read"),
  "listener.bound": once("info", "A PLC's port is listening"),
  "listener.bind_failed": repeating("error", "A PLC's port cannot be opened; it is tried again"),
  "listener.standby": once(
    "info",
    "Under `standby`, this machine lacks a PLC's address, so it leaves the device alone",
  ),
  "admin.bound": once("info", "The status port is listening"),
  "admin.bind_failed": repeating("error", "The status port cannot be opened; it is tried again"),
  "admin.request_failed": repeating("error", "A status route failed"),
  "audit.write_failed": repeating("error", "`auditFile` cannot be written; the lines that are lost are counted"),
  "audit.recovered": repeating("warn", "`auditFile` is written again, and lacks the lines that this counts"),
  "history.write_failed": repeating("error", "The history's file cannot be used; it is kept in memory meanwhile"),
  "history.damaged": once("warn", "The history's file had lines that cannot be read, as after a power cut"),
  "client.connected": once("debug", "A client connected"),
  "client.disconnected": once("debug", "A client's connection ended"),
  "client.refused": repeating("warn", "A client was turned away at accept"),
  "client.handshake_refused": repeating("warn", "A client's TLS handshake failed; the message says why"),
  "client.weak_certificate": repeating(
    "warn",
    "A client got in with an RSA key under 2,048 bits, or a SHA-1 signature",
  ),
  "client.dropped": repeating("warn", "The proxy closed a client: bad framing, unread replies, access, or room"),
  "client.frame_dropped": repeating("warn", "An RTU client's frame was garbled or cut short"),
  "client.malformed_request": repeating("warn", "A request's size contradicts its function code"),
  "client.write_refused": repeating("warn", "A client tried a write that it may not make"),
  "client.write_limited": repeating("warn", "A write was refused, since it is past its `writeLimits`"),
  "device.changed": repeating("warn", "The PLC's IP or MAC address changed, and its cache was flushed"),
  "device.disappeared": state("warn", "The PLC missed three connects or replies in a row"),
  "backend.connected": state("info", "The PLC is reachable, for the first time or again"),
  "backend.recovered": state("info", "The PLC answers again, after it had stopped"),
  "backend.unreachable": state("warn", "The PLC cannot be reached"),
  "backend.disconnected": state("warn", "The connection to the PLC ended with requests open, or out of step"),
  "backend.needs_setting": repeating("warn", "A request failed in a way that the named setting may cure"),
  "backend.crc_error": repeating("warn", "A frame on a serial port was garbled or cut short"),
  "backend.second_master": repeating("warn", "Another master sends requests on a serial port's wires"),
  "backend.idle_closed": once("debug", "The PLC, or `idleCloseMs`, closed an idle connection"),
  "multiplex.request.timeout": repeating("warn", "The PLC did not answer a request in time"),
  "multiplex.request.expired": repeating("warn", "A request waited too long in the queue, and was not sent"),
  "multiplex.queue.full": repeating("warn", "Too many requests are queued for the PLC"),
  "multiplex.reply.discarded": repeating("warn", "The PLC sent a reply that fits no open request"),
  "multiplex.reply.odd": repeating("warn", "The PLC sent a reply of an odd size or echo"),
  "multiplex.long_read.wrong": repeating(
    "warn",
    "A block or merged read disagrees with a read alone, and is sent no more",
  ),
  "multiplex.unit.suspended": state("warn", "A unit id stopped answering while others answer"),
  "multiplex.unit.resumed": state("info", "A suspended unit id answers again"),
  "rewrite.invalid_bcd": repeating("warn", "A tagged register holds no valid BCD and was passed raw"),
  "rewrite.partial_bcd": repeating("warn", "A request covers one half of a 32-bit tag"),
  "rewrite.refused": repeating("warn", "A request cannot be converted to or from BCD and was not sent"),
  "cache.hit": once("debug", "A read was served from the cache"),
  "cache.miss": once("debug", "A cacheable read was not in the cache"),
  "cache.store": once("debug", "A reply was stored"),
  "cache.invalidated": once("debug", "A write dropped entries"),
  "cache.flushed": once("debug", "A PLC's whole cache was dropped"),
} satisfies Record<string, EventKind>;

export type EventName = keyof typeof EVENTS;
export type LogFields = Record<string, string | number | boolean | null | undefined | readonly string[]>;

export interface Log {
  /** Asked before building a debug line on the request path. */
  readonly debugging: boolean;
  emit(event: EventName, message: string, fields?: LogFields): void;
}
