// The text of docs/reference.md.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { JsonSchema } from "@valibot/to-json-schema";
import { metricFamilies, metricOf } from "../src/admin/metrics.ts";
import { MAX_TRACES } from "../src/admin/plc-routes.ts";
import { systemClock } from "../src/base/clock.ts";
import { COUNTER_NAMES, COUNTERS } from "../src/base/counters.ts";
import { EVENTS } from "../src/base/events.ts";
import { MAX_REFUSALS } from "../src/blocks/refusals.ts";
import { COMMANDS } from "../src/cli/cli.ts";
import { CONNECTION_DEFAULTS } from "../src/config/schema.ts";
import { MAX_DEPTH, MAX_FILE_BYTES, MAX_VALUES } from "../src/config/tree.ts";
import { JOURNAL_LENGTH } from "../src/device/journal.ts";
import { MAX_FORMER_PLCS, MAX_PERIODS, MAX_RELOADS } from "../src/history/history.ts";
import { BACKOFF_MS } from "../src/link/connection.ts";
import { MESSAGES_PER_WINDOW, WINDOW_MS } from "../src/log/rate-limit.ts";
import { MAX_PENDING_LOG_CHARS } from "../src/log/sink.ts";
import { MAX_REFRESHES } from "../src/multiplexer/background-reads.ts";
import { TIMEOUTS_TO_RECONNECT } from "../src/multiplexer/deaf.ts";
import { MAX_QUEUED_REQUESTS } from "../src/multiplexer/queue-limit.ts";
import { REMEMBERED_REQUESTS } from "../src/multiplexer/records.ts";
import { REBIND_MS } from "../src/net/binding.ts";
import { bunNetwork } from "../src/net/bun-network.ts";
import { MAX_STATUS_CONNECTIONS } from "../src/net/descriptors.ts";
import { MAX_UNSENT_LINES, MAX_WAITING_LINES } from "../src/observe/audit.ts";
import { RECENT_WRITES } from "../src/observe/recent-writes.ts";
import { MAX_WAITING_FRAMES } from "../src/observe/trace.ts";
import { BLOCK_ROWS, MAX_BLOCK_ROWS, MAX_CLIENT_ROWS } from "../src/observe/traffic.ts";
import { HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKES } from "../src/server/handshakes.ts";
import { MAX_OPEN_REQUESTS, STALL_TIMEOUT_MS } from "../src/server/session.ts";
import { EVICTABLE_IDLE_MS } from "../src/server/sessions.ts";
import { Gateway } from "../src/service/gateway.ts";

type Row = (string | number)[];

const code = (text: unknown): string => `\`${text}\``;
const seconds = (ms: number): string => `${ms / 1000} s`;

