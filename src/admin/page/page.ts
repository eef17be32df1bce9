import { html, raw } from "hono/html";
import { joinHostPort } from "../../base/address.ts";
import type { Gateway } from "../../service/gateway.ts";
import { type Health, healthOf, percent, roundTrip, serviceTroubles } from "../health.ts";
import { type PlcStatus, type Status, snapshot } from "../status.ts";
import { TREND_POINTS, type Trend, type Trends } from "../trends.ts";
import { live } from "./live.ts";
import style from "./style.css" with { type: "text" };

/** Everything put into an `html` template is escaped, unless it is itself `Html`. */
type Html = ReturnType<typeof html>;

interface Row {
  plc: PlcStatus;
  trend: Trend;
  health: Health;
}

const LEVELS: readonly Health["level"][] = ["fault", "warning", "ok"];

const rate = (perSecond: number): string => perSecond.toFixed(perSecond > 0 && perSecond < 10 ? 1 : 0);
const latestRate = ({ trend }: Row): number => trend.rates.at(-1) ?? 0;
const cacheRatio = (of: Status["totals"]): string => percent(of.cacheHitRatio, of.cacheHitCount + of.cacheMissCount);

function sparkline({ trend: { rates } }: Row): Html {
  const top = Math.max(1, ...rates);
  const points = rates.map((value, i) => `${TREND_POINTS - rates.length + i},${Math.round(20 - (20 * value) / top)}`);
  return html`<svg viewBox="0 0 ${TREND_POINTS - 1} 20" preserveAspectRatio="none"><polyline points="${points.join(" ")}"/></svg>`;
}

const FIGURES: [heading: string, cell: (row: Row) => Html | string | number][] = [
  ["Clients", ({ plc }) => plc.clients.connected],
  ["Requests/s", (row) => rate(latestRate(row))],
  ["Round trip", ({ plc }) => roundTrip(plc)],
  ["Cache hits", ({ plc }) => cacheRatio(plc.backend)],
  ["Reads spared", ({ plc }) => percent(plc.backend.sparedReadRatio, plc.pdus.reads)],
  ["Confidence", ({ plc }) => percent(plc.device.confidence, 1)],
  ["Last minute", sparkline],
];

// A phone shows cards and no heading row. Labels from the style sheet cost nothing per PLC.
const LABELS = FIGURES.map(([heading], i) => `td:nth-child(${i + 3})::before{content:"${heading}"}`).join("");
const STYLE = `${style.replace(/\n\s*/g, "")}@media (max-width: 60rem){${LABELS}}`;
const SCRIPT = `(${live})()`;

const hashOf = (text: string): string => `'sha256-${Bun.SHA256.hash(text, "base64")}'`;

/** The browser runs nothing but our own script, and fetches from nowhere but here. */
export function contentSecurityPolicy(): string {
  return `default-src 'none'; connect-src 'self'; img-src data:; style-src ${hashOf(STYLE)}; script-src ${hashOf(SCRIPT)}`;
}

function rowHtml(row: Row): Html {
  const { plc, health } = row;
  const link = html`<a href="plcs/${encodeURIComponent(plc.name)}/cache.json">${plc.name}</a>`;
  const route = html`<small>:${plc.listenPort} → ${joinHostPort(plc.host, plc.port)}</small>`;
  const state = html`<b>${health.state}</b>${health.reason && html`<small>${health.reason}</small>`}`;
  const figures = FIGURES.map(([, cell]) => html`<td>${cell(row)}`);
  return html`<tr class="${health.level}"><th>${link}${route}<td>${state}${figures}</tr>`;
}

function uptime(seconds: number): string {
  if (seconds >= 172_800) return `${Math.floor(seconds / 86_400)} days`;
  if (seconds >= 7200) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 120 ? `${Math.floor(seconds / 60)} min` : `${seconds} s`;
}

function headline(rows: readonly Row[]): string {
  const troubled = rows.filter(({ health }) => health.level !== "ok").length;
  if (rows.length === 0) return "No PLCs are configured";
  if (rows.length === 1) return troubled ? "The PLC needs attention" : "The PLC is healthy";
  if (troubled === 0) return `All ${rows.length} PLCs are healthy`;
  return `${troubled} of ${rows.length} PLCs ${troubled === 1 ? "needs" : "need"} attention`;
}

export function renderPage(gateway: Gateway, trends: Trends): Html {
  const status = snapshot(gateway);
  const { service, fleet, totals } = status;
  const rows = gateway.service.running
    .map(({ plc: running }, i): Row => {
      const [plc, trend] = [status.plcs[i] as PlcStatus, trends.of(running)];
      return { plc, trend, health: healthOf(plc, trend) };
    })
    .sort((a, b) => LEVELS.indexOf(a.health.level) - LEVELS.indexOf(b.health.level));
  const sum = (of: (row: Row) => number): number => rows.reduce((total, row) => total + of(row), 0);
  const tiles = {
    Clients: sum(({ plc }) => plc.clients.connected),
    "Requests/s": rate(sum(latestRate)),
    "Cache hits": cacheRatio(totals),
    "Reads spared": percent(
      totals.sparedReadRatio,
      sum(({ plc }) => plc.pdus.reads),
    ),
  };

  return html`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>${headline(rows)} · mbproxy</title><link rel="icon" href="data:,"><style>${raw(STYLE)}</style>
<p id="lost" class="notice" role="alert"></p>
<main><header><p>mbproxy ${service.version} · up ${uptime(service.uptimeSeconds)} · ${Math.round(service.rssBytes / 1e6)} MB${fleet && ` · gateway ${fleet.gateway}, revision ${fleet.revision}`}</p>
<h1 class="${rows[0]?.health.level}">${headline(rows)}</h1></header>
${serviceTroubles(status).map((trouble) => html`<p class="notice">${trouble}</p>`)}
<dl>${Object.entries(tiles).map(([label, value]) => html`<div><dt>${label}<dd>${value}</div>`)}</dl>
<table><thead><tr><th>PLC<th>State${FIGURES.map(([heading]) => html`<th>${heading}`)}<tbody>${rows.map(rowHtml)}</table></main>
<footer>Reads spared are those that cost the PLC no round trip of their own, since the start.
Confidence that it is the same, live device grows with its replies, and falls when it changes or goes away.
<a href="status.json">status.json</a> · <a href="metrics">metrics</a> · <a href="invalidations.json">invalidations.json</a></footer>
<script>${raw(SCRIPT)}</script></html>`;
}
