// What /history.json holds.
import { utc } from "../base/format.ts";
import type { History, Period } from "./history.ts";

export interface PeriodLine {
  readonly level: Period["level"];
  readonly state: string;
  readonly reason: string;
  readonly fromUtc: string;
  readonly toUtc: string | null;
  readonly count: number;
}

/** Each list is oldest first. */
export interface HistoryReport {
  readonly periods: (PeriodLine & { readonly plc: string })[];
  readonly reloads: { readonly timeUtc: string; readonly changed: readonly string[] }[];
  readonly downtime: PeriodLine[];
}

function lineOf({ level, state, reason, from, to, count = 1 }: Period): PeriodLine {
  return { level, state, reason, fromUtc: utc(from), toUtc: to === null ? null : utc(to), count };
}

/** What lasted past `since`. */
export function reportOf(history: History, plcs: readonly string[], since: number): HistoryReport {
  const recent = (plc: string | null): Period[] =>
    history.periodsOf(plc).filter(({ to }) => to === null || to >= since);
  return {
    periods: plcs
      .flatMap(recent)
      .sort((a, b) => a.from - b.from)
      .map((period) => ({ plc: period.plc as string, ...lineOf(period) })),
    reloads: history.reloads.filter(({ at }) => at >= since).map(({ at, changed }) => ({ timeUtc: utc(at), changed })),
    downtime: recent(null).map(lineOf),
  };
}

const UNIT_MS: Readonly<Record<string, number>> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
export const SINCE_FORMS = "a time such as 2026-12-24T22:00:00Z, or an age such as 90m, 12h or 7d";

/** NaN unless it has one of those forms. */
export function parseSince(text: string, wallMs: number): number {
  const [, count, unit = ""] = /^(\d{1,9})([smhd])$/.exec(text) ?? [];
  if (count) return wallMs - Number(count) * (UNIT_MS[unit] ?? 0);
  // In a query, the plus sign of a time zone arrives as a space.
  return /^\d{4}-\d\d-\d\d/.test(text) ? Date.parse(text.replace(/(?<=T.*) (?=\d\d:?\d\d$)/, "+")) : Number.NaN;
}
