import { html } from "hono/html";
import { EVENTS } from "../../base/events.ts";
import { firstOf } from "../../base/lists.ts";
import { describeException, describeTarget } from "../../modbus/describe.ts";
import { Fc } from "../../modbus/protocol.ts";
import type { Advice } from "../../observe/advice.ts";
import { howToPaste } from "../../observe/advice-text.ts";
import type { RecentEvent } from "../../observe/event-log.ts";
import type { Monitor } from "../../observe/monitor.ts";
import { type PlcWatch, RECENT_WRITES } from "../../observe/plc-watch.ts";
import { type BlockFigures, type Figures, reportOf, type TrafficReport } from "../../observe/traffic-report.ts";
import type { WriteLine } from "../../observe/writes.ts";
import { age, describeRoute, duration, percent, rate } from "../format.ts";
import { plcPath } from "../paths.ts";
import { snapshot } from "../status.ts";
import { addressMap } from "./address-map.ts";
import { FIGURES, FIGURES_NOTE, frame, type Html, tiles } from "./frame.ts";

const MOST_ROWS = 30;
const MOST_VALUES = 16;
/** Of one client's writes to one block, so that a heartbeat does not bury the rest. */
const MOST_REPEATS = 3;

type Section = [id: string, title: string, content: Html, note?: string];
type Cell = Html | string | number;
type Column<Item> = [heading: string, cell: (item: Item) => Cell];

/** The first column names the row. On a phone each row is a card, and `data-label` stands in for the heading. */
function table<Item>(columns: readonly Column<Item>[], items: readonly Item[], tone: (item: Item) => string): Html {
  if (items.length === 0) return html`<p class="none">None.</p>`;
  const cells = (item: Item): Html[] =>
    columns.map(([label, cell], i) =>
      i === 0 ? html`<th>${cell(item)}` : html`<td data-label="${label}">${cell(item)}`,
    );
  const rows = items.map((item) => html`<tr class="${tone(item)}">${cells(item)}</tr>`);
  return html`<table class="list"><thead><tr>${columns.map(([heading]) => html`<th>${heading}`)}<tbody>${rows}</table>`;
}

const isTroubled = ({ exceptions, refused, failed }: Figures): boolean => exceptions + refused + failed > 0;
const toneOf = (row: Figures): string =>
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
    toneOf,
  )}${rest > 0 && html`<small>And ${rest} more, in traffic.json.</small>`}${other.requests > 0 && html`<small>${other.requests} more requests are in no row, as there are too many to keep.</small>`}`;
}

function identity({ subject, role }: { subject?: string | undefined; role?: string | null | undefined }): Html {
  return html`${subject && html`<small>${subject}, ${role ? `role ${role}` : "no role"}</small>`}`;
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
    ],
    clients,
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

function writesTable({ writes }: PlcWatch, wallMs: number): Html {
  const what = ({ fc, address, values, pdu }: WriteLine): Html => {
    const target = describeTarget({
      fc,
      address: address ?? 0,
      count: fc === Fc.maskWriteRegister ? 1 : values.length,
    });
    const data = pdu ? (pdu.slice(2).match(/../g) ?? []) : values;
    return html`${target} = ${data.slice(0, MOST_VALUES).join(" ")}${data.length > MOST_VALUES && " …"}`;
  };
  const outcome = ({ outcome, reason, exceptionCode }: WriteLine): string =>
    outcome === "exception"
      ? describeException(exceptionCode ?? 0)
      : outcome.replace("_", " ") + (reason ? ` (${reason})` : "");
  const all = writes.map((write) => write.toJSON()).reverse();
  const alike = Map.groupBy(all, (w) =>
    [w.client, w.subject, w.unit, w.fc, w.address, w.values.length, w.outcome].join(),
  );
  const latest = new Set([...alike.values()].flatMap((lines) => lines.slice(0, MOST_REPEATS)));
  const rest = all.length - latest.size;
  return html`<div class="scroll">${table<WriteLine>(
    [
      ["Write", what],
      ["Unit", ({ unit }) => unit],
      ["Client", (write) => html`${write.client}${identity(write)}`],
      [
        "When",
        ({ timeUtc }) => html`<time title="${timeUtc}">${age((wallMs - Date.parse(timeUtc)) / 1000)} ago</time>`,
      ],
      ["Outcome", outcome],
    ],
    all.filter((line) => latest.has(line)),
    ({ outcome }) => (outcome === "acknowledged" ? "" : "warning"),
  )}</div>${rest > 0 && html`<small>And ${rest} earlier writes by the same clients to the same addresses, in writes.json.</small>`}`;
}

/** Once the list is full, a write that is not in it may only be older. */
function reachOf({ writes }: PlcWatch, wallMs: number): string {
  const oldest = writes.length === RECENT_WRITES ? writes[0]?.toJSON() : undefined;
  return oldest ? `only the last ${RECENT_WRITES}, of ${age((wallMs - Date.parse(oldest.timeUtc)) / 1000)}` : "";
}

function eventsTable(events: readonly RecentEvent[], wallMs: number): Html {
  return table<RecentEvent>(
    [
      ["Event", ({ event, message }) => html`${message}<small>${event}</small>`],
      ["Times", ({ count }) => count],
      ["Last", (event) => `${age((wallMs - event.wallMs) / 1000)} ago`],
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

export function renderPlcPage(monitor: Monitor, watch: PlcWatch, advice: Advice | undefined): Html {
  const { settings, clock } = watch.plc;
  const status = snapshot(monitor.gateway, monitor.audit?.status);
  const plc = status.plcs.find(({ name }) => name === settings.name);
  if (!plc) return html`This PLC has just been removed.`;
  const { name, health, backend, device } = plc;
  const report = reportOf(watch.traffic, clock.now());
  const link = (leaf: string): Html => html`<a href="../${plcPath(name, `/${leaf}`)}">${leaf}</a>`;
  const window = `last ${age(report.windowSeconds)}`;
  const writes = monitor.keepsValues
    ? writesTable(watch, clock.wallMs())
    : html`<p class="none">Values are shown only once adminToken is set.</p>`;
  const sections: Section[] = [
    ["clients", "Clients", clientsTable(report), window],
    ["map", "Address space", addressMap(report, settings), window],
    ["blocks", "Requests", blocksTable(report), window],
    ["advice", "Advice", adviceHtml(advice)],
    ["writes", "Recent writes", writes, reachOf(watch, clock.wallMs())],
    ["events", "Recent events", eventsTable(monitor.events.of(name), clock.wallMs())],
  ];
  return frame(status, {
    title: `${name}: ${health.state}`,
    home: "../",
    heading: html`<h1>${name}</h1><p class="verdict ${health.level}"><b>${health.state}</b> ${health.reason}<small>${describeRoute(plc)}${device.mac && ` (${device.mac})`}</small></p>`,
    body: html`<nav>${sections.map(([id, title]) => html`<a href="#${id}">${title}</a>`)}</nav>${tiles([
      ...FIGURES.map(([label, cell]) => [label, cell(plc)] as const),
      ["Cache hits", percent(backend.cacheHitRatio, backend.cacheHitCount + backend.cacheMissCount)],
      ["Confidence", percent(device.confidence, Number(device.ip !== null))],
    ])}
${sections.map(sectionHtml)}`,
    footer: html`At the top: ${FIGURES_NOTE} Confidence that it is the same, live device grows with its replies. In the
tables, line is the share of the line's time that a row took.
${link("traffic.json")} · ${link("advice.json")} · ${link("cache.json")}${monitor.keepsValues && html` · ${link("writes.json")}`}`,
  });
}