function section(title: string, note: string, headings: string[], rows: Row[]): string {
  const lines = [headings, headings.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`);
  return [`## ${title}`, note, lines.join("\n")].filter(Boolean).join("\n\n");
}

/** A PLC's `connection` and its added tags repeat the global ones, so they get one row each. */
function keyRows(schema: JsonSchema, prefix: string, defaults: unknown): Row[] {
  return Object.entries((schema.properties ?? {}) as Record<string, JsonSchema>).flatMap(([key, value]) => {
    const path = prefix + key + (value.type === "array" ? "[]" : "");
    const fallback = value.default ?? (defaults as Record<string, unknown> | undefined)?.[key];
    const inner = (value.items ?? value) as JsonSchema;
    const range = value.maximum === undefined ? "" : `${value.minimum}–${value.maximum}`;
    const shown = ["string", "number", "boolean"].includes(typeof fallback) ? code(fallback) : "";
    const row = [
      code(path),
      schema.required?.includes(key) ? "required" : shown,
      value.enum?.map(code).join(", ") ?? range,
      value.description ?? "",
    ];
    if (!inner.properties || /^(defaults|plcs\[]\.(connection|bcdTags\.add))/.test(path)) return [row];
    return [...(value.items ? [row] : []), ...keyRows(inner, `${path}.`, fallback)];
  });
}

const LIMITS: Row[] = [
  ["Requests open for one client", MAX_OPEN_REQUESTS, "The proxy stops reading from it; nothing is dropped"],
  ["A client not reading its replies", seconds(STALL_TIMEOUT_MS), "It is closed"],
  ["Reads queued for one line, and writes", MAX_QUEUED_REQUESTS, "More get exception 06"],
  [
    "Different requests that a line remembers",
    `${REMEMBERED_REQUESTS} to ${2 * REMEMBERED_REQUESTS}`,
    "The longest unasked are learnt again",
  ],
  ["Refused ranges that a line remembers", MAX_REFUSALS, "The oldest is learnt again"],
  ["Refreshes waiting for one line", MAX_REFRESHES, "The oldest is dropped"],
  ["Idleness, at `maxClientsPerPlc`", seconds(EVICTABLE_IDLE_MS), "The longest idle client gives way to a new one"],
  ["A client's TLS handshake", seconds(HANDSHAKE_TIMEOUT_MS), "It is closed"],
  ["Handshakes under way on one port", MAX_HANDSHAKES, "One from the address that has the most is closed"],
  [
    "Timeouts with no reply between",
    `${TIMEOUTS_TO_RECONNECT.telling} of units that have answered, or ${TIMEOUTS_TO_RECONNECT.any} of any`,
    "The connection is replaced",
  ],
  [
    "Wait before reconnecting, while no request waits",
    `${seconds(BACKOFF_MS.first)} to ${seconds(BACKOFF_MS.last)}`,
    "Doubles, with jitter",
  ],
  ["Wait before trying a taken port", seconds(REBIND_MS), "It is tried for ever"],
  ["Config file", `${MAX_FILE_BYTES >> 20} MiB, ${MAX_DEPTH} levels`, "It is refused"],
  ["Values once YAML aliases are expanded", MAX_VALUES.toLocaleString("en-US"), "It is refused"],
  [
    "Connections to the status port",
    `${MAX_STATUS_CONNECTIONS}, or an eighth of the open-file limit`,
    "The oldest idle one is closed",
  ],
  [
    "Clients and blocks in a PLC's traffic",
    `${MAX_CLIENT_ROWS} and ${MAX_BLOCK_ROWS}; blocks are ${BLOCK_ROWS.inAll} over all PLCs, or ${BLOCK_ROWS.least} each`,
    "The quieter half is counted together",
  ],
  [
    "Recent writes of a PLC",
    `${RECENT_WRITES.inAll}, and ${RECENT_WRITES.ofPlace} of a client's to one place`,
    "Whoever has most gives way",
  ],
  [
    "Audit lines a minute for one client's writes that were never sent",
    MAX_UNSENT_LINES,
    "The rest get one line, with a `count`",
  ],
  ["Periods in the history, for each PLC", MAX_PERIODS, "Older ones that lie close are joined, with a `count`"],
  [
    "Reloads in the history, and PLCs that have left the config",
    `${MAX_RELOADS} and ${MAX_FORMER_PLCS}`,
    "The oldest goes",
  ],
  ["Traces at once", MAX_TRACES, "More are refused"],
  ["Frames waiting for a trace's reader", MAX_WAITING_FRAMES, "More are dropped, and the reader is told"],
  ["Audit lines not yet written", MAX_WAITING_LINES.toLocaleString("en-US"), "More are dropped and counted"],
  ["Log lines not yet written", `${MAX_PENDING_LOG_CHARS >> 10} KiB`, "More are dropped and counted"],
  ["Lines of `/invalidations.json`", JOURNAL_LENGTH, "The oldest goes, `ttl_expired` first"],
];

export function reference(schema: JsonSchema): string {
  const log = { debugging: false, emit() {} };
  const gateway = new Gateway({ clock: systemClock, network: bunNetwork(), log, random: Math.random }, () => {});
  const counted = new Set(COUNTER_NAMES.map(metricOf));
  return `${[
    "# Reference",
    "Made by `bun run generate`, from the source and from `deploy/reference-tables.md`; edit those, not this page.",
    "## Commands",
    ...[...COMMANDS].map(([name, { summary, usage }]) => `### ${name}\n\n${summary}.\n\n\`\`\`\n${usage}\n\`\`\``),
    section(
      "Config keys",
      "[Configuration](configuration.md) explains the file. `plcs[].connection` takes the keys of `connection`, and " +
        "`plcs[].bcdTags.add[]` those of `bcdTags.global[]`.",
      ["Key", "Default", "Values", "Meaning"],
      keyRows(schema, "", { connection: CONNECTION_DEFAULTS }),
    ),
    section(
      "Counters",
      "Each stands under `plcs[]` in `/status.json`, and has a `plc` label in `/metrics`. They start again at a restart, " +
        "and when a PLC is pointed at another device.",
      ["Status field", "Metric", "Meaning"],
      COUNTER_NAMES.map((name) => [
        code(`${COUNTERS[name].group}.${name}`),
        code(metricOf(name)),
        COUNTERS[name].meaning,
      ]),
    ),
    section(
      "Other metrics",
      "",
      ["Metric", "Type", "Meaning"],
      metricFamilies(gateway).flatMap(({ name, type, help }) => (counted.has(name) ? [] : [[code(name), type, help]])),
    ),
    section(
      "Log events",
      `Of a limited event, each PLC logs the same message once in ${seconds(WINDOW_MS)}, and ${MESSAGES_PER_WINDOW} ` +
        "different ones at most. The next line to pass says in `suppressed` how many were held back.",
      ["Event", "Level", "Limited", "Meaning"],
      Object.entries(EVENTS).map(([name, it]) => [
        code(`mbproxy.${name}`),
        it.level,
        it.repeats ? "yes" : "",
        it.meaning,
      ]),
    ),
    section("Fixed limits", "", ["What", "Limit", "Then"], LIMITS),
    readFileSync(join(import.meta.dir, "reference-tables.md"), "utf8").trimEnd(),
  ].join("\n\n")}\n`;
}
