// The settings that modbus-proxy, its forks and its add-ons write alike, each turned into ours.
import * as v from "valibot";
import { splitHostPort } from "../base/address.ts";
import type { LogLevel } from "../base/events.ts";
import { SERIAL_DEFAULTS, type SerialSettings } from "../base/serial.ts";
import { longerQueueWaitMs, type PlcEntry } from "../config/schema.ts";
import { text } from "../config/values.ts";
import { MODBUS_PORT } from "../modbus/protocol.ts";
import type { Field } from "./field.ts";

export const SERIAL_KEYS = ["baudrate", "databits", "parity", "stopbits"] as const;
const THEIR_DEFAULT_TIMEOUT_SECONDS = 10;
/** modbus-proxy makes up no exception: a client gets the device's reply, or is closed. */
export const THEIR_FAILURES = { onFailure: "mirror" } as const;
const READ_FUNCTIONS = /^[1-4]$/;
const SCHEME = /^([^/]+):\/\//;

const THEIR_LOG_LEVELS = new Map<string, LogLevel>([
  ["trace", "trace"],
  ["debug", "debug"],
  ["info", "info"],
  ["warn", "warn"],
  ["warning", "warn"],
  ["error", "error"],
  ["critical", "fatal"],
]);

export type Protocol = NonNullable<PlcEntry["protocol"]>;

/** An entry of `plcs` as it is printed, except that its name may be missing or taken. */
export type ConvertedPlc = Pick<PlcEntry, "listenPort"> &
  Partial<
    Pick<
      PlcEntry,
      | "name"
      | "listenHost"
      | "listenProtocol"
      | "host"
      | "port"
      | "protocol"
      | "unitIdMap"
      | "readOnly"
      | "broadcast"
      | "onFailure"
      | "connection"
    >
  > & { serial?: Partial<SerialSettings>; units?: string[] | undefined };

export interface ConvertedFile {
  readonly logLevel?: LogLevel | undefined;
  readonly plcs: ConvertedPlc[];
}

export function schemeOf(url: Field): string {
  return SCHEME.exec(url.text ?? "")?.[1] ?? (url.text?.startsWith("/") ? "serial" : "tcp");
}

/** The device that a serial URL names, unless it holds more than a path. */
export function pathOf(url: Field): string | undefined {
  return /^\/[^?]+$/.exec(url.text?.replace(SCHEME, "") ?? "")?.[0];
}

export function wholeNumberOf(field: Field): number | undefined {
  if (!field.isSet) return undefined;
  if (!/^\d+$/.test(field.text ?? "")) throw field.error(`must be a whole number, not ${field.text}`);
  return Number(field.text);
}

/** Parity is a letter or a word. What is absent is as in 9600 8N1. */
export function serialOf(path: string, keys: Record<(typeof SERIAL_KEYS)[number], Field>): Partial<SerialSettings> {
  const parity = (keys.parity.text || "N").toUpperCase();
  if (!/^(N|E|O|NONE|EVEN|ODD)$/.test(parity)) throw keys.parity.error(`must be N, E or O, not ${keys.parity.text}`);
  const mode = `${wholeNumberOf(keys.databits) ?? 8}${parity[0]}${wholeNumberOf(keys.stopbits) ?? 1}`;
  return { path, baud: wholeNumberOf(keys.baudrate) ?? SERIAL_DEFAULTS.baud, mode };
}

/** An empty host, or 0, is undefined. */
export function endpointOf(url: Field): { host: string | undefined; port: number } {
  if (url.text === undefined) throw url.error("is required");
  const { host, port = `${MODBUS_PORT}` } = splitHostPort(url.text.replace(SCHEME, "").replace(/\/$/, ""));
  if (!/^\d+$/.test(port)) throw url.error(`${url.text} is not HOST:PORT`);
  return { host: host === "" || host === "0" ? undefined : host, port: Number(port) };
}

export function logLevelOf(level: Field): LogLevel | undefined {
  return level.optional("a log level", (word) => THEIR_LOG_LEVELS.get(word.toLowerCase()));
}

/** Their word for a framing, from a URL's scheme or a key. Undefined for one that mbproxy does not speak. */
export function protocolNamed(word: string): Protocol | undefined {
  const letters = word.toLowerCase().replace(/[-+_ ]/g, "");
  if (letters === "tcp") return "tcp";
  if (["rtutcp", "tcprtu", "rtuovertcp"].includes(letters)) return "rtu-over-tcp";
  return ["rtu", "serial", "serialrtu", "rtuserial"].includes(letters) ? "rtu" : undefined;
}

export function nameOf(name: Field): string | undefined {
  return name.optional("one line of at most 256 characters", (written) => (v.is(text, written) ? written : undefined));
}

export function timeoutsOf(timeoutMs: number | undefined): PlcEntry["connection"] {
  return {
    backendConnectTimeoutMs: timeoutMs,
    backendRequestTimeoutMs: timeoutMs,
    // Its queue had no limit, and one slow reply must not cost those behind it their turn.
    maxQueueWaitMs: longerQueueWaitMs(timeoutMs),
  };
}

export function timingOf(timeout: Field, connectionTime: Field): PlcEntry["connection"] {
  const timeoutMs = timeout.milliseconds(THEIR_DEFAULT_TIMEOUT_SECONDS) || undefined;
  if (!timeoutMs) timeout.drop("every request has a timeout here, so the default applies");
  return { ...timeoutsOf(timeoutMs), connectDelayMs: connectionTime.milliseconds(0) || undefined };
}

/** A map, or one of the texts that an add-on's form takes: `1<>10,2<>20`, `{"1": 10}` or `1: 10`. */
export function unitIdMapOf(remapping: Field): PlcEntry["unitIdMap"] | undefined {
  if (!remapping.isSet) return undefined;
  if (remapping.kind === "map") {
    return Object.fromEntries(remapping.entries.map(([from, to]) => [from, Number(to.text ?? Number.NaN)]));
  }
  const pairs = (remapping.text ?? "")
    .replace(/[{}"']/g, "")
    .split(",")
    .filter((pair) => pair.trim() !== "")
    .map((pair) => {
      const [, from, to] = /^(\d+)\s*(?:<>|:)\s*(\d+)$/.exec(pair.trim()) ?? [];
      if (to === undefined) throw remapping.error('must pair unit ids, such as "1<>10,2<>20"');
      return [Number(from), Number(to)];
    });
  return pairs.length > 0 ? Object.fromEntries(pairs) : undefined;
}

/** A fork's list of allowed requests. One that allows only reads must not become a port that accepts writes. */
export function accessOf(filter: Field): Pick<ConvertedPlc, "readOnly"> {
  const rules = filter.has("allow") ? filter.get("allow") : filter;
  if (!rules.isSet) return {};
  const allowsRead = (rule: Field): boolean =>
    rule.get("function").kind === "scalar" && READ_FUNCTIONS.test(rule.get("function").text ?? "");
  if (rules.kind === "list" && rules.items.every(allowsRead)) {
    filter.drop("it became readOnly, so writes are still refused, but every address can be read");
    return { readOnly: true };
  }
  filter.drop("without it, every client can read and write every address; see allowWriters and readOnly");
  return {};
}
