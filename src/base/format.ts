// Figures as the pages and the commands show them.

/** A dash where there is nothing to take a share `of`. */
export function percent(ratio: number, of = 1): string {
  return of === 0 ? "–" : `${Math.round(ratio * 100)}%`;
}

export function duration(ms: number): string {
  if (ms === 0) return "–";
  return ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
}

export function rate(perSecond: number): string {
  if (perSecond === 0 || perSecond >= 10) return perSecond.toFixed(0);
  return perSecond.toFixed(perSecond < 0.1 ? 3 : 1);
}

export function age(seconds: number): string {
  if (seconds >= 172_800) return `${Math.floor(seconds / 86_400)} days`;
  if (seconds >= 7200) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 120 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds)} s`;
}

export function utc(wallMs: number): string {
  return new Date(wallMs).toISOString();
}

/** As in "2026-12-24 22:00:00". The pages' script holds this too, so it may use nothing from outside its own body. */
export function localTime(timeUtc: string): string {
  const date = new Date(timeUtc);
  return new Date(date.getTime() - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 19).replace("T", " ");
}
