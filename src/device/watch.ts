import { unmapIpv4 } from "../base/address.ts";
import { Alarm } from "../base/clock.ts";
import type { Environment } from "../base/io.ts";
import { DeviceTracker, type Identity } from "./tracker.ts";

export const RECHECK_MS = 10_000;
/** Every PLC is rechecked on the same beat, and they all share one reading of the neighbour table. */
const SHARED_READING_MS = 1000;

/** `confidence` says only that the confidence may have moved. */
export type DeviceEvent =
  { readonly kind: "changed" | "disappeared"; readonly detail: string } | { readonly kind: "confidence" };

const describe = ({ ip, mac }: Identity): string => (mac ? `${ip} (${mac})` : ip);

/** Feeds the tracker from the link, and reports what it concludes. The request path pays one comparison a reply. */
export class DeviceWatch {
  readonly tracker = new DeviceTracker();
  private readonly recheck: Alarm;
  private ip: string | undefined;

  constructor(
    private readonly context: Environment,
    private readonly report: (event: DeviceEvent) => void,
  ) {
    this.recheck = new Alarm(context.clock, () => this.observe(SHARED_READING_MS));
  }

  get confidence(): number {
    return this.tracker.confidence(this.context.clock.now());
  }

  onConnected(ip: string | undefined): void {
    this.ip = ip && unmapIpv4(ip);
    this.observe(0);
  }

  onDisconnected(): void {
    this.recheck.clear();
  }

  onReply(now: number): void {
    if (this.tracker.state === "disappeared") this.context.log.emit("backend.recovered", "the device answers again");
    if (this.tracker.onReply(now)) this.report({ kind: "confidence" });
  }

  onMiss(kind: "connect" | "timeout"): void {
    if (!this.tracker.onMiss(kind)) return;
    const detail = kind === "connect" ? "it cannot be reached" : "it does not answer";
    this.context.log.emit("device.disappeared", `the device has disappeared: ${detail}`);
    this.report({ kind: "disappeared", detail });
  }

  private observe(maxAgeMs: number): void {
    const { ip } = this;
    if (ip === undefined) return;
    const { clock, network, log } = this.context;
    const old = this.tracker.identity;
    const seen = { ip, mac: network.macOf?.(ip, maxAgeMs) ?? null };
    const change = this.tracker.observe(seen);
    if (change && old) {
      const detail = `${describe(old)} is now ${describe(seen)}`;
      const fields = { change, oldIp: old.ip, oldMac: old.mac, newIp: seen.ip, newMac: seen.mac };
      log.emit("device.changed", `the device changed, so its cache is flushed: ${detail}`, fields);
      this.report({ kind: "changed", detail });
    }
    this.report({ kind: "confidence" });
    // Rounded, since a timer may fire just before its beat.
    this.recheck.ringBy((Math.round(clock.now() / RECHECK_MS) + 1) * RECHECK_MS);
  }
}
