import { ipFamily } from "../base/address.ts";
import { Alarm } from "../base/clock.ts";
import type { Environment } from "../base/io.ts";
import type { PendingWork } from "../base/pending-work.ts";
import type { Line } from "../multiplexer/line.ts";
import { isAmong } from "../net/listen-addresses.ts";
import type { Duty, Plc } from "../plc/plc.ts";
import { Listener } from "../server/listener.ts";
import type { Port } from "../server/port.ts";

/** How often this machine's addresses are looked at, under `standby`. */
export const ADDRESS_CHECK_MS = 250;

export interface RunningPlc {
  readonly plc: Plc;
  readonly ports: readonly Port[];
}

/** Opens the ports, and says which entries serve. A line has its device only while one of its entries does. */
export class Duties {
  private portsOf = new Map<Plc, readonly Port[]>();
  /** Those that may stand by, by their address. */
  private movable = new Map<string, Listener[]>();
  /** Those of lines that have left the config, and are still sending what was open. */
  private readonly leaving = new Map<Line, Listener[]>();
  private readonly started = new Set<Line>();
  private readonly alarm: Alarm;

  constructor(
    private readonly environment: Environment,
    pending: PendingWork,
  ) {
    this.alarm = new Alarm(environment.clock, () => pending.runAfter(() => this.followAddresses()));
  }

  apply(running: readonly RunningPlc[]): void {
    const staying = new Set(running.map(({ plc }) => plc.line));
    for (const [{ line }, ports] of this.portsOf) {
      const listeners = staying.has(line) ? [] : ports.filter(mayStandBy);
      if (listeners.length > 0) this.leaving.set(line, [...(this.leaving.get(line) ?? []), ...listeners]);
    }
    for (const line of staying) this.leaving.delete(line);
    this.portsOf = new Map(running.map(({ plc, ports }) => [plc, ports]));
    const all = [...new Set(running.flatMap(({ ports }) => ports))];
    this.movable = Map.groupBy(all.filter(mayStandBy), hostOf);
    for (const port of all) if (!mayStandBy(port)) port.binding.open();
    // Each is started anew, which brings it under its settings.
    this.started.clear();
    this.followAddresses();
    this.update([...this.portsOf.keys()]);
  }

  /** Their ports have opened or closed. */
  update(plcs: readonly Plc[]): void {
    const lines = new Set<Line>();
    for (const plc of plcs) {
      const ports = this.portsOf.get(plc);
      if (!ports) continue;
      this.setDuty(plc, dutyOf(plc, ports));
      lines.add(plc.line);
    }
    for (const line of lines) this.updateLine(line);
  }

  /** A line that had left the config has let go of its device. */
  onClosed(line: Line): void {
    this.leaving.delete(line);
    if (this.movable.size + this.leaving.size === 0) this.alarm.clear();
  }

  private followAddresses(): void {
    this.alarm.clear();
    if (this.movable.size + this.leaving.size === 0) return;
    this.alarm.ringIn(ADDRESS_CHECK_MS);
    const own = this.environment.network.ownAddresses();
    if (!own) return;
    for (const [host, listeners] of this.movable) {
      const isOurs = isAmong(host, own);
      for (const listener of listeners) {
        const { state } = listener.binding;
        if (isOurs ? state === "bound" || state === "recovering" : state === "standby") continue;
        if (isOurs) listener.binding.open();
        else listener.standBy();
        this.update(listener.routes.plcs);
      }
    }
    for (const [line, listeners] of this.leaving) {
      const lost = listeners.filter((listener) => !isAmong(hostOf(listener), own)).filter(mayStandBy);
      for (const listener of lost) listener.standBy();
      if (lost.length > 0) line.close(0);
    }
  }

  /** Once it stops serving, someone else may write to its device. */
  private setDuty(plc: Plc, duty: Duty): void {
    const was = plc.duty;
    plc.duty = duty;
    if (was === duty) return;
    if (was === "serving") plc.flush("reload", `it no longer serves: ${duty}`);
    if (duty !== "standby" && duty !== "disabled") return;
    for (const request of plc.line.turns.waiting().reverse())
      if (request.entry === plc) plc.line.fail(request, "disabled");
  }

  private updateLine(line: Line): void {
    const duties = entriesOf(line).map(({ duty }) => duty);
    if (!duties.includes("serving")) {
      this.started.delete(line);
      // The other gateway is waiting for the device, and nothing of ours may reach it after that one's writes.
      line.close(duties.includes("standby") ? 0 : Infinity);
    } else if (!this.started.has(line)) {
      this.started.add(line);
      line.start();
    }
  }
}

const hostOf = ({ routes }: Port): string => routes.first.settings.listenHost ?? "";
const mayStandBy = (port: Port): port is Listener =>
  port instanceof Listener && port.routes.first.settings.standby && ipFamily(hostOf(port)) > 0;
const entriesOf = (line: Line): readonly Plc[] => line.context.entries as readonly Plc[];

function dutyOf({ settings }: Plc, ports: readonly Port[]): Duty {
  if (!settings.enabled) return "disabled";
  if (ports.some(({ binding }) => binding.state === "standby")) return "standby";
  return ports.some(({ binding }) => binding.state === "bound") ? "serving" : "closed";
}
