import { UsageError } from "../base/errors.ts";
import type { LinkSettings } from "../base/line-settings.ts";
import { describeLine, type SerialSettings } from "../base/serial.ts";
import { type FoundUnit, Scan, type ScanProgress, USUAL_BAUDS, USUAL_MODES } from "../commission/scan.ts";
import { address as addressSchema, unitList, unitsIn } from "../config/values.ts";
import { describeException } from "../modbus/describe.ts";
import { type Command, parseArguments, printAll, stopSignal, table } from "./command.ts";
import {
  isSerialPath,
  lineOfTarget,
  PROTOCOL_USAGE,
  parsed,
  realEnvironment,
  TARGET_OPTIONS,
  TLS_USAGE,
} from "./target.ts";

const TIMEOUT_MS = { host: 1000, port: 250 };
/** Where the progress is not on a terminal, it gets a line this often. */
const PROGRESS_MS = 2000;
/** A device that answers every one of so many ids does not look at them. */
const ANY_UNIT_COUNT = 8;
const LISTEN_PORT = 5020;

const answerOf = ({ exception }: FoundUnit): string => (exception === null ? "data" : describeException(exception));
const settingOf = (port: Partial<SerialSettings> | undefined): string =>
  port?.baud ? ` at ${port.baud} ${port.mode}` : "";

function showProgress(units: readonly number[]): ScanProgress & { end(): void } {
  const isTerminal = process.stderr.isTTY;
  const clear = isTerminal ? "\r\x1b[K" : "";
  let shownAt = -Infinity;
  return {
    onAsking(unit, port) {
      if (!isTerminal && performance.now() - shownAt < PROGRESS_MS) return;
      shownAt = performance.now();
      const text = `asking unit ${unit}${settingOf(port)} (${units.indexOf(unit) + 1} of ${units.length})`;
      process.stderr.write(isTerminal ? clear + text : `${text}\n`);
    },
    onFound: (found) => process.stderr.write(`${clear}found unit ${found.unit}${settingOf(found)}\n`),
    end: () => process.stderr.write(clear),
  };
}

/** One entry. A port has one setting, so it is that of the first unit. */
function configOf(line: LinkSettings, found: readonly FoundUnit[], isAnyUnit: boolean, more: object): object {
  const { host, port, serial, protocol } = line;
  const { baud, mode } = found[0] as FoundUnit;
  const units = found.filter((each) => each.baud === baud && each.mode === mode).map(({ unit }) => unit);
  const entry = {
    name: serial ? "bus" : "plc",
    listenPort: LISTEN_PORT,
    ...(serial ? { serial: { path: serial.path, baud, mode } } : { host, port }),
    ...(protocol !== "tcp" && protocol !== "rtu" && { protocol }),
    ...(!isAnyUnit && { units }),
    ...more,
  };
  return { plcs: [entry] };
}

function nothingFound({ serial, protocol }: LinkSettings, hint: string | null): string {
  const what = `No unit answered${hint ? `: ${hint}` : ""}.`;
  if (serial) return `${what} Check the wiring, that A and B are not swapped, and --units and --protocol.`;
  if (hint) return `${what} Check --protocol, and that the device has a connection free.`;
  const framing = protocol === "tcp" ? "--protocol rtu-over-tcp for a serial server, " : "";
  return `${what} Try ${framing}a longer --timeout, an --address that it has, or --units 0,255.`;
}

function describeFound(found: readonly FoundUnit[], isAnyUnit: boolean): string {
  if (isAnyUnit) return `It answers every unit id that was asked, with ${answerOf(found[0] as FoundUnit)}.`;
  const rows = found.map((each) => [`${each.unit}`, `${each.roundTripMs} ms`, answerOf(each) + settingOf(each)]);
  const isMixed = new Set(found.map(settingOf)).size > 1;
  return (
    table([["UNIT", "TOOK", "ANSWER"], ...rows]) +
    (isMixed ? "\nA port has one rate and mode: set the units alike." : "")
  );
}

