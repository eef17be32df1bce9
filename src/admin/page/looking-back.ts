// The parts of a PLC's page that tell what has been: its periods, its last values, and who wrote what.
import { html } from "hono/html";
import { age } from "../../base/format.ts";
import type { History } from "../../history/history.ts";
import { type PeriodLine, reportOf } from "../../history/report.ts";
import { describeException, describeTarget } from "../../modbus/describe.ts";
import type { PlcWatch } from "../../observe/plc-watch.ts";
import type { RecentWrite, WriteQuery } from "../../observe/recent-writes.ts";
import { type TagValue, valuesOf } from "../../observe/values.ts";
import { clockTime, type Html } from "./frame.ts";
import { identity, table } from "./table.ts";
import { timeline } from "./timeline.ts";

const MOST_PERIODS = 100;
const MOST_VALUES = 300;
/** Of one client's writes to one place, unless an address is looked for. */
const MOST_REPEATS = 10;

const scrolling = (content: Html, rest: number, where: string): Html =>
  html`<div class="scroll">${content}</div>${rest > 0 && html`<small>And ${rest} more, ${where}.</small>`}`;

/** Newest first, with the proxy's own downtime and the reloads that concern this PLC. */
export function historySection(history: History, plc: string, wallMs: number): Html {
  const { periods, downtime, reloads } = reportOf(history, [plc], 0);
  type Line = Omit<PeriodLine, "level"> & { level?: string };
  const isOwn = (key: string): boolean => !key.startsWith("plcs[") || key.startsWith(`plcs[${plc}]`);
  const changes = reloads
    .filter(({ changed }) => changed.some(isOwn))
    .map(
      ({ timeUtc, changed }): Line => ({
        state: "Config changed",
        reason: changed.filter(isOwn).join(", "),
        fromUtc: timeUtc,
        toUtc: timeUtc,
        count: 1,
      }),
    );
  const lines: Line[] = [...periods, ...downtime, ...changes].sort((a, b) => b.fromUtc.localeCompare(a.fromUtc));
  const lasted = ({ fromUtc, toUtc }: Line): string =>
    age(((toUtc ? Date.parse(toUtc) : wallMs) - Date.parse(fromUtc)) / 1000);
  const list = table<Line>(
    [
      [
        "What",
        ({ state, reason, count }) =>
          html`<b>${state}</b>${count > 1 && ` and ${count - 1} more in this time`}<small>${reason}</small>`,
      ],
      ["From", ({ fromUtc }) => clockTime(fromUtc)],
      ["To", ({ level, toUtc }) => (!level ? "–" : toUtc ? clockTime(toUtc) : "still")],
      ["Lasted", (line) => (line.level ? lasted(line) : "–")],
    ],
    lines.slice(0, MOST_PERIODS),
    ({ level = "" }) => level,
  );
  return html`${timeline(history, plc, wallMs)}${scrolling(list, lines.length - MOST_PERIODS, "in history.json")}`;
}

export function valuesSection(watch: PlcWatch): Html {
  const values = valuesOf(watch);
  const list = table<TagValue>(
    [
      ["Tag", ({ name, table, address }) => html`${name}<small>${table} ${address} (V${address.toString(8)})</small>`],
      ["Unit", ({ unit }) => unit],
      ["Value", ({ value }) => value ?? "not BCD"],
      ["Age", ({ ageMs }) => age(ageMs / 1000)],
    ],
    values.slice(0, MOST_VALUES),
    () => "",
  );
  return scrolling(list, values.length - MOST_VALUES, "in values.json");
}

function whatOf({ fc, address, quantity, values, pdu, tags }: RecentWrite, wanted: number | undefined): Html {
  const target = describeTarget({ fc, address: address ?? 0, count: quantity });
  const data = (pdu ? pdu.slice(2).match(/../g) : values)?.join(" ");
  const found = wanted !== undefined && quantity > 1 ? values?.[wanted - (address ?? 0)] : undefined;
  return html`${found !== undefined && html`<b>${wanted} = ${found}</b> in `}${target}${data && ` = ${data}`}${tags && html`<small>${tags.join(", ")}</small>`}`;
}

function outcomeOf({ outcome, reason, exceptionCode }: RecentWrite): string {
  if (outcome === "exception") return describeException(exceptionCode ?? 0);
  return outcome.replace("_", " ") + (reason ? ` (${reason})` : "");
}

/** `asked` is what the form has sent, or what is wrong with that. */
export function writesSection({ writes, plc }: PlcWatch, asked: WriteQuery | string, showsValues: boolean): Html {
  const query = typeof asked === "string" ? { table: undefined, address: undefined, showsValues } : asked;
  const all = writes.find(query);
  const alike = Map.groupBy(all, (w) => [w.client, w.subject, w.unit, w.fc, w.address, w.quantity, w.outcome].join());
  const shown = new Set(
    [...alike.values()].flatMap((lines) => (query.address === undefined ? lines.slice(0, MOST_REPEATS) : lines)),
  );
  const list = table<RecentWrite>(
    [
      ["Write", (write) => whatOf(write, query.address)],
      ["Unit", ({ unit }) => unit],
      ["Client", (write) => html`${write.client}${identity(write)}`],
      ["When", ({ timeUtc }) => clockTime(timeUtc)],
      ["Outcome", outcomeOf],
    ],
    all.filter((line) => shown.has(line)),
    ({ outcome }) => (outcome === "acknowledged" ? "" : "warning"),
  );
  const option = (name: string): Html => html`<option${name === query.table && " selected"}>${name}</option>`;
  return html`<form action="#writes"><input type="hidden" name="plc" value="${plc.settings.name}"><label>Table <select name="table">${["holding", "coil"].map(option)}</select></label><label>Address <input name="address" size="7" value="${query.address}"></label><button>Find</button></form>
${typeof asked === "string" && html`<p class="notice">${asked}</p>`}${scrolling(list, all.length - shown.size, "which a search for their address shows")}`;
}
