import { printable, UsageError } from "../base/errors.ts";
import { age, localTime, utc } from "../base/format.ts";
import { type HistoryReport, type PeriodLine, parseSince, SINCE_FORMS } from "../history/report.ts";
import { type Command, parseArguments, printAll, table } from "./command.ts";
import { CLIENT_OPTIONS, CLIENT_USAGE, StatusClient } from "./status-client.ts";

function rowOf(who: string, { state, reason, fromUtc, toUtc, count }: PeriodLine): string[] {
  const lasted = toUtc === null ? "still" : age((Date.parse(toUtc) - Date.parse(fromUtc)) / 1000);
  return [fromUtc, lasted, who, count > 1 ? `${state}, ${count} periods` : state, reason];
}

export const history: Command = {
  summary: "Print when each PLC was in trouble, and what else happened",
  usage: `mbproxy history [URL] [--plc NAME] [--since WHEN] [--token TOKEN] [--ca FILE] [--json]

${CLIENT_USAGE}
  --plc NAME      Only this PLC's periods
  --since WHEN    ${SINCE_FORMS}
  --json          Print history.json instead

Times are this machine's local time.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, [...CLIENT_OPTIONS, "plc", "since", "json"], 1);
    const query = new URLSearchParams(options.plc === undefined ? {} : { plc: options.plc });
    if (options.since !== undefined) {
      const since = parseSince(options.since, Date.now());
      if (Number.isNaN(since)) throw new UsageError(`--since must be ${SINCE_FORMS}`);
      query.set("since", utc(Math.max(0, since)));
    }
    const report = await new StatusClient(positionals[0], options).json<HistoryReport>(`history.json?${query}`);
    const rows = [
      ...report.periods.map((period) => rowOf(period.plc, period)),
      ...report.downtime.map((period) => rowOf("(proxy)", period)),
      ...report.reloads.map(({ timeUtc, changed }) => [
        timeUtc,
        "",
        "(proxy)",
        "Reloaded",
        changed.join(", ") || "No key changed",
      ]),
    ]
      .sort(([a = ""], [b = ""]) => a.localeCompare(b))
      .map(([time = "", ...rest]) => [localTime(time), ...rest.map(printable)]);
    const sheet =
      rows.length > 0
        ? table([["FROM", "LASTED", "PLC", "STATE", "REASON"], ...rows])
        : "Nothing has happened. Without --state-dir, the proxy remembers only since its start.";
    await printAll(options.json === undefined ? sheet : JSON.stringify(report, null, 2));
    return 0;
  },
};
