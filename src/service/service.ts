import { joinHostPort } from "../base/address.ts";
import type { Environment } from "../base/io.ts";
import { PendingWork } from "../base/pending-work.ts";
import { Journal } from "../device/journal.ts";
import { unitsMatch } from "../modbus/request.ts";
import { Line } from "../multiplexer/line.ts";
import { permitsWrite } from "../plc/access.ts";
import { ClientRequest, type Handler } from "../plc/client-request.ts";
import { Plc } from "../plc/plc.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { Listener } from "../server/listener.ts";
import type { Port } from "../server/port.ts";
import { listenAddress, portsOf, Routes } from "../server/routes.ts";
import { SerialListener } from "../server/serial-listener.ts";

export interface RunningPlc {
  readonly plc: Plc;
  readonly ports: readonly Port[];
}

type Address = Pick<PlcSettings, "host" | "port" | "serial" | "protocol">;

const deviceOf = ({ host, port, serial }: Address): string => serial?.path ?? joinHostPort(host.toLowerCase(), port);
export const lineOf = (address: Address): string => `${deviceOf(address)} ${address.protocol}`;

/** Pairs what is wanted with what runs, by the first of `keys` on which they agree. */
function pair<Settings, Running>(
  wanted: readonly Settings[],
  running: Iterable<Running>,
  settingsOf: (running: Running) => Settings,
  keys: readonly ((settings: Settings) => string)[],
): Map<Settings, Running> {
  const kept = new Map<Settings, Running>();
  const free = new Set(running);
  for (const keyOf of keys) {
    const candidates = Map.groupBy(free, (each) => keyOf(settingsOf(each)));
    for (const settings of wanted) {
      const match = kept.has(settings) ? undefined : candidates.get(keyOf(settings))?.shift();
      if (!match) continue;
      kept.set(settings, match);
      free.delete(match);
    }
  }
  return kept;
}

/** Whether the config in force allows a waiting write, even if its client has left or its port is gone. */
function isStillAllowed(request: ClientRequest, line: Line, plcs: readonly Plc[], routes: Routes | undefined): boolean {
  const { entry, client, frame, unit } = request;
  const permits = (plc: Handler): boolean => permitsWrite(plc.accessOf(client), frame.pdu);
  if (!permits(entry)) return false;
  if (routes) return routes.allows(request);
  const onLine = plcs.filter((plc) => plc.line === line);
  if (onLine.some((plc) => plc === entry)) return entry.settings.units?.includes(frame.unit) ?? true;
  // Its entry is gone too, so those that now lead to its unit judge it.
  const heirs = onLine.filter(
    ({ settings: { units, unitIdMap } }) => units?.some((id) => unitsMatch(unitIdMap[id] ?? id, unit)) ?? true,
  );
  return heirs.length === 0 || heirs.some(permits);
}

/** Newest first, so that each is refused for itself and not failed for following another. */
function stopForbiddenWrites(line: Line, plcs: readonly Plc[], ports: ReadonlyMap<string, Port>): void {
  for (const request of line.turns.waiting().reverse()) {
    if (!(request instanceof ClientRequest && request.write)) continue;
    const routes = ports.get(request.client.listenAddress)?.routes;
    if (!isStillAllowed(request, line, plcs, routes)) line.fail(request, "denied");
  }
}

/** Owns the lines, entries and ports. Starting, reloading and stopping are one step: make what runs match a list. */
export class Service {
  /** In the order of the config. */
  running: readonly RunningPlc[] = [];
  readonly journal = new Journal();
  private readonly pending = new PendingWork();
  /** Out of the config, but still answering what was open. */
  private readonly closingLines = new Set<Line>();
  private readonly closingPorts = new Set<Port>();
  private onStopped: (() => void) | undefined;

  constructor(private readonly environment: Environment) {}

