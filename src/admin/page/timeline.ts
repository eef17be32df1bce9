import { html } from "hono/html";
import { DAY_MS } from "../../base/clock.ts";
import type { History } from "../../history/history.ts";
import type { Html } from "./frame.ts";

/** Five minutes each, so that the shortest fault can be seen, and a PLC that flaps costs the page little. */
const CELLS = 288;
/** Each hides those before it. */
const KINDS = ["well", "off", "warning", "fault"] as const;

/** The last day of one PLC, with the present at the right. It is blank where nothing is known. */
export function timeline(history: History, plc: string, wallMs: number): Html {
  const cells = new Int8Array(CELLS).fill(-1);
  const cellOf = (time: number): number => Math.floor((CELLS * (time - wallMs + DAY_MS - 1)) / DAY_MS);
  const mark = (kind: (typeof KINDS)[number], from: number, to: number | null): void => {
    for (let cell = Math.max(0, cellOf(from)); cell <= Math.min(CELLS - 1, cellOf(to ?? wallMs)); cell++)
      cells[cell] = Math.max(cells[cell] as number, KINDS.indexOf(kind));
  };
  mark("well", history.since ?? wallMs, null);
  for (const { from, to } of history.periodsOf(null)) mark("off", from, to);
  for (const { level, from, to } of history.periodsOf(plc)) mark(level === "ok" ? "off" : level, from, to);
  const paths = KINDS.map(() => "");
  for (let start = 0, end = 1; end <= CELLS; end++) {
    if (cells[end] === cells[start]) continue;
    if ((cells[start] as number) >= 0) paths[cells[start] as number] += `M${start} 0H${end}V1H${start}z`;
    start = end;
  }
  const faults = history.periodsOf(plc).filter(({ to }) => (to ?? wallMs) > wallMs - DAY_MS).length;
  return html`<svg class="timeline" viewBox="0 0 ${CELLS} 1" preserveAspectRatio="none" role="img" aria-label="Periods of trouble in the last day: ${faults}">${paths.map((d, i) => d && html`<path class="${KINDS[i]}" d="${d}"/>`)}</svg>`;
}
