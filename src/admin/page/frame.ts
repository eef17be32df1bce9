// What the pages have in common.
import { html, raw } from "hono/html";
import idiomorph from "idiomorph/dist/idiomorph.min.js" with { type: "text" };
import { age, duration, localTime, percent, rate } from "../../base/format.ts";
import { describeLine } from "../../base/serial.ts";
import { type PlcStatus, type Status, serviceTroubles } from "../status.ts";
import { live } from "./live.ts";
import plcStyle from "./plc.css" with { type: "text" };
import style from "./style.css" with { type: "text" };

/** Everything put into an `html` template is escaped, unless it is itself `Html`. */
export type Html = ReturnType<typeof html>;

/** What an operator acts on. */
export const FIGURES: [heading: string, cell: (plc: PlcStatus) => string | number][] = [
  ["Clients", ({ clients }) => clients.connected],
  ["Requests/s", ({ load }) => rate(load.requestsPerSecond)],
  ["To PLC/s", ({ load }) => rate(load.sentPerSecond)],
  ["Line busy", ({ load }) => percent(load.busyShare)],
  ["Wait", ({ load }) => duration(load.meanWaitMs)],
  ["Round trip", ({ load }) => duration(load.meanRoundTripMs)],
  ["Failed", ({ lastMinute }) => lastMinute.failed],
  ["Refused", ({ lastMinute }) => lastMinute.refused],
  ["Exceptions", ({ lastMinute }) => lastMinute.exceptions],
  ["Spared", ({ backend, pdus }) => percent(backend.sparedReadRatio, pdus.reads)],
];

export const FIGURES_NOTE = `Requests/s (from clients), to PLC/s, line busy, wait and round trip are of the last 10 seconds;
wait is a client's, for what was not cached. Failed and refused (by the proxy) and exceptions (from the PLC) count the last
minute. Spared are the reads that cost no round trip of their own, since the start. Times are this browser's.`;

/** A phone shows cards and no heading row. Labels from the style sheet cost nothing per PLC. */
function styleSheet(): string {
  const headings = ["Last day", ...FIGURES.map(([heading]) => heading)];
  const labels = headings.map((heading, i) => `.fleet td:nth-child(${i + 3})::before{content:"${heading}"}`);
  return `${(style + plcStyle).replace(/\n\s*/g, "")}@media (max-width: 72rem){${labels.join("")}}`;
}

const script = (): string => `${idiomorph};(${live})(${localTime})`;
const hashOf = (text: string): string => `'sha256-${Bun.SHA256.hash(text, "base64")}'`;

/** The browser runs nothing but our own script, and fetches from nowhere but here. */
export function pageHeaders(): Record<string, string> {
  const own = `style-src ${hashOf(styleSheet())}; script-src ${hashOf(script())}`;
  return { "Content-Security-Policy": `default-src 'none'; connect-src 'self'; img-src data:; ${own}` };
}

export function tiles(figures: readonly (readonly [label: string, value: string | number])[]): Html {
  return html`<dl>${figures.map(([label, value]) => html`<div><dt>${label}<dd>${value}</div>`)}</dl>`;
}

/** The script turns it into the reader's own time. */
export function clockTime(timeUtc: string): Html {
  return html`<time datetime="${timeUtc}">${timeUtc.slice(0, 19).replace("T", " ")} UTC</time>`;
}

/** Where an entry's clients come in, and where it leads. */
export function route(plc: PlcStatus): string {
  const ports = [plc.listenPort && `:${plc.listenPort}`, plc.listenSerial?.path].filter(Boolean);
  return `${ports.join(", ")} → ${describeLine(plc)}`;
}

/** A PLC that has never answered, or is not being asked, is not drawn as well. */
export const toneOf = ({ health, backend }: PlcStatus): string =>
  health.level === "ok" && (health.state !== "OK" || !backend.hasAnswered) ? "unproven" : health.level;

const head = (title: string): Html => html`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>${title} · mbproxy</title><link rel="icon" href="data:,"><style>${raw(styleSheet())}</style>`;

export function notFoundPage(error: string, home: string): Html {
  return html`${head("Not found")}<h1>Not found: ${error}</h1><nav><a href="${home}">All PLCs</a></nav></html>`;
}

function lastReload({ configLastReloadUtc, configLastChanged }: Status["service"]): Html {
  const changed = configLastChanged.length > 0 ? `Changed: ${configLastChanged.join(", ")}` : "No key changed";
  return html`${configLastReloadUtc && html`<p id="reload">Config applied ${clockTime(configLastReloadUtc)}. ${changed}</p>`}`;
}

interface Page {
  readonly title: string;
  /** The way back to the list of PLCs. */
  readonly home?: string;
  readonly heading: Html;
  readonly body: Html;
  readonly footer: Html;
}

export function frame(status: Status, { title, home, heading, body, footer }: Page): Html {
  const { service, fleet } = status;
  const notice = (trouble: string): Html => {
    const [first, ...items] = trouble.split("\n");
    return html`<div class="notice">${first}${items.length > 0 && html`<ul>${items.map((item) => html`<li>${item}`)}</ul>`}</div>`;
  };
  return html`${head(title)}
<p id="lost" class="notice" role="alert" hidden><span></span><a href="" hidden>Enter the token</a></p>
<main><header><p>${home && html`<a href="${home}">All PLCs</a> · `}mbproxy ${service.version} (${service.commit}) · up ${age(service.uptimeSeconds)} · ${Math.round(service.rssBytes / 1e6)} MB${fleet && ` · gateway ${fleet.gateway}, revision ${fleet.revision}`}</p>
${lastReload(service)}${heading}<div id="notices">${serviceTroubles(status).map(notice)}</div></header>
${body}</main>
<footer>${footer}</footer>
<script>${raw(script())}</script></html>`;
}
