import { joinHostPort } from "../base/address.ts";
import { isAnyUnit, UNIT_COUNT } from "../modbus/protocol.ts";
import type { Line } from "../multiplexer/line.ts";
import { type Access, type Identity, limitedBy, permitsWrite } from "../plc/access.ts";
import type { ClientRequest } from "../plc/client-request.ts";
import type { Plc } from "../plc/plc.ts";
import type { PlcSettings } from "../plc/settings.ts";

export function listenAddress({ listenHost, listenPort }: Pick<PlcSettings, "listenHost" | "listenPort">): string {
  return joinHostPort(listenHost ?? "*", listenPort);
}

/** The address of each port that leads to an entry. */
export function portsOf(settings: PlcSettings): string[] {
  const { listenPort, listenSerial } = settings;
  return [...(listenPort ? [listenAddress(settings)] : []), ...(listenSerial ? [listenSerial.path] : [])];
}

/** The entries behind one port, and which of them answers each unit id. A reload makes a new one. */
export class Routes {
  /** The first entry, under which the port's own events and the requests for no entry are logged and counted. */
  readonly first: Plc;
  /** Whether a request of a standard function may be longer than the specification allows. */
  readonly takesAnySize: boolean;
  readonly byLine: ReadonlyMap<Line, readonly Plc[]>;
  private readonly indexes: Int16Array | undefined;

  constructor(readonly plcs: readonly Plc[]) {
    this.first = plcs[0] as Plc;
    this.byLine = Map.groupBy(plcs, ({ line }) => line);
    this.takesAnySize = plcs.some((plc) => plc.takesAnySize);
    if (!this.first.settings.units) return;
    this.indexes = new Int16Array(UNIT_COUNT).fill(-1);
    for (const [index, { settings }] of plcs.entries())
      for (const unit of settings.units ?? []) this.indexes[unit] = index;
  }

  /** The entry's place in `plcs`, or -1. */
  indexOf(unit: number): number {
    return this.indexes ? (this.indexes[unit] ?? -1) : 0;
  }

  /** For the device's units 0 and 255, which may reach the units of the port's other entries on that line. */
  anyUnitAccess(client: Identity, plc: Plc): Access {
    return limitedBy(plc.accessOf(client), this.byLine.get(plc.line)?.map((other) => other.accessOf(client)) ?? []);
  }

  /** Whether some entry now answers a write's unit, and would take it. */
  allows({ client, frame, unit }: ClientRequest): boolean {
    const plc = this.plcs[this.indexOf(frame.unit)];
    return (
      plc !== undefined &&
      permitsWrite(isAnyUnit(unit) ? this.anyUnitAccess(client, plc) : plc.accessOf(client), frame.pdu)
    );
  }

  /** Counts and logs what an RTU client sent that was no whole frame. */
  dropFrame(remote: string): void {
    this.first.counters.framesDropped++;
    this.first.log.emit("client.frame_dropped", `a frame from ${remote} came garbled or cut short`, { remote });
  }

  countRefusal(counter: "connectionsRefused" | "handshakesRefused", address: string, reason: string): void {
    for (const plc of this.plcs) {
      plc.counters[counter]++;
      plc.turnedAway = `${address}: ${reason}`;
    }
  }

  /** Counts and logs a client that is turned away at accept. */
  refuse({ address, remote }: { readonly address: string; readonly remote: string }, reason: string): void {
    this.countRefusal("connectionsRefused", address, reason);
    this.first.log.emit("client.refused", `refused ${address}: ${reason}`, { remote });
  }
}
