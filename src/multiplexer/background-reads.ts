import { Fc } from "../modbus/protocol.ts";
import { type Read, readRequest } from "../modbus/request.ts";
import { type Request, RoundTrip } from "./request.ts";
import type { LineParts, Sender } from "./sender.ts";

/** Under load the line may never be free while cache entries come and go, so past this the oldest gives way. */
export const MAX_REFRESHES = 1024;

/** A device that has gone silent is asked again after this much quiet, so that the fault ends when its cause does. */
export const SILENT_RECHECK_MS = 20_000;

/** Makes the read that refreshes a cache entry, or nothing if the entry has gone meanwhile. */
export type Refresh = (now: number) => Request | undefined;

/** What a line does when no client is waiting: refreshes, heartbeats, and closing under `idleCloseMs`. */
export class BackgroundReads {
  private readonly refreshes: Refresh[] = [];

  constructor(private readonly line: LineParts & { readonly sender: Sender; submit(request: Request): void }) {}

  addRefresh(refresh: Refresh): void {
    if (this.refreshes.push(refresh) > MAX_REFRESHES) this.refreshes.shift();
  }

  /** Returns whether it queued a refresh. */
  useIdleLine(now: number): boolean {
    const { link, context, sender, device } = this.line;
    if (device.tracker.isSilent && link.open.length === 0 && !link.connection.isStopping) this.recheck(now);
    if (!link.connection.socket) return false;
    while (this.refreshes.length > 0 && sender.hasRoom(sender.holders) && link.prepare(now)) {
      const request = this.refreshes.shift()?.(now);
      if (!request) continue;
      this.line.submit(request);
      return true;
    }
    // A heartbeat would keep the connection from ever being idle.
    const { keepalive, idleCloseMs } = context.settings.connection;
    const quietMs = idleCloseMs || (keepalive.enabled ? keepalive.backendHeartbeatIdleMs : 0);
    if (quietMs === 0 || link.open.length > 0 || !link.connection.socket) return false;
    if (now < link.pacing.lastUsedAt + quietMs) {
      this.line.wakeBy(link.pacing.lastUsedAt + quietMs);
    } else if (idleCloseMs > 0) {
      context.log.emit("backend.idle_closed", `closed the connection after ${idleCloseMs} ms of quiet`);
      link.close();
    } else if (link.prepare(now)) {
      sender.send(this.newHeartbeat(), now);
    }
    return false;
  }

  /** With the read that it answered last, unless reading that may change it. */
  private recheck(now: number): void {
    const { link, context, sender, records } = this.line;
    const dueAt = link.pacing.lastAskedAt + SILENT_RECHECK_MS;
    if (now < dueAt) this.line.wakeBy(dueAt);
    if (now < dueAt || link.connection.state === "down" || !link.prepare(now)) return;
    const mayRepeat = context.entries.every(({ settings }) => settings.shareReads);
    const answered = [...records.all()].filter(({ known, hasAnswered }) => mayRepeat && known && hasAnswered);
    sender.send(this.newHeartbeat(answered.sort((a, b) => b.answeredAt - a.answeredAt)[0]?.known?.read), now);
  }

  /** By default one register, of the unit that last answered. */
  private newHeartbeat(read?: Read): RoundTrip {
    const { context, records, rest } = this.line;
    const { connection, unitIdMap, units } = context.settings;
    const first = units?.[0] ?? 1;
    const unit = rest.liveUnit ?? unitIdMap[first] ?? first;
    const address = connection.keepalive.backendHeartbeatProbeAddress;
    const request = readRequest(read ?? { unit, fc: Fc.readHoldingRegisters, address, quantity: 1 });
    const heartbeat = new RoundTrip(request, records.recordOf(request), context.firstEntry);
    heartbeat.isHeartbeat = true;
    return heartbeat;
  }
}
