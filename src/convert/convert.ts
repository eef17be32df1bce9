// Recognises another program's config, or a table of PLCs, and writes ours.
import { parseDocument } from "../config/parse.ts";
import type { Warn } from "../config/problems.ts";
import { decodeText } from "../config/text.ts";
import { convertAddOnOptions, convertModbusDevice, convertUpstreamItem } from "./add-ons.ts";
import { convertTable, isTable } from "./csv.ts";
import { convertEvcc, convertEvccItem } from "./evcc.ts";
import { Field, type Losses } from "./field.ts";
import { convertMbusd, isMbusd, parseMbusd } from "./mbusd.ts";
import { convertProxyDevice } from "./proxy-device.ts";
import { convertRemoteConfig } from "./remote-config.ts";
import type { ConvertedFile, ConvertedPlc } from "./settings.ts";

/** Leaves room for a port and a count within the 256 characters of a name. */
const MAX_STEM_LENGTH = 120;

export interface Conversion {
  readonly document: ConvertedFile & { readonly adminPort?: number };
  /** The settings that could not be carried over. */
  readonly dropped: readonly string[];
  /** The devices that the document does not serve. */
  readonly leftOut: readonly string[];
}

/** An item of a list that was copied without the key above it. */
function convertBareItem(device: Field): ConvertedPlc[] {
  if (device.has("modbus")) return convertProxyDevice(device);
  if (device.has("upstreamhost")) return convertUpstreamItem(device);
  if (device.has("uri", "comset")) return convertEvccItem(device);
  if (device.has("bind_port", "host", "device")) return convertModbusDevice(device);
  throw device.error("is not a device: it has none of modbus, upstreamhost, bind_port and uri");
}

function convertRoot(root: Field): ConvertedFile {
  if (root.kind === "list" && root.isSet) return { plcs: root.items.flatMap(convertBareItem) };
  if (root.has("modbusproxy")) return convertEvcc(root);
  const mbusd = [root, root.get("options")].find(isMbusd);
  if (mbusd) return convertMbusd(mbusd);
  const devices = root.get("devices");
  // Several formats have `devices`, so its items decide. In an add-on's manifest they are paths of serial ports.
  const someDeviceHas = (key: string): boolean =>
    devices.kind === "list" && devices.items.some((item) => item.has(key));
  if (!someDeviceHas("modbus")) {
    if (someDeviceHas("remote")) return convertRemoteConfig(root);
    const addOn = convertAddOnOptions(root) ?? convertAddOnOptions(root.get("options"));
    if (addOn) return addOn;
  }
  if (devices.kind === "list") return { plcs: root.pick("devices").devices.items.flatMap(convertProxyDevice) };
  if (root.has("plcs", "mbproxy")) throw root.error("is a config of mbproxy's already; see mbproxy check");
  if (root.has("devices")) throw devices.error("must be a list");
  throw root.error(
    "has none of devices, modbus_devices, upstreamhost, modbus_host and modbusproxy; see mbproxy convert --help",
  );
}

/** Their names are labels, which may be missing or repeat. Ours identify a PLC. */
function withUniqueNames(plcs: readonly ConvertedPlc[]): ConvertedPlc[] {
  const written = new Set(plcs.map(({ name }) => name));
  const taken = new Set<string>();
  return plcs.map(({ name, ...plc }) => {
    let unique = name;
    if (unique === undefined || taken.has(unique)) {
      const stem = `${[...(name ?? "plc")].slice(0, MAX_STEM_LENGTH).join("")}-${plc.listenPort}`;
      unique = stem;
      for (let count = 2; taken.has(unique) || written.has(unique); count++) unique = `${stem}-${count}`;
    }
    taken.add(unique);
    return { name: unique, ...plc };
  });
}

export function convertFile(bytes: Uint8Array, name: string, warn: Warn): Conversion {
  const losses: Losses = { settings: new Set(), devices: [] };
  const text = decodeText(bytes, warn);
  const isCsv = /\.[ct]sv$/i.test(name) || (!/\.(jsonc?|ya?ml|toml|conf)$/i.test(name) && isTable(text));
  const { plcs, ...rest } = isCsv
    ? { plcs: convertTable(text, losses) }
    : // The other program had no status port, and a conversion should open nothing new.
      {
        adminPort: 0,
        ...convertRoot(new Field(parseMbusd(text) ?? parseDocument(Buffer.from(text), name, warn), [], losses)),
      };
  // As it will be printed, without the keys that are undefined.
  const document = JSON.parse(JSON.stringify({ ...rest, plcs: withUniqueNames(plcs) }));
  return { document, dropped: [...losses.settings], leftOut: losses.devices };
}
