import { Alarm } from "../base/clock.ts";
import type { LinkContext } from "../link/context.ts";
import { Fc } from "../modbus/protocol.ts";
import { type ParsedRequest, readRequest } from "../modbus/request.ts";
import type { EntrySettings } from "./entry.ts";
import type { Request } from "./request.ts";

/** Under load the line may never be free while cache entries come and go, so past this the oldest gives way. */
export const MAX_REFRESHES = 1024;

/** Makes the read that refreshes a cache entry, or nothing if the entry has gone meanwhile. */
export type Refresh = (now: number) => Request | undefined;

/** The reads that the proxy asks for itself, refreshes and heartbeats. They go only when no client is waiting. */
export class BackgroundReads {
  /** The unit that last answered, which is whom a heartbeat asks. */
  liveUnit: number | undefined;
  private readonly refreshes: Refresh[] = [];
  private readonly alarm: Alarm;

  constructor(
    private readonly context: LinkContext & { readonly settings: EntrySettings },
    onHeartbeatDue: () => void,
  ) {
    this.alarm = new Alarm(context.clock, onHeartbeatDue);
  }

  addRefresh(refresh: Refresh): void {
    if (this.refreshes.push(refresh) > MAX_REFRESHES) this.refreshes.shift();
  }

  get hasRefreshes(): boolean {
    return this.refreshes.length > 0;
  }

  takeRefresh(now: number): Request | undefined {
    for (let refresh = this.refreshes.shift(); refresh; refresh = this.refreshes.shift()) {
      const request = refresh(now);
      if (request) return request;
    }
    return undefined;
  }

  /** One register, if nothing has used the connection since `idleSince` for long enough. Else it sets its alarm. */
  takeHeartbeat(now: number, idleSince: number): ParsedRequest | undefined {
    const { connection, unitIdMap, units } = this.context.settings;
    const { enabled, backendHeartbeatIdleMs: idleMs, backendHeartbeatProbeAddress: address } = connection.keepalive;
    // A heartbeat would keep the connection from ever being idle.
    if (!enabled || idleMs === 0 || connection.idleCloseMs > 0) return undefined;
    if (now < idleSince + idleMs) {
      this.alarm.ringBy(idleSince + idleMs);
      return undefined;
    }
    const first = units?.[0] ?? 1;
    const unit = this.liveUnit ?? unitIdMap[first] ?? first;
    return readRequest({ unit, fc: Fc.readHoldingRegisters, address, quantity: 1 });
  }

  stop(): void {
    this.alarm.clear();
  }
}
