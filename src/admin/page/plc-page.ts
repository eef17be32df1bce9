import { html } from "hono/html";
import { EVENTS } from "../../base/events.ts";
import { age, duration, percent, rate, utc } from "../../base/format.ts";
import { firstOf } from "../../base/lists.ts";
import { describeException, describeTarget } from "../../modbus/describe.ts";
import type { Advice } from "../../observe/advice.ts";
import { howToPaste } from "../../observe/advice-text.ts";
import type { RecentEvent } from "../../observe/event-log.ts";
import type { Monitor } from "../../observe/monitor.ts";
import type { PlcWatch } from "../../observe/plc-watch.ts";
import type { WriteQuery } from "../../observe/recent-writes.ts";
import { type BlockFigures, type Figures, reportOf, type TrafficReport } from "../../observe/traffic-report.ts";
import { plcPath } from "../paths.ts";
import { snapshot } from "../status.ts";
import { addressMap } from "./address-map.ts";
import { clockTime, FIGURES, FIGURES_NOTE, frame, type Html, route, tiles, toneOf } from "./frame.ts";
import { historySection, valuesSection, writesSection } from "./looking-back.ts";
import { type Cell, type Column, identity, table } from "./table.ts";

const MOST_ROWS = 30;

type Section = [id: string, title: string, content: Html, note?: string];

const isTroubled = ({ exceptions, refused, failed }: Figures): boolean => exceptions + refused + failed > 0;
const trafficTone = (row: Figures): string =>
  10 * (row.exceptions + row.refused + row.failed) > row.requests ? "warning" : "";

function codes({ exceptionsByCode }: Figures): Cell {
  const each = Object.entries(exceptionsByCode).map(([key, count]) => {
    const code = key.slice(-2);
    return html`<abbr title="${describeException(Number.parseInt(code, 16))}"><b>${code}</b> × ${count}</abbr> `;
  });
  return each.length > 0 ? html`${each}` : "–";
}

const TRAFFIC: Column<Figures>[] = [
  ["Requests/s", ({ requestsPerSecond }) => rate(requestsPerSecond)],
  ["Line", ({ lineShare }) => html`<meter value="${lineShare}"></meter><span>${percent(lineShare)}</span>`],
  ["Hits", ({ hits, requests }) => percent(hits / requests)],
  ["Wait", ({ meanWaitMs }) => duration(meanWaitMs)],
  ["Exceptions", codes],
];

/** The rows in trouble and then the busiest, as many as fit, in the order of the report. */
function trafficTable<Item extends Figures>(first: Column<Item>[], rows: readonly Item[], other: Figures): Html {
  const shown = new Set([...rows.filter(isTroubled).slice(0, MOST_ROWS / 2), ...rows].values());
  const fitting = new Set([...shown].slice(0, MOST_ROWS));
  const rest = rows.length - fitting.size;
  return html`${table(
    [...first, ...TRAFFIC],
    rows.filter((row) => fitting.has(row)),
    trafficTone,
  )}${rest > 0 && html`<small>And ${rest} more, in traffic.json.</small>`}${other.requests > 0 && html`<small>${other.requests} more requests are in no row, as there are too many to keep.</small>`}`;
}

function clientsTable({ clients, otherClients }: TrafficReport): Html {
  return trafficTable(
    [
      [
        "Client",
        ({ address, certificates, idleSeconds }) =>
          html`${address}${certificates.map(identity)}${idleSeconds >= 60 && html`<small>quiet for ${age(idleSeconds)}</small>`}`,
      ],
      ["Connections", ({ connections }) => connections],
      ["Now/s", ({ requestsPerSecondNow }) => rate(requestsPerSecondNow)],
    ],
    clients.toSorted((a, b) => Number(a.idleSeconds >= 10) - Number(b.idleSeconds >= 10)),
    otherClients,
  );
}

