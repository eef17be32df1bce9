// One item of `devices` in the config of modbus-proxy, of its forks, or of modbus-proxy-rs.
import type { Field } from "./field.ts";
import {
  accessOf,
  type ConvertedPlc,
  endpointOf,
  nameOf,
  type Protocol,
  pathOf,
  protocolNamed,
  SERIAL_KEYS,
  schemeOf,
  serialOf,
  THEIR_FAILURES,
  timingOf,
  unitIdMapOf,
} from "./settings.ts";

/** An early version of the fork took milliseconds, so a large number is not guessed at. */
const MAX_REQUEST_DELAY_SECONDS = 10;
const MAX_IDLE_SECONDS = 86_400;

/** One fork keeps the URL plain, and names the framing in `mode`. */
function protocolOfMode(mode: Field): Protocol | undefined {
  return mode.optional("tcp or rtuovertcp", (word) => {
    const protocol = protocolNamed(word);
    return protocol === "rtu" ? undefined : protocol;
  });
}

function hostOf(url: Field, scheme: Protocol, mode: Field): Pick<ConvertedPlc, "host" | "port" | "protocol"> {
  const { host = "127.0.0.1", port } = endpointOf(url);
  return { host, port, protocol: [scheme, protocolOfMode(mode)].find((protocol) => protocol === "rtu-over-tcp") };
}

/** A time in seconds, as milliseconds. Their 0 is off, as ours is. */
function delayOf(delay: Field, limitSeconds: number, ourKey: string): number | undefined {
  const seconds = delay.optional(`a number of seconds under ${limitSeconds}; set ${ourKey} yourself`, (text) =>
    Number(text) >= 0 && Number(text) < limitSeconds ? Number(text) : undefined,
  );
  return Math.round((seconds ?? 0) * 1000) || undefined;
}

function clientLimitOf(limit: Field): number | undefined {
  return limit.optional("from 1 to 65535, so the default limit applies", (text) =>
    /^[1-9]\d*$/.test(text) && Number(text) <= 65535 ? Number(text) : undefined,
  );
}

interface Listener {
  /** What is reported if this listener cannot be converted. */
  readonly owner: Field;
  readonly bind: Field;
  readonly max_clients: Field;
  readonly unit_id_remapping: Field;
  readonly register_conversions: Field;
}

function convertListener(listener: Listener, plc: Omit<ConvertedPlc, "listenPort">): ConvertedPlc[] {
  const { owner, bind, max_clients, unit_id_remapping, register_conversions } = listener;
  const protocol = protocolNamed(schemeOf(bind));
  if (protocol !== "tcp" && protocol !== "rtu-over-tcp") {
    return owner.leaveOut(
      plc.name,
      `it listens on ${bind.text}, which is no TCP port; for a serial master, see listenSerial`,
    );
  }
  if (register_conversions.isSet) register_conversions.drop("clients will get these registers unconverted");
  const { name, connection, ...device } = plc;
  const { host, port } = endpointOf(bind);
  return [
    {
      name,
      listenHost: host,
      listenPort: port,
      listenProtocol: protocol === "tcp" ? undefined : protocol,
      ...device,
      unitIdMap: unitIdMapOf(unit_id_remapping),
      connection: { ...connection, maxClientsPerPlc: clientLimitOf(max_clients) },
    },
  ];
}

/** One entry for each port that the device is served on. */
export function convertProxyDevice(device: Field): ConvertedPlc[] {
  const name = nameOf(device.get("name")) ?? nameOf(device.get("modbus").get("name"));
  const url = device.get("modbus").get("url");
  const scheme = protocolNamed(schemeOf(url));
  if (!scheme) return device.leaveOut(name, `${url.text} is neither Modbus TCP nor RTU`);
  const path = scheme === "rtu" ? pathOf(url) : undefined;
  if (scheme === "rtu" && !path) return device.leaveOut(name, `${url.text} is not the path of a serial port`);

  const listenerKeys = ["unit_id_remapping", "register_conversions"] as const;
  const keys = device.pick("name", "modbus", "filter", "listeners", "listen", ...listenerKeys);
  const modbus = keys.modbus.pick(
    "url",
    "name",
    "mode",
    "timeout",
    "connection_time",
    "request_delay",
    "idle_time",
    "strip_rtu_echo",
    ...(path ? SERIAL_KEYS : []),
  );
  const echo = modbus.strip_rtu_echo.isSet && !modbus.strip_rtu_echo.isFalse;
  if (echo && !path) {
    modbus.strip_rtu_echo.drop("mbproxy may take the echo for a reply; turn it off in the adapter");
  }
  const plc = {
    name,
    ...(path ? { serial: { ...serialOf(path, modbus), echo: echo || undefined } } : hostOf(url, scheme, modbus.mode)),
    ...accessOf(keys.filter),
    ...THEIR_FAILURES,
    connection: {
      ...timingOf(modbus.timeout, modbus.connection_time),
      requestGapMs: delayOf(modbus.request_delay, MAX_REQUEST_DELAY_SECONDS, "requestGapMs"),
      idleCloseMs: delayOf(modbus.idle_time, MAX_IDLE_SECONDS, "idleCloseMs"),
    },
  };
  if (keys.listeners.kind !== "list" || !keys.listeners.isSet) {
    return convertListener({ ...keys, ...keys.listen.pick("bind", "max_clients"), owner: device }, plc);
  }

  for (const key of ["listen", ...listenerKeys] as const) {
    if (keys[key].isSet) keys[key].drop("listeners takes its place");
  }
  return keys.listeners.items.flatMap((owner) =>
    convertListener({ ...owner.pick("bind", "max_clients", ...listenerKeys), owner }, plc),
  );
}
