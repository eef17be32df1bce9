// Reads the config of modbus-proxy, the Python project, and writes ours.
import { splitHostPort } from "../base/address.ts";
import { formatPath, type Path, Unreadable } from "./problems.ts";
import { CONNECTION_DEFAULTS } from "./schema.ts";
import { sameKey, type Tree } from "./tree.ts";

const THEIR_DEFAULT_TIMEOUT_SECONDS = 10;

export interface Conversion {
  readonly document: object;
  /** What could not be carried over. */
  readonly left: readonly string[];
}

/** A place in their file. */
class Place {
  constructor(
    private readonly tree: Tree | undefined,
    private readonly path: Path,
    private readonly left: string[],
  ) {}

  get text(): string | undefined {
    if (this.tree && this.tree.kind !== "scalar") throw this.error("must be a single value");
    return this.tree?.value === undefined || this.tree.value === null ? undefined : this.tree.text.trim();
  }

  get items(): Place[] {
    if (this.tree?.kind !== "list") throw this.error("must be a list; is this a file of modbus-proxy's?");
    return this.tree.items.map((item, i) => new Place(item, [...this.path, i], this.left));
  }

  get entries(): [string, Place][] {
    if (this.tree?.kind !== "map") {
      if (this.text === undefined) return [];
      throw this.error("must be a set of keys");
    }
    return this.tree.entries.map(([key, tree]) => [key, new Place(tree, [...this.path, key], this.left)]);
  }

  /** The places under these keys. Every other key is noted as left behind. */
  pick<Key extends string>(...keys: Key[]): Record<Key, Place> {
    const picked = new Map<Key, Place>();
    for (const [written, place] of this.entries) {
      const key = keys.find((name) => sameKey(name, written));
      if (!key) place.leave("mbproxy has nothing like it");
      else if (picked.has(key)) throw place.error("duplicate key");
      else picked.set(key, place);
    }
    const placeOf = (key: Key): Place => picked.get(key) ?? new Place(undefined, [...this.path, key], this.left);
    return Object.fromEntries(keys.map((key) => [key, placeOf(key)])) as Record<Key, Place>;
  }

  milliseconds(defaultSeconds: number): number {
    const seconds = Number(this.text ?? defaultSeconds);
    if (!(seconds >= 0)) throw this.error("must be a number of seconds");
    return Math.round(seconds * 1000);
  }

  /** An empty host, or 0, is undefined. */
  endpoint(): { host: string | undefined; port: number } {
    if (this.text === undefined) throw this.error("is required");
    const { host, port = "502" } = splitHostPort(this.text.replace(/^tcp:\/\//i, "").replace(/\/$/, ""));
    if (!/^\d+$/.test(port)) throw this.error(`${this.text} is not HOST:PORT`);
    return { host: host === "" || host === "0" ? undefined : host, port: Number(port) };
  }

  leave(reason: string): void {
    this.left.push(`${formatPath(this.path)}: ${reason}`);
  }

  private error(message: string): Unreadable {
    return new Unreadable(`${formatPath(this.path) || "the file"} ${message}`, this.tree?.origin);
  }
}

function convertDevice(device: Place): object[] {
  const { modbus, listen, unit_id_remapping } = device.pick("modbus", "listen", "unit_id_remapping");
  const { url, timeout, connection_time } = modbus.pick("url", "timeout", "connection_time");
  const { bind } = listen.pick("bind");
  const foreign = [url, bind].find(({ text }) => /^(?!tcp:)[^/]+:\/\//i.test(text ?? ""));
  if (foreign) {
    device.leave(`${foreign.text} is not Modbus TCP, so this device is left out`);
    return [];
  }
  const [target, listener] = [url.endpoint(), bind.endpoint()];
  const timeoutMs = timeout.milliseconds(THEIR_DEFAULT_TIMEOUT_SECONDS) || undefined;
  if (!timeoutMs) timeout.leave("every request has a timeout here, so the default applies");
  const unitIds = unit_id_remapping.entries.map(([from, to]) => [from, Number(to.text ?? Number.NaN)]);
  return [
    {
      name: `plc-${listener.port}`,
      listenHost: listener.host,
      listenPort: listener.port,
      host: target.host ?? "127.0.0.1",
      port: target.port,
      unitIdMap: unitIds.length > 0 ? Object.fromEntries(unitIds) : undefined,
      connection: {
        backendConnectTimeoutMs: timeoutMs,
        backendRequestTimeoutMs: timeoutMs,
        // Its queue had no limit, and one slow reply must not cost those behind it their turn.
        maxQueueWaitMs: timeoutMs && timeoutMs >= CONNECTION_DEFAULTS.maxQueueWaitMs ? 3 * timeoutMs : undefined,
        connectDelayMs: connection_time.milliseconds(0) || undefined,
      },
    },
  ];
}

export function convertModbusProxy(root: Tree): Conversion {
  const left: string[] = [];
  const plcs = new Place(root, [], left).pick("devices").devices.items.flatMap(convertDevice);
  // It had no status port, and a conversion should open nothing new.
  return { document: { adminPort: 0, plcs }, left };
}
