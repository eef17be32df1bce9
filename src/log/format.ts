// The three forms of a log line. Each ends with its line feed.
import { printable } from "../base/errors.ts";
import type { LogFields, LogLevel } from "../base/events.ts";

/** The numbers are pino's, so that tools for its JSON lines read these too. */
export const LEVEL_NUMBERS: Record<LogLevel, number> = {
  trace: 10,
  debug: 20,
  info: 30,
  warn: 40,
  error: 50,
  fatal: 60,
  silent: Infinity,
};

const COLOURS = { debug: 90, info: 32, warn: 33, error: 31 };
/** As in syslog(3). */
const PRIORITIES = { debug: 7, info: 6, warn: 4, error: 3 };

export interface LogRecord {
  readonly level: keyof typeof PRIORITIES;
  readonly wallMs: number;
  readonly event: string;
  readonly message: string;
  readonly fields: LogFields;
}

export function asJson({ level, wallMs, event, message, fields }: LogRecord): string {
  const time = new Date(wallMs).toISOString();
  return `${JSON.stringify({ level: LEVEL_NUMBERS[level], time, event, ...fields, msg: message })}\n`;
}

/** The journal takes the prefix off, and keeps it as the line's priority. */
export function forJournal(record: LogRecord): string {
  return `<${PRIORITIES[record.level]}>${asJson(record)}`;
}

export function forTerminal({ level, wallMs, event, message, fields }: LogRecord, hasColour: boolean): string {
  const paint = (code: number, text: string): string => (hasColour ? `\x1b[${code}m${text}\x1b[0m` : text);
  return `${[
    paint(90, new Date(wallMs).toTimeString().slice(0, 8)),
    paint(COLOURS[level], level.toUpperCase().padEnd(5)),
    fields.plc !== undefined && paint(1, `${fields.plc}:`),
    printable(message),
    fields.suppressed !== undefined && `(and ${fields.suppressed} like it)`,
    paint(90, event),
  ]
    .filter(Boolean)
    .join(" ")}\n`;
}
