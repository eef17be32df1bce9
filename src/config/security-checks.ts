// The rules on TLS and write rules that span several keys or entries. Where guessing could open a door, it is an error.
import { ADDRESS_SPACE } from "../modbus/protocol.ts";
import { addressTest, type Subnet } from "../plc/subnets.ts";
import { entriesOf, lineOf } from "./address-checks.ts";
import { type Findings, formatPath } from "./problems.ts";
import type { ConfigFile, Draft, PlacedEntry } from "./schema.ts";
import { unitsIn } from "./values.ts";

export function checkSecurity(file: Draft<ConfigFile>, findings: Findings): void {
  const entries = entriesOf(file);
  const portOf = ({ plc }: PlacedEntry): unknown =>
    plc.listenPort && `${plc.listenHost ?? file.listenHost} ${plc.listenPort}`;
  if (file.monitorToken !== undefined && file.monitorToken === file.adminToken)
    findings.error(["monitorToken"], "must differ from adminToken, or it would open everything");
  for (const entry of entries) {
    const { plc, path } = entry;
    if (plc.tls && "cert" in plc.tls !== "key" in plc.tls) {
      findings.error([...path, "tls"], "needs both cert and key, or neither");
    }
    checkWriteRules(entry, findings);
    checkWriters(entry, findings);
    checkInheritedReadOnly(entry, findings);
  }
  for (const [port, sharing] of Map.groupBy(entries, portOf)) {
    if (!port) continue;
    requireSame(sharing, "listenTls", "port", findings);
    requireSame(sharing, "listenProtocol", "port", findings);
    for (const onOneLine of Map.groupBy(sharing, lineOf).values()) checkAliases(onOneLine, findings);
  }
  for (const [line, sharing] of Map.groupBy(entries, lineOf)) if (line) requireSame(sharing, "tls", "device", findings);
}

function requireSame(
  [first, ...rest]: PlacedEntry[],
  key: "listenTls" | "listenProtocol" | "tls",
  what: string,
  findings: Findings,
): void {
  for (const { plc, path } of rest) {
    if (!first || Bun.deepEquals(plc[key], first.plc[key])) continue;
    findings.error([...path, key], `must be the same as that of ${formatPath(first.path)}, which has the same ${what}`);
  }
}

function checkWriters({ plc, path }: PlacedEntry, findings: Findings): void {
  if (!plc.allowClients?.length || !plc.allowWriters?.length) return;
  const clients = plc.allowClients.filter((subnet) => subnet !== undefined) as Subnet[];
  const mayConnect = addressTest(clients);
  for (const [i, writer] of (plc.allowWriters as (Subnet | undefined)[]).entries()) {
    if (!writer || mayConnect(writer.address)) continue;
    const isWriter = addressTest([writer]);
    if (clients.some(({ address }) => isWriter(address))) continue;
    findings.warn(
      [...path, "allowWriters", i],
      `${writer.address} is outside allowClients, so it cannot connect; add it there`,
    );
  }
}

/** The other way round is no slip: an entry's own `readOnly` is meant to override the writers under `defaults`. */
function checkInheritedReadOnly({ plc, path }: PlacedEntry, findings: Findings): void {
  if (!plc.readOnly || !plc.allowWriters?.length) return;
  const isInherited = (key: string): boolean => findings.locator.pathOf([...path, key])[0] === "defaults";
  if (!isInherited("readOnly") || isInherited("allowWriters")) return;
  findings.warn(
    [...path, "allowWriters"],
    "allows nothing under defaults.readOnly; to let these clients write, give this entry readOnly: false",
  );
}

function checkWriteRules({ plc, path: plcPath }: PlacedEntry, findings: Findings): void {
  if (plc.readOnly && plc.writeRules?.length) findings.warn([...plcPath, "writeRules"], "allow nothing under readOnly");
  for (const key of ["writeRules", "writeLimits", "heartbeatWrites"] as const) {
    for (const [i, range] of (plc[key] ?? []).entries()) {
      if ((range?.address ?? 0) + (range?.count ?? 0) > ADDRESS_SPACE)
        findings.error([...plcPath, key, i, "count"], "the range runs past the last address, 65535");
    }
  }
  for (const [i, rule] of (plc.writeRules ?? []).entries()) {
    const path = [...plcPath, "writeRules", i];
    for (const key of ["clients", "roles"] as const) {
      if (rule?.[key]?.length === 0) findings.warn([...path, key], "is empty, so the rule matches nobody");
    }
    if (rule?.roles?.length && !plc.listenTls) {
      findings.warn([...path, "roles"], "matches nobody: without listenTls, no client has a role");
    }
  }
}

/** Two entries of one port may lead to the same unit of the device. A client can then choose whose rules apply. */
function checkAliases(entries: readonly PlacedEntry[], findings: Findings): void {
  const unitsOf = ({ plc }: PlacedEntry): unknown[] =>
    unitsIn(plc.units ?? []).map((unit) => plc.unitIdMap?.[String(unit)] ?? unit);
  for (const guarded of entries.filter(({ plc }) => plc.writeRules)) {
    for (const other of entries) {
      if (other.plc.readOnly || Bun.deepEquals(other.plc.writeRules, guarded.plc.writeRules)) continue;
      const others = unitsOf(other);
      const unit = unitsOf(guarded).find((each) => others.includes(each));
      if (unit === undefined) continue;
      const message = `do not hold for ${formatPath(other.path)}, which reaches the device's unit ${unit} too`;
      findings.warn([...guarded.path, "writeRules"], message);
    }
  }
}