export const scan: Command = {
  summary: "Find the units behind one address, or on one serial port",
  usage: `mbproxy scan HOST[:PORT] [--units LIST] [--protocol PROTOCOL] [--address N] [--timeout MS] [--json]
                    [--ca FILE [--cert FILE --key FILE] [--server-name NAME]]
       mbproxy scan PATH [--baud N] [--mode M] [the same options]

  HOST[:PORT]          One device or gateway (502, or 802 with --ca), never a network
  PATH                 A serial port that nothing else has open, starting with / or ./
  --units LIST         The ids to try, such as 1-32 or 1,5-8,255 (1-247)
${PROTOCOL_USAGE}
  --baud N             The port's rate (${USUAL_BAUDS.join(", ")}, in turn)
  --mode M             Its data bits, parity and stop bits (${USUAL_MODES.rtu.join(", ")}, in turn)
  --address N          The holding register to ask for (0). An exception is an answer too
  --timeout MS         How long each id gets (${TIMEOUT_MS.host}; on a port ${TIMEOUT_MS.port})
  --json               Print JSON, with units and config
${TLS_USAGE}

It only reads. It takes one of the device's connections, and on a port no other master may be running.
Ctrl-C stops it, and prints what it has found. Exits 1 if that is nothing.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, ["units", "address", "json", ...TARGET_OPTIONS], 1);
    const [target] = positionals;
    if (target === undefined) throw new UsageError("scan needs HOST[:PORT], or a serial port");
    const line = lineOfTarget(target, options, isSerialPath(target) ? TIMEOUT_MS.port : TIMEOUT_MS.host);
    const lists = (options.units ?? "1-247").split(",").map((part) => part.trim());
    const units = [...new Set(parsed("--units", unitList, lists).flatMap((range) => unitsIn([range])))];
    const { serial } = line;
    const modes = serial && options.mode ? [serial.mode] : USUAL_MODES[line.protocol === "ascii" ? "ascii" : "rtu"];
    const bauds = serial && options.baud ? [serial.baud] : USUAL_BAUDS;
    const ports = serial ? modes.flatMap((mode) => bauds.map((baud) => ({ ...serial, baud, mode }))) : [];
    const address = parsed("--address", addressSchema, options.address ?? "0");

    const progress = showProgress(units);
    const search = new Scan({ line, ports, units, address }, realEnvironment(), progress);
    void stopSignal().then(() => search.stop());
    // What was found before the device was lost is still worth telling.
    const failure = await search.run().catch((error: Error) => error);
    progress.end();
    const found = [...search.found.values()].sort((a, b) => a.unit - b.unit);
    if (failure && found.length === 0) throw failure;
    if (failure || search.isStopped)
      console.error(`Stopped before every id was tried${failure ? `: ${failure.message}` : "."}`);

    const isAnyUnit = found.length === units.length && found.length >= ANY_UNIT_COUNT;
    const { ca, cert, key, "server-name": serverName } = options;
    const more = {
      ...(ca && { tls: { ca, cert, key, serverName } }),
      ...(Object.keys(search.needs).length > 0 && { connection: search.needs }),
    };
    const config = found.length > 0 ? configOf(line, found, isAnyUnit, more) : null;
    if (options.json !== undefined) {
      const complete = !failure && !search.isStopped;
      await printAll(JSON.stringify({ target: describeLine(line), complete, units: found, config }, null, 2));
    } else if (config) {
      const text = JSON.stringify(config, null, 2).replace(
        /\[[\s\d,]+\]/,
        (list) => `[${JSON.parse(list).join(", ")}]`,
      );
      await printAll(`${describeFound(found, isAnyUnit)}\n\nA config to paste:\n${text}`);
    }
    if (!config && !search.isStopped) console.error(nothingFound(line, search.hint));
    return config && !failure ? 0 : 1;
  },
};
