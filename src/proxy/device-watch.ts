import { unmapIpv4 } from "../base/address.ts";
import { Alarm } from "../base/clock.ts";
import type { ResponseCache } from "../cache/response-cache.ts";
import type { Journal, Reason } from "../device/journal.ts";
import { DeviceTracker, type Identity, ttlShare } from "../device/tracker.ts";
import type { Context } from "./context.ts";

export const RECHECK_MS = 10_000;
/** Every PLC is rechecked on the same beat, and they all share one reading of the neighbour table. */
const SHARED_READING_MS = 1000;

export interface DeviceOwner {
  readonly cache: ResponseCache;
  flush(reason: Reason, detail: string): void;
}

const describe = ({ ip, mac }: Identity): string => (mac ? `${ip} (${mac})` : ip);

/** Feeds the tracker from the link, and acts on what it concludes. The request path pays one comparison a reply. */
export class DeviceWatch {
  readonly tracker = new DeviceTracker();
  private readonly recheck: Alarm;
  private ip: string | undefined;

  constructor(
    private readonly context: Context,
    private readonly journal: Journal,
    private readonly owner: DeviceOwner,
  ) {
    this.recheck = new Alarm(context.clock, () => this.observe(SHARED_READING_MS));
    this.adaptTtl();
  }

  get confidence(): number {
    return this.tracker.confidence(this.context.clock.now());
  }

  onConnected(ip: string | undefined): void {
    this.ip = ip && unmapIpv4(ip);
    this.observe(0);
  }

  onDisconnected(): void {
    this.ip = undefined;
    this.recheck.clear();
  }

  onReply(now: number): void {
    if (this.tracker.onReply(now)) this.adaptTtl();
  }

  onMiss(kind: "connect" | "timeout"): void {
    if (!this.tracker.onMiss(kind)) return;
    const detail = kind === "connect" ? "it cannot be reached" : "it does not answer";
    this.context.log.emit("device.disappeared", `the device has disappeared: ${detail}`);
    this.record("disappeared", 0, detail);
    this.adaptTtl();
  }

  record(reason: Reason, entries: number, detail: string | null = null): void {
    const { settings, clock } = this.context;
    this.journal.add({
      plc: settings.name,
      wallMs: clock.wallMs(),
      reason,
      confidence: this.confidence,
      entries,
      detail,
    });
  }

  adaptTtl(): void {
    this.owner.cache.ttlShare = this.context.settings.cache.adaptiveTtl ? ttlShare(this.confidence) : 1;
  }

  private observe(maxAgeMs: number): void {
    const { ip } = this;
    if (ip === undefined) return;
    const { clock, environment, log } = this.context;
    const old = this.tracker.identity;
    const seen = { ip, mac: environment.network.macOf?.(ip, maxAgeMs) ?? null };
    const change = this.tracker.observe(seen);
    if (change && old) {
      const detail = `${describe(old)} is now ${describe(seen)}`;
      const fields = { change, oldIp: old.ip, oldMac: old.mac, newIp: seen.ip, newMac: seen.mac };
      log.emit("device.changed", `the device changed, so its cache is flushed: ${detail}`, fields);
      this.owner.flush("changed", detail);
    }
    this.adaptTtl();
    // Rounded, since a timer may fire just before its beat.
    this.recheck.ringBy((Math.round(clock.now() / RECHECK_MS) + 1) * RECHECK_MS);
  }
}
