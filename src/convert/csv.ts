// A table of PLCs, one to a row, as a spreadsheet saves it.
import { CsvError, parse } from "csv-parse/sync";
import * as v from "valibot";
import { splitHostPort } from "../base/address.ts";
import { HOST_PROTOCOLS } from "../base/line-settings.ts";
import { Unreadable } from "../config/problems.ts";
import * as values from "../config/values.ts";
import type { Losses } from "./field.ts";
import { type ConvertedPlc, type Protocol, protocolNamed } from "./settings.ts";

const DELIMITERS = [";", ",", "\t", "|"];
/** A heading is looked for this far down. */
const MAX_TITLE_LINES = 50;

/** By its letters alone, what a column may be headed. */
const HEADINGS = {
  name: /^(plc|device)?name$|^(plc|device|station)$/,
  host: /^(plc|device)?(host(name)?|ip(v4)?(add?ress?e?)?)$|^address$/,
  port: /^(plc|device|modbus)?port$/,
  listenPort: /^(listen(ing)?|proxy|local)port$/,
  listenHost: /^listen(host|ip|address)$/,
  protocol: /^protocol$/,
  units: /^units$/,
  readOnly: /^readonly$/,
};
type Key = keyof typeof HEADINGS;

interface Row {
  readonly line: number;
  readonly cells: readonly string[];
}

function keyOf(heading: string): Key | undefined {
  const letters = heading.toLowerCase().replace(/[^\p{L}\d]/gu, "");
  return (Object.keys(HEADINGS) as Key[]).find((key) => HEADINGS[key].test(letters));
}

function rowsOf(text: string, delimiter: string): Row[] {
  const rows: Row[] = [];
  parse(text, {
    delimiter,
    relax_column_count: true,
    relax_quotes: true,
    ltrim: true,
    on_record: (record: string[], { lines }) => {
      if (record.some((cell) => /\n/.test(cell) && cell.split(delimiter).length > 2))
        throw new Unreadable(
          'a cell that ends here holds whole rows; look above it for a stray quote (")',
          `line ${lines}`,
        );
      const cells = record.map((cell) =>
        cell
          .replace(/[\u200b\ufeff]/g, "")
          .replace(/\s+/g, " ")
          .trim(),
      );
      if (cells.some(Boolean)) rows.push({ line: lines, cells });
      return null;
    },
  });
  return rows;
}

function isHeading({ cells }: Row): boolean {
  const keys = cells.map(keyOf).filter(Boolean);
  return keys.includes("host") && keys.length > 1;
}

/** The delimiter under which a row near the top is a heading. */
function delimiterOf(text: string): string | undefined {
  const top = text.split("\n", MAX_TITLE_LINES).join("\n");
  const withoutQuotes = top.replace(/"[^"]*"/g, (quoted) => quoted.replace(/[^\p{L}\d]/gu, ""));
  return DELIMITERS.find((each) =>
    withoutQuotes.split("\n").some((row) => isHeading({ line: 0, cells: row.split(each) })),
  );
}

export const isTable = (text: string): boolean => delimiterOf(text) !== undefined;

function columnsOf({ line, cells }: Row, losses: Losses): Map<Key, number> {
  const columns = new Map<Key, number>();
  for (const [i, heading] of cells.entries()) {
    const key = keyOf(heading);
    const twin = key && columns.get(key);
    if (twin !== undefined)
      throw new Unreadable(`"${cells[twin]}" and "${heading}" would both be ${key}; rename one`, `line ${line}`);
    const cure = /unit|slave/i.test(heading)
      ? "a client's unit id is passed on, unless unitIdMap changes it"
      : `the columns that count are ${Object.keys(HEADINGS).join(", ")}`;
    if (key) columns.set(key, i);
    else if (heading) losses.settings.add(`the column "${heading}": ${cure}`);
  }
  if (!columns.has("listenPort"))
    throw new Unreadable(
      'it needs a column "Listen Port", for where each PLC\'s clients connect; "Port" is the PLC\'s own',
      `line ${line}`,
    );
  return columns;
}

