import { joinHostPort } from "../base/address.ts";
import type { Environment } from "../base/io.ts";
import { PendingWork } from "../base/pending-work.ts";
import { Journal } from "../device/journal.ts";
import { Line } from "../multiplexer/line.ts";
import { Plc } from "../plc/plc.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { Listener } from "../server/listener.ts";
import type { Port, PortOwner } from "../server/port.ts";
import { listenAddress, portsOf, Routes } from "../server/routes.ts";
import { SerialListener } from "../server/serial-listener.ts";
import { Duties, type RunningPlc } from "./duties.ts";
import { closeInSteps, type Patience } from "./shutdown.ts";
import { stopForbiddenWrites } from "./waiting-writes.ts";

/** However low the open-file limit is. */
const LEAST_CLIENTS = 4;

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

/** Owns the lines, entries and ports. Starting, reloading and stopping are one step: make what runs match a list. */
export class Service implements PortOwner {
  /** In the order of the config. */
  running: readonly RunningPlc[] = [];
  readonly journal = new Journal();
  readonly pending = new PendingWork();
  readonly clientSockets = new Set<unknown>();
  maxClientSockets = Infinity;
  private readonly duties: Duties;
  /** Out of the config, but still answering what was open. */
  private readonly closingLines = new Set<Line>();
  private readonly closingPorts = new Set<Port>();
  private onStopped: (() => void) | undefined;

  constructor(readonly environment: Environment) {
    this.duties = new Duties(environment, this.pending);
  }

  get isDraining(): boolean {
    return this.closingLines.size > 0;
  }

  /** No request moves until all of it is in force. */
  apply(wanted: readonly PlcSettings[]): void {
    this.pending.runAfter(() => {
      const ports = this.match(wanted, () => Infinity);
      const plcs = this.running.map(({ plc }) => plc);
      const lines = new Set(plcs.map(({ line }) => line));
      for (const line of [...lines, ...this.closingLines]) stopForbiddenWrites(line, plcs, ports);
      // A serial port takes two descriptors, and so does a port on both loopback addresses.
      const doubles = wanted.filter(
        ({ serial, listenSerial, listenHost }) => serial || listenSerial || listenHost === "localhost",
      );
      const spare = (this.environment.descriptors ?? Infinity) - lines.size - ports.size - doubles.length;
      this.maxClientSockets = Math.max(LEAST_CLIENTS, spare);
    });
  }

  /** Stops accepting, answers what is open, and calls back when every socket is closed. */
  stop(done: () => void): void {
    closeInSteps(this, this.environment.clock, () => {
      this.onStopped = done;
      this.finishStopping();
    });
  }

  /** A step of a shutdown, which unlike a reload forbids no write. */
  keepOnly(wanted: readonly PlcSettings[], patience: Patience): void {
    this.pending.runAfter(() => this.match(wanted, patience));
  }

  onPortChange(port: Port): void {
    this.pending.runAfter(() => this.duties.update(port.routes.plcs));
  }

  private match(wanted: readonly PlcSettings[], patience: Patience): Map<string, Port> {
    const plcs = this.applyLines(wanted, patience);
    const ports = this.applyPorts(plcs, patience);
    this.running = plcs.map((plc) => ({
      plc,
      ports: portsOf(plc.settings).map((address) => ports.get(address) as Port),
    }));
    this.duties.apply(this.running);
    return ports;
  }

  /** A line belongs to a device, whatever names and ports the config gives it. Returns the entries, in order. */
  private applyLines(wanted: readonly PlcSettings[], patience: Patience): Plc[] {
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
      line.context.setEntries(entries);
    }
    for (const [line, entries] of before) {
      this.applyEntries([], line, entries);
      this.closingLines.add(line);
      line.close(patience(line), () => {
        this.duties.onClosed(line);
        this.onClosed(this.closingLines, line);
      });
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

  private applyPorts(plcs: readonly Plc[], patience: Patience): Map<string, Port> {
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
      port.close(() => this.onClosed(this.closingPorts, port), patience(port));
    }
    return ports;
  }

  private newPort(address: string, routes: Routes): Port {
    return address === listenAddress(routes.first.settings)
      ? new Listener(routes, this)
      : new SerialListener(address, routes, this);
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
