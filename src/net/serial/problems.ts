// Why a serial port cannot be used, and the cure.
import { readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { describeError, errorCode } from "../../base/errors.ts";
import { REFUSES_SETTING, type SerialSettings } from "../../base/serial.ts";

const MAX_PORTS_NAMED = 16;
const UNDER_SYSTEMD = "under systemd, run install.sh again to let the service use serial ports";

function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Each port once, by the most stable name that it has. None is opened. */
export function listPorts(root = ""): string[] {
  const within = (folder: string): string[] =>
    (attempt(() => readdirSync(root + folder)) ?? []).sort().map((name) => `${folder}/${name}`);
  // The 8250 driver makes devices for ports that the board lacks, and gives them type 0.
  const isPresent = (entry: string): boolean =>
    attempt(() => statSync(`${root}${entry}/device`)) !== undefined &&
    attempt(() => readFileSync(`${root}${entry}/type`, "utf8").trim()) !== "0";
  const byKernel = within("/sys/class/tty")
    .filter(isPresent)
    .map((entry) => entry.replace("/sys/class/tty", "/dev"));
  const names = new Map<string, string>();
  for (const name of [...within("/dev/serial/by-id"), ...within("/dev/serial/by-path"), ...byKernel]) {
    const device = attempt(() => realpathSync(root + name));
    if (device && !names.has(device)) names.set(device, name);
  }
  return [...names.values()];
}

function noSuchDevice(): string {
  const ports = listPorts();
  if (ports.length > 0)
    return `no such device; the serial ports here are ${ports.slice(0, MAX_PORTS_NAMED).join(", ")}`;
  return `no such device, and no serial port is to be seen; plug the adapter in, or ${UNDER_SYSTEMD}`;
}

function noPermission(path: string): string {
  const gid = attempt(() => statSync(path).gid);
  const groups = attempt(() => readFileSync("/etc/group", "utf8")) ?? "";
  const owner = new RegExp(`^([^:\\n]+):[^:\\n]*:${gid}:`, "m").exec(groups)?.[1];
  const cure = owner && gid !== 0 ? `add this user to its group, ${owner}` : "give it to a group that this user is in";
  return `no permission; ${cure}, or ${UNDER_SYSTEMD}`;
}

export const IN_USE = "it is in use by another program; stop that one (fuser -v names it), such as mbusd or a getty";
export const NOT_A_PORT = "it is not a serial port; give a device such as /dev/ttyUSB0";

export function describeOpenError(error: unknown, path: string): string {
  const code = errorCode(error);
  if (["ENOENT", "ENODEV", "ENXIO", "EIO"].includes(code)) return noSuchDevice();
  if (code === "EACCES" || code === "EPERM") return noPermission(path);
  if (code === "EISDIR") return NOT_A_PORT;
  return code === "EBUSY" ? IN_USE : describeError(error);
}

export function describeRefusal(key: "baud" | "mode" | "rs485", { baud, mode }: SerialSettings): string {
  if (key === "baud") return `${REFUSES_SETTING} ${baud} baud; set a rate that it has, such as 9600 or 19200`;
  if (key === "mode") return `${REFUSES_SETTING} mode ${mode}; set one that it has (a pseudo-terminal has 8N1 and 8N2)`;
  return "the port has no RS-485 mode; set rs485 to false, since most USB adapters switch direction themselves";
}
