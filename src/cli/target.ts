// The options that name one device, for the commands that ask it themselves.
import * as v from "valibot";
import { splitHostPort } from "../base/address.ts";
import { systemClock } from "../base/clock.ts";
import { UsageError } from "../base/errors.ts";
import type { Environment } from "../base/io.ts";
import { HOST_PROTOCOLS, type LinkSettings } from "../base/line-settings.ts";
import { CONNECTION_DEFAULTS } from "../config/schema.ts";
import { host as hostSchema } from "../config/values.ts";
import { bunNetwork } from "../net/bun-network.ts";
import { integerOption } from "./command.ts";
import { SERIAL_OPTIONS, serialLineOf } from "./serial-options.ts";
import { TLS_OPTIONS, tlsOf } from "./tls-options.ts";

export const TARGET_OPTIONS = ["timeout", ...SERIAL_OPTIONS, ...TLS_OPTIONS] as const;
export const PROTOCOL_USAGE = `  --protocol PROTOCOL  ${HOST_PROTOCOLS.join(", ")} (tcp); on a serial port rtu, ascii (rtu)`;
export const TLS_USAGE = `  --ca FILE            Use TLS, and trust this authority
  --cert, --key FILE   The certificate to show, and its key
  --server-name NAME   The name in the other side's certificate (HOST)`;

type Options = Partial<Record<(typeof TARGET_OPTIONS)[number], string>>;

export const isSerialPath = (target: string): boolean => /^\.{0,2}\/(?!\/)/.test(target);

export function realEnvironment(): Omit<Environment, "log"> {
  return { clock: systemClock, network: bunNetwork(), random: Math.random };
}

export function parsed<Output>(label: string, schema: v.GenericSchema<unknown, Output>, value: unknown): Output {
  const result = v.safeParse(schema, value);
  if (result.success) return result.output;
  throw new UsageError(`${label}: ${result.issues[0].message}`);
}

export function choice<Value extends string>(label: string, choices: readonly Value[], text: string): Value {
  if (choices.includes(text as Value)) return text as Value;
  throw new UsageError(`${label} must be one of ${choices.join(", ")}, not "${text}"`);
}

export function lineOfTarget(target: string, options: Options, usualTimeoutMs: number): LinkSettings {
  const tls = tlsOf(options);
  const timeoutMs = integerOption("--timeout", options.timeout ?? `${usualTimeoutMs}`, 1, 600_000);
  const connection = { ...CONNECTION_DEFAULTS, backendRequestTimeoutMs: timeoutMs };
  if (isSerialPath(target)) {
    if (tls) throw new UsageError("--ca does not go with a serial port");
    const { serial, protocol } = serialLineOf(target, options);
    return { host: serial.path, port: 0, serial, protocol, tls, connection };
  }
  if (options.baud ?? options.mode) throw new UsageError("--baud and --mode need a serial port, such as /dev/ttyUSB0");
  if (/^[\da-f.:]+\/\d+$|\*|^[\d.]+-[\d.]+$/i.test(target))
    throw new UsageError(`${target} is a network; give one HOST[:PORT]`);
  const { host, port = tls ? "802" : "502" } = splitHostPort(target);
  const protocol = choice("--protocol", HOST_PROTOCOLS, options.protocol ?? "tcp");
  if (tls && protocol === "udp") throw new UsageError("--ca does not go with --protocol udp");
  return {
    host: parsed("HOST", hostSchema, host || (target && "127.0.0.1")),
    port: integerOption("PORT", port, 1, 65535),
    serial: undefined,
    protocol,
    tls,
    connection,
  };
}
