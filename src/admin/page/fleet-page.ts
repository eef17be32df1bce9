import { html } from "hono/html";
import type { Monitor } from "../../observe/monitor.ts";
import { ratesOf, TREND_POINTS } from "../../observe/recent.ts";
import { describeRoute, percent, rate } from "../format.ts";
import type { Health } from "../health.ts";
import { plcPath } from "../paths.ts";
import { type PlcStatus, snapshot } from "../status.ts";
import { FIGURES, FIGURES_NOTE, frame, type Html, TREND_HEADING, tiles } from "./frame.ts";

interface Row {
  plc: PlcStatus;
  rates: readonly number[];
}

const LEVELS: readonly Health["level"][] = ["fault", "warning", "ok"];

/** From 0 to the highest rate, which stands beside it. */
function trend(rates: readonly number[]): Html {
  const peak = Math.max(0, ...rates);
  const height = (value: number): number => Math.round(20 - (20 * value) / (peak || 1));
  const points = rates.map((value, i) => `${TREND_POINTS - rates.length + i},${height(value)}`);
  return html`<svg viewBox="0 0 ${TREND_POINTS - 1} 20" preserveAspectRatio="none"><polyline points="${points.join(" ")}"/></svg><i>peak ${rate(peak)}</i>`;
}

function rowHtml({ plc, rates }: Row): Html {
  const { health } = plc;
  const link = html`<a href="${plcPath(plc.name)}">${plc.name}</a>`;
  const route = html`<small>${describeRoute(plc)}</small>`;
  const state = html`<b>${health.state}</b>${health.reason && html`<small>${health.reason}</small>`}`;
  const figures = FIGURES.map(([, cell]) => html`<td>${cell(plc)}`);
  return html`<tr class="${health.level}"><th>${link}${route}<td>${state}${figures}<td>${trend(rates)}</tr>`;
}

function headline(plcs: readonly PlcStatus[]): string {
  const troubled = plcs.filter(({ health }) => health.level !== "ok").length;
  if (plcs.length === 0) return "No PLCs are configured";
  if (plcs.length === 1) return troubled ? "The PLC needs attention" : "The PLC is healthy";
  if (troubled === 0) return `All ${plcs.length} PLCs are healthy`;
  return `${troubled} of ${plcs.length} PLCs ${troubled === 1 ? "needs" : "need"} attention`;
}

export function renderFleetPage({ gateway, audit, watches }: Monitor): Html {
  const status = snapshot(gateway, audit?.status);
  const { plcs, totals } = status;
  const rows = plcs
    .map((plc, i): Row => ({ plc, rates: ratesOf(watches[i]?.readings ?? []) }))
    .sort((a, b) => LEVELS.indexOf(a.plc.health.level) - LEVELS.indexOf(b.plc.health.level));
  const sum = (of: (plc: PlcStatus) => number): number => plcs.reduce((total, plc) => total + of(plc), 0);
  const reads = sum(({ pdus }) => pdus.reads);
  return frame(status, {
    title: headline(plcs),
    heading: html`<h1 class="${rows[0]?.plc.health.level}">${headline(plcs)}</h1>`,
    body: html`${tiles([
      ["Clients", sum(({ clients }) => clients.connected)],
      ["Requests/s", rate(sum(({ load }) => load.requestsPerSecond))],
      ["Cache hits", percent(totals.cacheHitRatio, totals.cacheHitCount + totals.cacheMissCount)],
      ["Reads spared", percent(totals.sparedReadRatio, reads)],
    ])}
<table class="fleet"><thead><tr><th>PLC<th>State${FIGURES.map(([heading]) => html`<th>${heading}`)}<th>${TREND_HEADING}<tbody>${rows.map(rowHtml)}</table>`,
    footer: html`${FIGURES_NOTE}
<a href="status.json">status.json</a> · <a href="metrics">metrics</a> · <a href="invalidations.json">invalidations.json</a>`,
  });
}
