// The options of the Home Assistant add-ons that wrap modbus-proxy.
import { MODBUS_PORT } from "../modbus/protocol.ts";
import type { Field } from "./field.ts";
import {
  accessOf,
  type ConvertedFile,
  type ConvertedPlc,
  logLevelOf,
  nameOf,
  protocolNamed,
  SERIAL_KEYS,
  serialOf,
  THEIR_FAILURES,
  timingOf,
  unitIdMapOf,
} from "./settings.ts";

const UPSTREAM_KEYS = ["upstreamhost", "upstreamport", "listenport", "timeout", "connection_time", "filter"] as const;

function portOf(port: Field): number {
  if (!port.isSet) return MODBUS_PORT;
  if (!/^\d+$/.test(port.text ?? "")) throw port.error(`must be a port number, not ${port.text}`);
  return Number(port.text);
}

function addressesOf(host: Field, port: Field, listenPort: Field): ConvertedPlc {
  if (!host.text) throw host.error("is required");
  return { listenPort: portOf(listenPort), host: host.text, port: portOf(port) };
}

/** `suffix` is the digit that ends the keys of a second or third device. Times fall back on those of `defaults`. */
function convertUpstream(device: Field, suffix = "", defaults?: Field): ConvertedPlc {
  const field = (key: (typeof UPSTREAM_KEYS)[number]): Field => device.get(key + suffix);
  const time = (key: "timeout" | "connection_time"): Field =>
    defaults && !field(key).isSet ? defaults.get(key) : field(key);
  return {
    ...addressesOf(field("upstreamhost"), field("upstreamport"), field("listenport")),
    ...accessOf(field("filter")),
    ...THEIR_FAILURES,
    connection: timingOf(time("timeout"), time("connection_time")),
  };
}

/** An item of `devices` that has `upstreamhost`. */
export function convertUpstreamItem(device: Field, defaults?: Field): ConvertedPlc[] {
  const { name, upstreamhost } = device.pick("name", ...UPSTREAM_KEYS);
  if (!upstreamhost.isSet) return device.leaveOut(nameOf(name), "it has no upstreamhost");
  return [{ name: nameOf(name), ...convertUpstream(device, "", defaults) }];
}

/** `upstreamhost` and its numbered siblings, or a `devices` list, which the add-on prefers to them. */
function convertUpstreamOptions(options: Field): ConvertedFile {
  const numbered = options.entries.flatMap(([key]) => /^upstreamhost(\d{1,2})$/i.exec(key.trim())?.[1] ?? []);
  const suffixes = ["", ...numbered];
  const deviceKeys = suffixes.flatMap((suffix) => UPSTREAM_KEYS.map((key) => key + suffix));
  options.pick("devices", "loglevel", ...deviceKeys, ...numbered.map((suffix) => `enablehost${suffix}`));
  const devices = options.get("devices");
  const logLevel = logLevelOf(options.get("loglevel"));
  const hostOf = (suffix: string): Field => options.get(`upstreamhost${suffix}`);

  if (devices.isSet) {
    for (const host of suffixes.map(hostOf)) {
      if (host.isSet) host.drop("the add-on ignores it when devices is set");
    }
    return { logLevel, plcs: devices.items.flatMap((device) => convertUpstreamItem(device, options)) };
  }
  const isInUse = (suffix: string): boolean => {
    if (!hostOf(suffix).isSet) return false;
    const isOff = options.get(`enablehost${suffix}`).isFalse;
    if (isOff) hostOf(suffix).drop(`enablehost${suffix} has it switched off`);
    return !isOff;
  };
  return { logLevel, plcs: ["", ...numbered.filter(isInUse)].map((suffix) => convertUpstream(options, suffix)) };
}

/** An item of `modbus_devices`. Without `protocol`, a `host` means TCP and a `device` a serial line. */
export function convertModbusDevice(device: Field): ConvertedPlc[] {
  const name = nameOf(device.get("name"));
  const path = device.get("device").text;
  const word = device.get("protocol").text || (path && !device.get("host").isSet ? "rtu" : "tcp");
  const protocol = protocolNamed(word);
  if (!protocol) return device.leaveOut(name, `protocol ${word} is neither Modbus TCP nor RTU`);
  const isSerial = protocol === "rtu";
  const missing = [isSerial ? "device" : "host", "bind_port"].find((key) => !device.get(key).isSet);
  if (missing) return device.leaveOut(name, `it has no ${missing}`);

  const keys = device.pick(
    ...(["name", "protocol", "host", "port", "bind_port", "timeout", "connection_time", "unit_id_remapping"] as const),
    "device",
    ...SERIAL_KEYS,
  );
  for (const key of isSerial ? (["host", "port"] as const) : (["device", ...SERIAL_KEYS] as const)) {
    if (keys[key].isSet)
      keys[key].drop(`it has no effect on a device that is reached over ${isSerial ? "a serial port" : "TCP"}`);
  }
  return [
    {
      name,
      ...(isSerial && path
        ? { listenPort: portOf(keys.bind_port), serial: serialOf(path, keys) }
        : addressesOf(keys.host, keys.port, keys.bind_port)),
      protocol: protocol === "rtu-over-tcp" ? protocol : undefined,
      unitIdMap: unitIdMapOf(keys.unit_id_remapping),
      ...THEIR_FAILURES,
      connection: timingOf(keys.timeout, keys.connection_time),
    },
  ];
}

function convertModbusDevicesOptions(options: Field): ConvertedFile {
  // `auto_detect_device` concerns only serial devices that name no `device`, each of which is reported itself.
  const { modbus_devices, log_level } = options.pick("modbus_devices", "log_level", "auto_detect_device");
  return { logLevel: logLevelOf(log_level), plcs: modbus_devices.items.flatMap(convertModbusDevice) };
}

function convertModbusHostOptions(options: Field): ConvertedFile {
  const keys = options.pick("modbus_host", "modbus_port", "listen_port", "timeout", "connection_time");
  const addresses = addressesOf(keys.modbus_host, keys.modbus_port, keys.listen_port);
  return { plcs: [{ ...addresses, ...THEIR_FAILURES, connection: timingOf(keys.timeout, keys.connection_time) }] };
}

/** Undefined if these are not the options of an add-on that is known here. */
export function convertAddOnOptions(options: Field): ConvertedFile | undefined {
  if (options.has("modbus_devices")) return convertModbusDevicesOptions(options);
  if (options.has("modbus_host")) return convertModbusHostOptions(options);
  const devices = options.get("devices");
  const holders = [options, ...(devices.kind === "list" ? devices.items : [])];
  return holders.some((holder) => holder.has("upstreamhost")) ? convertUpstreamOptions(options) : undefined;
}
