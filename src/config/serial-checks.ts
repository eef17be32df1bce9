// The rules on what an entry's line is, a host or a serial port, and on serial ports that masters come in by.
import { MODBUS_PORT } from "../modbus/protocol.ts";
import { SERIAL_MASTER } from "../plc/subnets.ts";
import { type Findings, formatPath } from "./problems.ts";
import { type PlacedEntry, protocolOf } from "./schema.ts";
import { unitsIn } from "./values.ts";

/** A key that the schema rejected is still there, with no value, and has had its error. */
export function checkTransport({ plc, path }: PlacedEntry, findings: Findings): void {
  const { protocol, serial } = plc;
  const isForPorts = protocol === "rtu" || protocol === "ascii";
  if (!("serial" in plc)) {
    if (!("host" in plc)) findings.error([...path, "host"], "is required, or serial for a serial port");
    if (isForPorts) {
      findings.error([...path, "protocol"], `${protocol} needs serial; for a serial server, use ${protocol}-over-tcp`);
    }
    if (protocol === "udp" && plc.tls) findings.error([...path, "tls"], "does not go with protocol udp");
    return;
  }
  if ("host" in plc) findings.error([...path, "serial"], "takes the place of host; give only one of them");
  if (plc.tls) findings.error([...path, "tls"], "needs host, not serial; for TLS from clients, use listenTls");
  if (plc.port !== undefined && plc.port !== MODBUS_PORT) {
    findings.warn([...path, "port"], "is ignored on a serial port; did you mean listenPort?");
  }
  if (protocol && !isForPorts) {
    findings.error([...path, "protocol"], `must be rtu or ascii on a serial port, not ${protocol}`);
  }
  if (serial?.mode?.startsWith("7") && protocol !== "ascii") {
    findings.error([...path, "serial", "mode"], 'RTU needs 8 data bits; for 7, set protocol "ascii"');
  }
}

/** A port is opened once, so unlike a host it cannot be had under two protocols. */
export function checkSharedPort(first: PlacedEntry, { plc, path }: PlacedEntry, findings: Findings): void {
  const owner = formatPath(first.path);
  const [ours, theirs] = [protocolOf(plc), protocolOf(first.plc)];
  if (ours !== theirs) {
    findings.error([...path, "protocol"], `${owner} speaks ${theirs} on the same port, and a port has one protocol`);
  }
  checkSameSettings(first, { plc, path }, "serial", findings);
}

function checkSameSettings(
  first: PlacedEntry,
  { plc, path }: PlacedEntry,
  section: "serial" | "listenSerial",
  findings: Findings,
): void {
  for (const key of ["baud", "mode", "rs485", "echo"] as const) {
    const [value, kept] = [plc[section]?.[key], first.plc[section]?.[key]];
    if (value === kept || value === undefined || kept === undefined) continue;
    const message = `${value} is ignored: ${formatPath(first.path)} is first on the same line, and has ${kept}`;
    findings.warn([...path, section, key], message);
  }
}

export function checkSerialListeners(entries: readonly PlacedEntry[], findings: Findings): void {
  const listening = entries.filter(({ plc }) => plc.listenSerial?.path !== undefined);
  for (const [port, sharing] of Map.groupBy(listening, ({ plc }) => plc.listenSerial?.path)) {
    const device = entries.find(({ plc }) => plc.serial?.path === port);
    const owners = new Map<number | undefined, PlacedEntry>();
    for (const entry of sharing) {
      const { plc, path } = entry;
      const here = [...path, "listenSerial"];
      const units = plc.units && unitsIn(plc.units);
      const taken = units?.find((unit) => (owners.get(unit) ?? entry) !== entry);
      if (device)
        findings.error(
          [...here, "path"],
          `${formatPath(device.path)} is the master on that port; this needs a port of its own`,
        );
      if (plc.listenSerial?.mode?.startsWith("7")) findings.error([...here, "mode"], "RTU needs 8 data bits");
      if (taken !== undefined)
        findings.error(
          [...path, "units"],
          `${formatPath(owners.get(taken)?.path ?? [])} answers unit ${taken} on the same serial port`,
        );
      if (!units && sharing.length > 1) findings.error(here, "entries that share a serial port each need units");
      else if (!units)
        findings.warn(here, "answers every unit id, and so talks over any other device on those wires; set units");
      if (plc.allowClients?.every((subnet) => subnet?.address !== SERIAL_MASTER))
        findings.warn([...path, "allowClients"], `shuts out the master on listenSerial; add "${SERIAL_MASTER}"`);
      for (const unit of units ?? []) owners.set(unit, entry);
      checkSameSettings(sharing[0] as PlacedEntry, entry, "listenSerial", findings);
    }
  }
}
