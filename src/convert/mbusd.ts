// mbusd's config file: one `key = value` a line, for one serial port. Its times are in ms.
// Its Home Assistant add-ons have a few of the same keys as options, with `BAUDRATE` for `speed`.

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

/** To mbusd, whatever is not `y` or `yes` is no. */
function isYes(flag: Field): boolean {
  if (/^y(es)?$/i.test(flag.text ?? "")) return true;
  if (flag.isSet && !/^no?\s*(#|$)/i.test(flag.text ?? ""))
    flag.drop("mbusd takes only y and yes for true, so it is off here too");
  return false;
}

/** mbusd switches the driver's direction itself. Here only the kernel does. */
function needsRs485(enable: Field, control: Field): boolean {
  const word = control.text?.toLowerCase() || "addc";
  const isRts = word === "rts" || word === "rts_1";
  if (isRts) control.drop("it became serial.rs485, which needs a port whose driver has an RS-485 mode");
  else if (word !== "addc") control.drop("set the pin and its polarity in the device tree, and then serial.rs485");
  return isYes(enable) || isRts;
}

export function convertMbusd(root: Field): ConvertedFile {
  const keys = root.pick(
    ...(["device", "speed", "baudrate", "mode", "enable_rs485", "trx_control", "address", "port", "maxconn"] as const),
    ...(["timeout", "retries", "pause", "wait", "replyonbroadcast", "loglevel"] as const),
  );
  const { timeout, retries, replyonbroadcast: reply } = keys;
  if (timeout.isSet && !timeout.isFalse) timeout.drop("an idle client stays connected, until its place is needed");
  if (retries.isSet && !retries.isFalse) retries.drop("a garbled read is tried once more, and a write never");
  if (keys.speed.isSet && keys.baudrate.isSet) keys.baudrate.drop("speed takes its place");
  if (!keys.speed.isSet && !keys.baudrate.isSet)
    keys.speed.drop(`is absent, so it is mbusd's default, ${THEIR_DEFAULTS.speed}`);
  if (!keys.device.isSet) keys.device.drop(`is absent, so it is mbusd's default, ${THEIR_DEFAULTS.device}`);
  if (/\s#|["']/.test(keys.device.text ?? ""))
    throw keys.device.error("must be a path alone, with no quotes and no comment after it");
  const plc = {
    listenHost: keys.address.text || undefined,
    listenPort: wholeNumberOf(keys.port) ?? MODBUS_PORT,
    serial: {
      path: keys.device.text || THEIR_DEFAULTS.device,
      baud: wholeNumberOf(keys.speed) ?? wholeNumberOf(keys.baudrate) ?? THEIR_DEFAULTS.speed,
      mode: keys.mode.text?.toUpperCase() || THEIR_DEFAULTS.mode,
      rs485: needsRs485(keys.enable_rs485, keys.trx_control) || undefined,
    },
    broadcast: reply.isSet ? (isYes(reply) ? ("acknowledge" as const) : ("silent" as const)) : undefined,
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
