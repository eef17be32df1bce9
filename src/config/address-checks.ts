// The rules on entries that share a listening port or a device.
import { hostname, networkInterfaces } from "node:os";
import { ipFamily, joinHostPort, unmapIpv4 } from "../base/address.ts";
import { OWN_CONNECTION_KEYS } from "../multiplexer/entry.ts";
import { addressesWithoutLookup } from "../net/listen-addresses.ts";
import { addressTest, type Subnet } from "../plc/subnets.ts";
import { type Findings, formatPath } from "./problems.ts";
import {
  CONNECTION_DEFAULTS,
  type ConfigFile,
  type Draft,
  type PlacedEntry,
  type PlcEntry,
  protocolOf,
} from "./schema.ts";
import { checkSerialListeners, checkSharedPort, checkTransport } from "./serial-checks.ts";
import { unitsIn } from "./values.ts";

interface Listener {
  readonly owner: string;
  readonly host: string | undefined;
  /** Which entry answers each unit there. Undefined is all. */
  readonly units?: Map<number | undefined, string> | undefined;
  readonly maxClients?: number | undefined;
}

export function entriesOf({ plcs = [] }: Draft<ConfigFile>): PlacedEntry[] {
  return plcs.flatMap((plc, i) => (plc ? [{ plc, path: ["plcs", i] }] : []));
}

/** Every key of `connection` as it holds for an entry, by its path. */
function connectionOf(
  { connection: global }: Draft<ConfigFile>,
  { connection: own }: Draft<PlcEntry>,
): Map<string, unknown> {
  const { keepalive: _, ...plain } = { ...CONNECTION_DEFAULTS, ...global, ...own };
  const keepalive = { ...CONNECTION_DEFAULTS.keepalive, ...global?.keepalive, ...own?.keepalive };
  const nested = Object.entries(keepalive).map(([key, value]) => [`keepalive.${key}`, value] as const);
  return new Map<string, unknown>([...Object.entries(plain), ...nested]);
}

export function checkPorts(config: Draft<ConfigFile>, findings: Findings): void {
  const admin: Listener = { owner: "adminPort", host: config.adminHost };
  const ports = new Map<number | undefined, Listener[]>([[config.adminPort, [admin]]]);
  for (const { plc, path } of entriesOf(config)) {
    if (!("listenPort" in plc || "listenSerial" in plc)) findings.error([...path, "listenPort"], "is required");
    if (plc.listenPort === undefined) continue;
    const owner = formatPath(path);
    const listener: Listener = {
      owner,
      host: plc.listenHost ?? config.listenHost,
      units: plc.units && new Map(unitsIn(plc.units).map((unit) => [unit, owner])),
      maxClients:
        plc.connection?.maxClientsPerPlc ?? config.connection?.maxClientsPerPlc ?? CONNECTION_DEFAULTS.maxClientsPerPlc,
    };
    const earlier = ports.get(plc.listenPort) ?? [];
    const first = earlier.find(({ host }) => shareAnAddress(host, listener.host));
    const clash = first && clashOf(first, listener, plc.listenPort);
    if (clash) {
      findings.error([...path, "listenPort"], clash);
    } else if (!first) {
      ports.set(plc.listenPort, [...earlier, listener]);
    } else {
      for (const unit of listener.units?.keys() ?? []) first.units?.set(unit, owner);
      if (first.maxClients !== listener.maxClients)
        findings.warn(
          [...path, "connection"],
          `shares its port with ${first.owner}, whose maxClientsPerPlc holds for both`,
        );
    }
  }
  for (const { plc, path } of entriesOf(config)) {
    const { host, port, protocol } = plc;
    if (host === undefined || port === undefined || protocol === "udp") continue;
    if (!ports.get(port)?.some((listener) => reaches(host, listener.host))) continue;
    const message = `${joinHostPort(host, port)} is this proxy's own port, so requests would loop; give the PLC's address`;
    findings.error([...path, "port"], message);
  }
  if (config.standby) checkStandby(config, findings);
}

function clashOf(other: Listener, { host, units }: Listener, port: number): string | undefined {
  const duplicate = (owner = other.owner): string => `duplicate port: ${owner} uses ${port} too`;
  if (other.owner === "adminPort") return duplicate();
  if (!other.units && !units) return `${duplicate()}; give each its own listenPort or listenHost`;
  if (!other.units || !units) return `${duplicate()}; entries that share a port each need units`;
  if (other.host !== host) return `${duplicate()}; entries that share a port need the same listenHost`;
  const shared = units.keys().find((unit) => other.units?.has(unit));
  return shared === undefined
    ? undefined
    : `${duplicate(other.units.get(shared))}, and both have unit ${shared} in their units`;
}

