import { html } from "hono/html";
import { percent, rate } from "../../base/format.ts";
import type { Monitor } from "../../observe/monitor.ts";
import { plcPath } from "../paths.ts";
import { type PlcStatus, snapshot } from "../status.ts";
import { FIGURES, FIGURES_NOTE, frame, type Html, route, tiles, toneOf } from "./frame.ts";
import { timeline } from "./timeline.ts";

const LEVELS = ["fault", "warning", "ok"];

function rowHtml(plc: PlcStatus, lastDay: Html): Html {
  const { name, health } = plc;
  const link = html`<a href="${plcPath(name)}">${name}</a><small>${route(plc)}</small>`;
  const state = html`<b>${health.state}</b>${health.reason && html`<small>${health.reason}</small>`}`;
  const figures = FIGURES.map(([, cell]) => html`<td>${cell(plc)}`);
  // By its id a row stays the same element when it moves.
  return html`<tr class="${toneOf(plc)}" id="p${Bun.hash.xxHash64(name).toString(36)}"><th>${link}<td>${state}<td>${lastDay}${figures}</tr>`;
}

function headline(plcs: readonly PlcStatus[]): string {
  const troubled = plcs.filter(({ health }) => health.level !== "ok").length;
  const off = plcs.filter(({ health }) => health.state !== "OK").length;
  const unproven = plcs.filter((plc) => toneOf(plc) === "unproven").length;
  if (plcs.length === 0) return "No PLCs are configured";
  if (troubled === 0 && off > 0) return `No trouble; ${off} of ${plcs.length} on standby or disabled`;
  if (plcs.length === 1)
    return troubled ? "The PLC needs attention" : unproven ? "The PLC has not answered yet" : "The PLC is healthy";
  if (troubled > 0) return `${troubled} of ${plcs.length} PLCs ${troubled === 1 ? "needs" : "need"} attention`;
  return unproven
    ? `No trouble, but ${unproven} of ${plcs.length} PLCs ${unproven === 1 ? "has" : "have"} not answered yet`
    : `All ${plcs.length} PLCs are healthy`;
}

export function renderFleetPage(monitor: Monitor): Html {
  const { gateway, recorder } = monitor;
  const status = snapshot(gateway, monitor);
  const { totals } = status;
  const plcs = status.plcs.toSorted((a, b) => LEVELS.indexOf(a.health.level) - LEVELS.indexOf(b.health.level));
  const sum = (of: (plc: PlcStatus) => number): number => plcs.reduce((total, plc) => total + of(plc), 0);
  const wallMs = gateway.environment.clock.wallMs();
  const tones = plcs.map(toneOf);
  return frame(status, {
    title: headline(plcs),
    heading: html`<h1 class="${tones.find((tone) => tone !== "ok") ?? "ok"}">${headline(plcs)}</h1>`,
    body: html`${tiles([
      ["Clients", totals.clientsConnected],
      ["Requests/s", rate(sum(({ load }) => load.requestsPerSecond))],
      ["To PLCs/s", rate(sum(({ load }) => load.sentPerSecond))],
      ["Cache hits", percent(totals.cacheHitRatio, totals.cacheHitCount + totals.cacheMissCount)],
      [
        "Reads spared",
        percent(
          totals.sparedReadRatio,
          sum(({ pdus }) => pdus.reads),
        ),
      ],
    ])}
<table class="fleet"><thead><tr><th>PLC<th>State<th>Last day${FIGURES.map(([heading]) => html`<th>${heading}`)}<tbody>${plcs.map((plc) => rowHtml(plc, timeline(recorder.history, plc.name, wallMs)))}</table>`,
    footer: html`${FIGURES_NOTE} In the last day, red is a fault, amber a warning, and grey a time in which the proxy did not serve it.
<nav><a href="status.json">status.json</a><a href="history.json">history.json</a><a href="metrics">metrics</a><a href="invalidations.json">invalidations.json</a></nav>`,
  });
}