function plcOf(cell: (key: Key) => string, line: number): ConvertedPlc {
  const refuse = (key: Key, problem: string): never => {
    throw new Unreadable(`${key}: ${problem}`, `line ${line}`);
  };
  const checked = (key: Key, schema: v.GenericSchema, value: unknown): void => {
    const [issue] = v.safeParse(schema, value).issues ?? [];
    if (issue) refuse(key, issue.message);
  };
  /** A spreadsheet may add decimals. Three digits after a point or comma are refused, as they may be thousands. */
  const portOf = (key: Key, text = cell(key)): number | undefined => {
    if (!text) return undefined;
    const digits =
      /^(\d+)(?:[.,]00?)?$/.exec(text)?.[1] ??
      refuse(key, `${text} is no plain number; format the column without separators`);
    checked(key, values.integer(1, 65535), Number(digits));
    return Number(digits);
  };
  const protocolOf = (word: string): Protocol => {
    const named = protocolNamed(word.replace(/^modbus[ /]?/i, "")) ?? word.toLowerCase();
    return (
      HOST_PROTOCOLS.find((each) => each === named) ??
      refuse("protocol", `must be one of ${HOST_PROTOCOLS.join(", ")}, not ${word}`)
    );
  };

  const { host, port: portInHost } = cell("host").includes(":") ? splitHostPort(cell("host")) : { host: cell("host") };
  const ports = new Set([portOf("host", portInHost ?? ""), portOf("port")].filter(Boolean));
  const units = cell("units")
    ? cell("units")
        .replace(/ ?- ?/g, "-")
        .split(/[,; ]+/)
    : undefined;
  const readOnly = cell("readOnly");
  checked("host", values.host, host);
  if (ports.size > 1) refuse("port", `is ${cell("port")}, but the host has ${portInHost}`);
  if (cell("name")) checked("name", values.text, cell("name"));
  if (/^\d+,00?$/.test(cell("units")))
    refuse("units", `${cell("units")} may be one id or two; write it without decimals, or with a space`);
  if (units) checked("units", values.unitList, units);
  if (!/^(true|yes|y|x|1|false|no|n|0|)$/i.test(readOnly)) refuse("readOnly", `must be yes or no, not ${readOnly}`);
  return {
    name: cell("name") || undefined,
    listenHost: cell("listenHost") || undefined,
    listenPort: portOf("listenPort"),
    host,
    port: [...ports][0],
    protocol: cell("protocol") ? protocolOf(cell("protocol")) : undefined,
    units,
    readOnly: /^[tyx1]/i.test(readOnly) || undefined,
  };
}

export function convertTable(text: string, losses: Losses): ConvertedPlc[] {
  let rows: Row[];
  try {
    rows = rowsOf(text, delimiterOf(text) ?? ",");
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw new Unreadable('not valid CSV: a quote (") is not closed', `line ${error.lines}`);
  }
  const heading = rows.find(isHeading);
  if (!heading) throw new Unreadable("no row heads the table; it needs one such as Name,IP Address,Listen Port");
  const columns = columnsOf(heading, losses);
  const names = new Set<string>();
  const ports = new Map<string, number>();
  const plcs = rows.flatMap(({ line, cells }) => {
    const cell = (key: Key): string => cells[columns.get(key) ?? -1] ?? "";
    if (Bun.deepEquals(cells, heading.cells)) return [];
    const isText = cells.filter(Boolean).length === 1 && !cell("listenPort") && !/\w\.\w|\d{3}/.test(cells.join(""));
    if (line < heading.line || isText) {
      losses.settings.add(`line ${line}: "${cells.filter(Boolean).join(" ")}" is no PLC`);
      return [];
    }
    const missing = (["host", "listenPort"] as const).find((key) => !cell(key));
    if (missing) {
      losses.devices.push(`line ${line}${cell("name") && ` (${cell("name")})`}: it has no ${missing}`);
      return [];
    }
    if (cells.slice(heading.cells.length).some(Boolean))
      throw new Unreadable(
        "this row has more cells than the heading; put quotes round one that holds the separator",
        `line ${line}`,
      );
    for (const [i, value] of cells.entries())
      if (value && !heading.cells[i]) losses.settings.add(`column ${i + 1}: it has no heading`);
    if (names.has(cell("name")))
      losses.settings.add(`line ${line}: the name ${cell("name")} is taken, so its port is added`);
    if (cell("name")) names.add(cell("name"));
    const plc = plcOf(cell, line);
    const port = `${plc.listenHost} ${plc.listenPort}`;
    if (!plc.units && ports.has(port))
      throw new Unreadable(`line ${ports.get(port)} has listenPort ${plc.listenPort} too`, `line ${line}`);
    ports.set(port, line);
    return plc;
  });
  if (plcs.length + losses.devices.length === 0)
    throw new Unreadable("no row under the heading is a PLC", `line ${heading.line}`);
  return plcs;
}
