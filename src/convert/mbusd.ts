// mbusd's config file: one `key = value` a line, for one serial port. Its times are in ms.

import { scalar, type Tree } from "../config/tree.ts";
import { MODBUS_PORT } from "../modbus/protocol.ts";
import type { Field } from "./field.ts";
import { type ConvertedFile, wholeNumberOf } from "./settings.ts";

const THEIR_DEFAULTS = { device: "/dev/ttyS0", speed: 19_200, mode: "8N1", pause: 100, wait: 500 };
/** Keys that no other format has at its top level. */
const TELLING_KEYS = ["device", "speed", "trx_control", "maxconn"];
const THEIR_LOG_LEVELS = ["error", "warn", "info"] as const;

/** Undefined unless the text is a config of mbusd's. Its values have no quotes, so it is not TOML. */
export function parseMbusd(text: string): Tree | undefined {
  // The last of a repeated key counts.
  const entries = new Map<string, Tree>();
  for (const [index, line] of text.split("\n").entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [, key, value] = /^\s*(\w+)\s*=(.*)$/.exec(line) ?? [];
    if (key === undefined || value === undefined) return undefined;
    entries.set(key.toLowerCase(), scalar(value.trim(), `line ${index + 1}`));
  }
  return TELLING_KEYS.some((key) => entries.has(key)) ? { kind: "map", entries: [...entries] } : undefined;
}

export function isMbusd(root: Field): boolean {
  return root.has(...TELLING_KEYS) && !root.has("devices", "bind_port");
}

/** mbusd switches the driver's direction itself. Here only the kernel does. */
function needsRs485(enable: Field, control: Field): boolean {
  const word = control.text?.toLowerCase() || "addc";
  const isRts = word === "rts" || word === "rts_1";
  if (isRts) control.drop("it became serial.rs485, which needs a port whose driver has an RS-485 mode");
  else if (word !== "addc") control.drop("set the pin and its polarity in the device tree, and then serial.rs485");
  return isRts || (enable.isSet && !enable.isFalse);
}

export function convertMbusd(root: Field): ConvertedFile {
  const keys = root.pick(
    ...(["device", "speed", "mode", "enable_rs485", "trx_control", "address", "port", "maxconn"] as const),
    ...(["timeout", "retries", "pause", "wait", "replyonbroadcast", "loglevel"] as const),
  );
  const { timeout, retries, replyonbroadcast: reply } = keys;
  if (timeout.isSet && !timeout.isFalse) timeout.drop("an idle client stays connected, until its place is needed");
  if (retries.isSet && !retries.isFalse) retries.drop("a garbled read is tried once more, and a write never");
  const plc = {
    listenHost: keys.address.text || undefined,
    listenPort: wholeNumberOf(keys.port) ?? MODBUS_PORT,
    serial: {
      path: keys.device.text || THEIR_DEFAULTS.device,
      baud: wholeNumberOf(keys.speed) ?? THEIR_DEFAULTS.speed,
      mode: keys.mode.text?.toUpperCase() || THEIR_DEFAULTS.mode,
      rs485: needsRs485(keys.enable_rs485, keys.trx_control) || undefined,
    },
    broadcast: reply.isSet ? (reply.isFalse ? ("silent" as const) : ("acknowledge" as const)) : undefined,
    connection: {
      backendRequestTimeoutMs: wholeNumberOf(keys.wait) ?? THEIR_DEFAULTS.wait,
      requestGapMs: wholeNumberOf(keys.pause) ?? THEIR_DEFAULTS.pause,
      maxClientsPerPlc: wholeNumberOf(keys.maxconn),
    },
  };
  const logLevel = keys.loglevel.optional("a digit", (text) =>
    /^\d$/.test(text) ? (THEIR_LOG_LEVELS[Number(text)] ?? "debug") : undefined,
  );
  return { logLevel, plcs: [plc] };
}
