import { DAY_MS } from "../base/clock.ts";

export const HISTORY_LENGTH = 20;
export const MISSES_TO_DISAPPEAR = 3;
const SIGHTING_INTERVAL_MS = 1000;

export interface Identity {
  readonly ip: string;
  /** Unknown off Linux, over IPv6 and behind a router. The IP then stands in. */
  readonly mac: string | null;
}

export type Change = "ip_change" | "mac_change";
export type DeviceState = "unknown" | "new_device" | "stable" | Change | "disappeared";

/** Whether the thing at a PLC's address is still the same thing, and how sure we are. */
export class DeviceTracker {
  state: DeviceState = "unknown";
  /** Kept through a disappearance, which is exactly when a device gets swapped. */
  identity: Identity | undefined;
  /** For each recent snapshot, whether it was a change. */
  private history: boolean[] = [];
  private sightings = 0;
  private lastSightingAt = -Infinity;
  private misses = 0;
  /** It accepts connections and does not answer, so connecting again proves nothing. */
  private mute = false;

  /** It has disappeared in such a way that only a reply can show that it is back. */
  get isSilent(): boolean {
    return this.state === "disappeared" && this.mute;
  }

  get hasAnswered(): boolean {
    return this.lastSightingAt > -Infinity;
  }

  /** Takes a snapshot, and returns the change if it shows one. */
  observe(seen: Identity): Change | undefined {
    const known = this.identity;
    const macChanged = known?.mac && seen.mac && known.mac !== seen.mac;
    const change = macChanged ? "mac_change" : known && known.ip !== seen.ip ? "ip_change" : undefined;
    // The kernel forgets a quiet neighbour, and that is no change.
    this.identity = change ? seen : { ip: seen.ip, mac: seen.mac ?? known?.mac ?? null };
    if (this.isSilent && !change) return undefined;

    if (!this.mute || change) this.misses = 0;
    if (change) this.sightings = 0;
    this.record(change);
    return change;
  }

  /** Returns whether it counted as a sighting. */
  onReply(now: number): boolean {
    this.misses = 0;
    this.mute = false;
    if (this.state === "disappeared") this.record(undefined);
    if (this.sightings > 0 && now - this.lastSightingAt < SIGHTING_INTERVAL_MS) return false;
    this.lastSightingAt = now;
    this.sightings++;
    return true;
  }

  /** Returns whether this miss is the one that makes it `disappeared`. */
  onMiss(kind: "connect" | "timeout"): boolean {
    // What was never reached cannot disappear.
    if (this.state === "unknown") return false;
    this.mute = kind === "timeout";
    if (++this.misses < MISSES_TO_DISAPPEAR || this.state === "disappeared") return false;
    this.state = "disappeared";
    this.sightings = 0;
    return true;
  }

  /** From 0 to 1, in thousandths, so that a few milliseconds of age do not tip it under a threshold. */
  confidence(now: number): number {
    const seen = Math.min(this.sightings / 10, 1);
    const fresh = Math.max(0.5, 1 - (now - this.lastSightingAt) / DAY_MS);
    const steady = 1 - this.history.filter(Boolean).length / Math.max(1, this.history.length);
    return Math.round((0.5 * seen + 0.3 * fresh + 0.2 * steady) * 1000) / 1000;
  }

  private record(change: Change | undefined): void {
    const isNew = this.state === "unknown" || this.state === "disappeared";
    this.history = [...(isNew ? [] : this.history), change !== undefined].slice(-HISTORY_LENGTH);
    this.state = change ?? (isNew ? "new_device" : "stable");
  }
}

/** The share of each configured TTL that `cache.adaptiveTtl` grants. */
export function ttlShare(confidence: number): number {
  if (confidence >= 0.9) return 1;
  if (confidence >= 0.75) return 1 / 2;
  return confidence >= 0.6 ? 1 / 4 : 1 / 24;
}