  /** No request moves until all of it is in force. */
  apply(wanted: readonly PlcSettings[]): void {
    this.pending.runAfter(() => {
      const plcs = this.applyLines(wanted);
      const ports = this.applyPorts(plcs);
      this.running = plcs.map((plc) => ({
        plc,
        ports: portsOf(plc.settings).map((address) => ports.get(address) as Port),
      }));
      for (const line of new Set([...plcs.map(({ line }) => line), ...this.closingLines]))
        stopForbiddenWrites(line, plcs, ports);
    });
  }

  /** Stops accepting, answers what is open, and calls back when every socket is closed. */
  stop(done: () => void): void {
    this.apply([]);
    this.onStopped = done;
    this.finishStopping();
  }

  /** A line belongs to a device, whatever names and ports the config gives it. Returns the entries, in order. */
  private applyLines(wanted: readonly PlcSettings[]): Plc[] {
    const before = Map.groupBy(
      this.running.map(({ plc }) => plc),
      ({ line }) => line,
    );
    const groups = [...Map.groupBy(wanted, lineOf).values()];
    // A closing line is taken up again, since a second connection to its device would not keep writes in order.
    const kept = pair<Address, Line>(
      groups.map(([first]) => first as PlcSettings),
      [...before.keys(), ...this.closingLines],
      ({ context }) => context.settings,
      [lineOf, deviceOf],
    );
    const plcs = new Map<PlcSettings, Plc>();
    for (const group of groups) {
      const line = kept.get(group[0] as PlcSettings) ?? new Line(this.environment, this.pending);
      const entries = this.applyEntries(group, line, before.get(line) ?? []);
      for (const [i, settings] of group.entries()) plcs.set(settings, entries[i] as Plc);
      before.delete(line);
      this.closingLines.delete(line);
      line.applySettings(entries);
    }
    for (const [line, entries] of before) {
      this.applyEntries([], line, entries);
      this.closingLines.add(line);
      line.close(() => this.onClosed(this.closingLines, line));
    }
    return wanted.map((settings) => plcs.get(settings) as Plc);
  }

  /** An entry keeps its cache and counters for as long as it stays on its line. */
  private applyEntries(wanted: readonly PlcSettings[], line: Line, running: readonly Plc[]): Plc[] {
    const routeOf = (settings: PlcSettings): string => `${portsOf(settings)[0]} ${settings.units}`;
    const kept = pair(wanted, running, ({ settings }) => settings, [routeOf, ({ name }) => name, () => ""]);
    const staying = new Set(kept.values());
    for (const plc of running) if (!staying.has(plc)) plc.remove();
    for (const [settings, plc] of kept) plc.applySettings(settings);
    return wanted.map((settings) => kept.get(settings) ?? new Plc(settings, line, this.environment, this.journal));
  }

  private applyPorts(plcs: readonly Plc[]): Map<string, Port> {
    const before = new Map(this.running.flatMap(({ ports }) => ports.map((port) => [port.address, port])));
    const ways = plcs.flatMap((plc) => portsOf(plc.settings).map((address) => ({ address, plc })));
    const ports = new Map<string, Port>();
    for (const [address, group] of Map.groupBy(ways, ({ address }) => address)) {
      const routes = new Routes(group.map(({ plc }) => plc));
      before.get(address)?.applySettings(routes);
      ports.set(address, before.get(address) ?? this.newPort(address, routes));
      before.delete(address);
    }
    // Closed first, since a new port may be an old one on another interface.
    for (const port of before.values()) {
      this.closingPorts.add(port);
      port.close(() => this.onClosed(this.closingPorts, port));
    }
    for (const { binding } of ports.values()) binding.open();
    return ports;
  }

  private newPort(address: string, routes: Routes): Port {
    return address === listenAddress(routes.first.settings)
      ? new Listener(routes, this.environment, this.pending)
      : new SerialListener(address, routes, this.environment, this.pending);
  }

  private onClosed<Part>(closing: Set<Part>, part: Part): void {
    closing.delete(part);
    this.finishStopping();
  }

  private finishStopping(): void {
    const { onStopped } = this;
    if (this.closingLines.size > 0 || this.closingPorts.size > 0) return;
    this.onStopped = undefined;
    onStopped?.();
  }
}