function blocksTable({ blocks, otherBlocks }: TrafficReport): Html {
  const name = (block: BlockFigures): Html =>
    html`${describeTarget(block)}<small>by ${firstOf(block.clients, 3)}</small>`;
  return trafficTable(
    [
      ["Request", name],
      ["Unit", ({ unit }) => unit],
    ],
    blocks,
    otherBlocks,
  );
}

function eventsTable(events: readonly RecentEvent[]): Html {
  return table<RecentEvent>(
    [
      ["Event", ({ event, message }) => html`${message}<small>${event}</small>`],
      ["Times", ({ count }) => count],
      ["Last", (event) => clockTime(utc(event.wallMs))],
    ],
    events,
    ({ event }) => (EVENTS[event].level === "info" ? "" : "warning"),
  );
}

function adviceHtml(advice: Advice | undefined): Html {
  if (!advice) return html`<p class="none">It is being worked out.</p>`;
  const { text } = advice.paste;
  return html`<div class="card"><p>${advice.summary}${text && ` ${howToPaste(advice.paste)}`}</p>${text && html`<pre>${text}</pre>`}${advice.warnings.map((warning) => html`<small>${warning}</small>`)}</div>`;
}

function sectionHtml([id, title, content, note]: Section): Html {
  return html`<section id="${id}"><h2>${title}${note && html` <i>${note}</i>`}</h2>${content}</section>`;
}

export function renderPlcPage(
  monitor: Monitor,
  watch: PlcWatch,
  advice: Advice | undefined,
  query: WriteQuery | string,
  showsValues: boolean,
): Html {
  const { gateway, recorder } = monitor;
  const { settings, clock } = watch.plc;
  const status = snapshot(
    gateway,
    monitor,
    gateway.service.running.filter((each) => each.plc === watch.plc),
  );
  const [plc] = status.plcs;
  if (!plc) return html`This PLC has just been removed.`;
  const { name, health, backend, device } = plc;
  const report = reportOf(watch.traffic, clock.now());
  const link = (leaf: string): Html => html`<a href="../${plcPath(name, `/${leaf}`)}">${leaf}</a>`;
  const window = `last ${age(report.windowSeconds)}`;
  const values: Section[] =
    showsValues && !settings.tags.isEmpty
      ? [["values", "Values", valuesSection(watch), "as clients last read them"]]
      : [];
  const sections: Section[] = [
    ["history", "History", historySection(recorder.history, name, clock.wallMs()), "the bar is the last day"],
    ["clients", "Clients", clientsTable(report), window],
    ["map", "Address space", addressMap(report, settings), window],
    ["blocks", "Requests", blocksTable(report), window],
    ["advice", "Advice", adviceHtml(advice)],
    ...values,
    ["writes", "Recent writes", writesSection(watch, query, showsValues), showsValues ? "" : "values need adminToken"],
    ["events", "Recent events", eventsTable(monitor.events.of(name))],
  ];
  return frame(status, {
    title: `${name}: ${health.state}`,
    home: "../",
    heading: html`<h1>${name}</h1><p class="verdict ${toneOf(plc)}"><b>${health.state}</b> ${health.reason}<small>${route(plc)}${device.mac && ` (${device.mac})`}</small></p>`,
    body: html`<nav>${sections.map(([id, title]) => html`<a href="#${id}">${title}</a>`)}</nav>${tiles([
      ...FIGURES.map(([label, cell]) => [label, cell(plc)] as const),
      ["Cache hits", percent(backend.cacheHitRatio, backend.cacheHitCount + backend.cacheMissCount)],
      ["Confidence", percent(device.confidence, Number(device.ip !== null))],
    ])}
${sections.map(sectionHtml)}`,
    footer: html`At the top: ${FIGURES_NOTE} Confidence that it is the same, live device grows with its replies. In the
tables, line is the share of the line's time that a row took.
<nav>${["traffic.json", "advice.json", "cache.json", "writes.json", ...(showsValues ? ["values.json"] : [])].map(link)}</nav>`,
  });
}