/** An entry that never stands by would take its device from both gateways of a pair. */
function checkStandby(config: Draft<ConfigFile>, findings: Findings): void {
  const clients = config.adminAllowClients?.filter((subnet) => subnet !== undefined) as Subnet[] | undefined;
  if (config.adminPort === 0 || !addressTest(clients)("127.0.0.1"))
    findings.warn(
      ["standby"],
      "the status port is closed to 127.0.0.1, so keepalived's check of /healthz would always fail",
    );
  for (const { plc, path } of entriesOf(config)) {
    const host = plc.listenHost ?? config.listenHost;
    if (plc.listenPort && host && ipFamily(host) && host !== "::" && host !== "0.0.0.0") continue;
    findings.warn(path, "never stands by: that needs a listenPort, and as listenHost the IP address that moves");
  }
}

/** The same for all entries that lead to one device. Undefined if the schema rejected what would say where. */
export function lineOf({ plc: { serial, host, port } }: PlacedEntry): string | undefined {
  return serial ? serial.path : host && port ? `${host.toLowerCase()} ${port}` : undefined;
}

export function checkLines(config: Draft<ConfigFile>, findings: Findings): void {
  for (const entry of entriesOf(config)) {
    checkTransport(entry, findings);
    if (entry.plc.protocol === "udp" && connectionOf(config, entry.plc).get("lenientReplies")) {
      findings.warn([...entry.path, "protocol"], "udp ignores lenientReplies, since only its id tells a doubled reply");
    }
  }
  checkSerialListeners(entriesOf(config), findings);
  const named = entriesOf(config).filter((entry) => lineOf(entry) !== undefined);
  for (const entries of Map.groupBy(named, lineOf).values()) {
    if (entries.length > 1) checkCopies(entries, findings);
    for (const { plc, path } of entries.slice(1)) {
      const first = entries.find((other) => plc.serial || protocolOf(other.plc) === protocolOf(plc));
      if (first && plc.serial) checkSharedPort(first, { plc, path }, findings);
      if (!first || first.plc === plc) {
        const other = formatPath(entries[0]?.path ?? []);
        findings.warn(
          [...path, "protocol"],
          `${other} is the same device under another protocol; each takes a connection of its own`,
        );
        continue;
      }
      const line = connectionOf(config, first.plc);
      for (const [key, value] of connectionOf(config, plc)) {
        if (OWN_CONNECTION_KEYS.includes(key) || value === line.get(key)) continue;
        const message = `${value} is ignored: ${formatPath(first.path)} is first on the same line, and has ${line.get(key)}`;
        findings.warn([...path, "connection", ...key.split(".")], message);
      }
    }
  }
}

/** A second port for one device differs from the first in some way. Otherwise a row was copied. */
function checkCopies(entries: readonly PlacedEntry[], findings: Findings): void {
  const purposeOf = ({ plc: { name: _name, listenPort: _port, listenHost: _host, ...rest } }: PlacedEntry): string =>
    JSON.stringify(rest);
  const whole = entries.filter(({ plc }) => plc.host && !plc.units);
  for (const [first, ...copies] of Map.groupBy(whole, purposeOf).values()) {
    for (const { path } of copies) {
      const cure =
        "so the clients of both read and write one device; if it is another, correct its address, and if not, give it units";
      findings.warn([...path, "host"], `shares a line with ${formatPath(first?.path ?? [])}, ${cure}`);
    }
  }
}

/** Whether two hosts to listen on overlap, as far as can be told without a resolver. */
function shareAnAddress(a = "::", b = "::"): boolean {
  if ([a, b].some((host) => host === "::" || host === "0.0.0.0")) return true;
  const addressesOf = (host: string) => addressesWithoutLookup(host) ?? [host];
  const taken = addressesOf(unmapIpv4(a.toLowerCase()));
  return addressesOf(unmapIpv4(b.toLowerCase())).some((address) => taken.includes(address));
}

/** Whether connecting to `host` would reach a listener of ours, as far as can be told without a resolver. */
function reaches(host: string, listenHost = "::"): boolean {
  const canonical = (name: string): string => unmapIpv4(name.toLowerCase()).replace(/^localhost\.?$/, "127.0.0.1");
  const [target, listener] = [canonical(host).replace(/^0\.0\.0\.0$/, "127.0.0.1"), canonical(listenHost)];
  if (listener !== "::" && listener !== "0.0.0.0") return target === listener;
  if (ipFamily(target) === 6 && listener === "0.0.0.0") return false;
  if (/^(127\.[\d.]+|::1?)$/.test(target) || target === hostname().toLowerCase()) return true;
  return Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === target));
}
