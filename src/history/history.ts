// What the verdicts have been, when the config changed, and when the proxy did not run.
import { DAY_MS } from "../base/clock.ts";

export const KEPT_MS = 30 * DAY_MS;
/** For each PLC, and for the proxy's own downtime. Past this, close periods of the older half are joined. */
export const MAX_PERIODS = 200;
export const MAX_RELOADS = 100;
/** Of PLCs that have left the config. */
export const MAX_FORMER_PLCS = 64;
export const MAX_REASON_CHARS = 200;

/** Times are in milliseconds since 1970. */
export interface Period {
  /** Null for the proxy's own downtime. */
  readonly plc: string | null;
  readonly level: "fault" | "warning" | "ok";
  readonly state: string;
  readonly reason: string;
  readonly from: number;
  to: number | null;
  /** How many periods it stands for, if they were joined. Its state is then that of the worst. */
  readonly count?: number;
}

export interface Reload {
  readonly at: number;
  readonly changed: readonly string[];
}

/** One change of the history, and one line of its file. `alive` says that the proxy ran up to then. */
export type Entry =
  | { readonly period: Period }
  | { readonly end: number; readonly plc: string }
  | { readonly reload: Reload }
  | { readonly since: number }
  | { readonly alive: number; readonly stopped?: boolean };

function join(a: Period, b: Period): Period {
  const lengthOf = ({ from, to }: Period): number => (to ?? from) - from;
  const isFirstWorse = a.level === b.level ? lengthOf(a) >= lengthOf(b) : a.level === "fault" || b.level === "ok";
  return { ...(isFirstWorse ? a : b), from: a.from, to: b.to, count: (a.count ?? 1) + (b.count ?? 1) };
}

/** Joins the two that together take the least time, so that flapping loses its detail and a long outage keeps its ends. */
function shorten(periods: Period[]): void {
  const spans = periods
    .slice(0, MAX_PERIODS / 2)
    .map(({ from }, i) => Math.abs((periods[i + 1]?.to ?? Infinity) - from));
  const at = spans.indexOf(Math.min(...spans));
  periods.splice(at, 2, join(periods[at] as Period, periods[at + 1] as Period));
}

export class History {
  /** Oldest first, here and below. */
  readonly reloads: Reload[] = [];
  /** The last that is known of the proxy's running. */
  last: { readonly alive: number; readonly stopped?: boolean } | undefined;
  /** When it began to be kept. */
  since: number | undefined;
  private readonly byPlc = new Map<string | null, Period[]>();

  periodsOf(plc: string | null): readonly Period[] {
    return this.byPlc.get(plc) ?? [];
  }

  get plcs(): string[] {
    return [...this.byPlc.keys()].filter((plc) => plc !== null);
  }

  openPeriodOf(plc: string): Period | undefined {
    const latest = this.byPlc.get(plc)?.at(-1);
    return latest?.to === null ? latest : undefined;
  }

  add(entry: Entry): void {
    if ("since" in entry) {
      this.since = entry.since;
    } else if ("alive" in entry) {
      this.last = entry;
    } else if ("reload" in entry) {
      if (this.reloads.push(entry.reload) > MAX_RELOADS) this.reloads.shift();
      this.last = { alive: entry.reload.at };
    } else if ("end" in entry) {
      const open = this.openPeriodOf(entry.plc);
      // The clock may have been set back.
      if (open) open.to = Math.max(open.from, entry.end);
      this.last = { alive: entry.end };
    } else {
      const { plc, from, to } = entry.period;
      if (plc !== null) this.add({ end: from, plc });
      const periods = this.byPlc.get(plc) ?? [];
      this.byPlc.set(plc, periods);
      if (periods.push({ ...entry.period }) > MAX_PERIODS) shorten(periods);
      this.last = { alive: to ?? from };
    }
  }

  /** Forgets what ended more than 30 days ago, and the oldest of the PLCs that are not `current`. */
  prune(wallMs: number, current: ReadonlySet<string>): void {
    const isOld = (time: number | null | undefined): boolean => typeof time === "number" && time < wallMs - KEPT_MS;
    while (isOld(this.reloads[0]?.at)) this.reloads.shift();
    for (const [plc, periods] of this.byPlc) {
      while (isOld(periods[0]?.to)) periods.shift();
      if (periods.length === 0) this.byPlc.delete(plc);
    }
    const endOf = (plc: string): number => this.periodsOf(plc).at(-1)?.to ?? wallMs;
    const former = this.plcs.filter((plc) => !current.has(plc)).sort((a, b) => endOf(b) - endOf(a));
    for (const plc of former.slice(MAX_FORMER_PLCS)) this.byPlc.delete(plc);
  }

  /** The fewest entries that make it again. */
  entries(): Entry[] {
    return [
      ...(this.since === undefined ? [] : [{ since: this.since }]),
      ...[...this.byPlc.values()].flat().map((period) => ({ period })),
      ...this.reloads.map((reload) => ({ reload })),
      ...(this.last ? [this.last] : []),
    ];
  }
}
