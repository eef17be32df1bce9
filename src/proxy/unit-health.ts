import type { Context } from "./context.ts";

export const TIMEOUTS_TO_SUSPEND = 3;
/** A probe of a dead unit holds the wire for a whole timeout, so probes are spaced in timeouts, within these bounds. */
const PROBE_SPACING = { timeouts: 9, minMs: 2000, maxMs: 8000 };

interface Silence {
  timeouts: number;
  /** `replyCount` at its first timeout. */
  repliesBefore: number;
  /** Set while the unit is suspended. */
  nextProbeAt: number | undefined;
}

/** Keeps one dead unit behind a gateway from spending the wire's time, which belongs to the live ones too. */
export class UnitHealth {
  private readonly silent = new Map<number, Silence>();
  private replyCount = 0;

  constructor(private readonly context: Context) {}

  get suspended(): number[] {
    return [...this.silent].filter(([, silence]) => silence.nextProbeAt !== undefined).map(([unit]) => unit);
  }

  refuses(unit: number, now: number): boolean {
    return this.silent.size > 0 && now < (this.silent.get(unit)?.nextProbeAt ?? now);
  }

  /** A request that goes to a suspended unit is its probe, and the only one for a while. */
  onSent(unit: number, now: number): void {
    const silence = this.silent.size > 0 ? this.silent.get(unit) : undefined;
    if (silence?.nextProbeAt !== undefined) silence.nextProbeAt = now + this.probeSpacingMs;
  }

  onReply(unit: number): void {
    this.replyCount++;
    if (this.silent.size === 0) return;
    if (this.silent.get(unit)?.nextProbeAt !== undefined) {
      this.context.log.emit("multiplex.unit.resumed", `unit ${unit} answers again`, { unit });
    }
    this.silent.delete(unit);
  }

  onTimeout(unit: number, now: number): void {
    const silence = this.silent.get(unit) ?? { timeouts: 0, repliesBefore: this.replyCount, nextProbeAt: undefined };
    this.silent.set(unit, silence);
    // If nobody else answers either, it is the PLC or the link that is down, and no unit is to blame.
    if (++silence.timeouts < TIMEOUTS_TO_SUSPEND || this.replyCount === silence.repliesBefore) return;
    if (silence.nextProbeAt === undefined) {
      this.context.log.emit("multiplex.unit.suspended", `unit ${unit} is silent; its requests now fail at once`, {
        unit,
      });
    }
    silence.nextProbeAt = now + this.probeSpacingMs;
  }

  private get probeSpacingMs(): number {
    const { timeouts, minMs, maxMs } = PROBE_SPACING;
    return Math.min(maxMs, Math.max(minMs, timeouts * this.context.settings.connection.backendRequestTimeoutMs));
  }
}
