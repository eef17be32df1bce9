import { type PlcStatus, serviceTroubles } from "../admin/status.ts";
import { duration, percent, rate } from "../base/format.ts";
import { describeLine } from "../base/serial.ts";
import { type Command, parseArguments, printAll, table } from "./command.ts";
import { CLIENT_OPTIONS, CLIENT_USAGE, StatusClient } from "./status-client.ts";

/** A proxy of release 0.1 has no verdict, and no figures of its load. */
type Row = Omit<PlcStatus, "health" | "load" | "lastMinute"> & Partial<PlcStatus>;

const COLUMNS: Record<string, (plc: Row) => string | number | undefined> = {
  PLC: ({ name }) => name,
  PORT: ({ listenPort, listenSerial }) => listenPort || listenSerial?.path,
  DEVICE: describeLine,
  LINK: ({ backend }) => backend.state,
  CLIENTS: ({ clients }) => clients.connected,
  "REQ/S": ({ load }) => load && rate(load.requestsPerSecond),
  "SENT/S": ({ load }) => (load?.sentPerSecond === undefined ? undefined : rate(load.sentPerSecond)),
  BUSY: ({ load }) => load && percent(load.busyShare),
  WAIT: ({ load }) => load && duration(load.meanWaitMs),
  TRIP: ({ load }) => load && duration(load.meanRoundTripMs),
  FAILED: ({ lastMinute }) => lastMinute?.failed,
  EXCEPTIONS: ({ lastMinute }) => lastMinute?.exceptions,
  SPARED: ({ backend, pdus }) => percent(backend.sparedReadRatio, pdus.reads),
  HEALTH: ({ health }) => health && [health.state, health.reason].filter(Boolean).join(": "),
};

export const status: Command = {
  summary: "Print a table of PLCs from a running proxy",
  usage: `mbproxy status [URL] [--token TOKEN] [--ca FILE] [--json]

${CLIENT_USAGE}
  --json          Print all of status.json instead

REQ/S (from clients), SENT/S (to the PLC), BUSY (the line), WAIT (a client's) and TRIP (the PLC's own time) are of the
last 10 seconds.
FAILED and EXCEPTIONS count the last minute, and SPARED is of all reads since the start.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, [...CLIENT_OPTIONS, "json"], 1);
    const current = await new StatusClient(positionals[0], options).status();
    const rows = current.plcs.map((plc) => Object.values(COLUMNS).map((cell) => String(cell(plc) ?? "–")));
    const { version, uptimeSeconds } = current.service;
    const lines = [
      `mbproxy ${version}, up ${uptimeSeconds} s`,
      ...serviceTroubles(current),
      table([Object.keys(COLUMNS), ...rows]),
    ];
    await printAll(options.json === undefined ? lines.join("\n") : JSON.stringify(current, null, 2));
    return 0;
  },
};
