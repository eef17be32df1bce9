// The forms of a log line, each made from pino's JSON. Each ends with its line feed.
import { printable } from "../base/errors.ts";

/** By pino's number for a level. The priorities are those of syslog(3). */
const LEVELS = {
  20: { word: "DEBUG", colour: 90, priority: 7 },
  30: { word: "INFO", colour: 32, priority: 6 },
  40: { word: "WARN", colour: 33, priority: 4 },
  50: { word: "ERROR", colour: 31, priority: 3 },
};

interface LogRecord {
  readonly level: keyof typeof LEVELS;
  readonly time: string;
  readonly event: string;
  readonly msg: string;
  readonly plc?: string;
  readonly suppressed?: number;
}

/** The journal takes the prefix off, and keeps it as the line's priority. */
export function forJournal(json: string): string {
  return `<${LEVELS[(JSON.parse(json) as LogRecord).level].priority}>${json}`;
}

export function forTerminal(json: string, hasColour: boolean): string {
  const { level, time, event, msg, plc, suppressed }: LogRecord = JSON.parse(json);
  const paint = (code: number, text: string): string => (hasColour ? `\x1b[${code}m${text}\x1b[0m` : text);
  return `${[
    paint(90, new Date(time).toTimeString().slice(0, 8)),
    paint(LEVELS[level].colour, LEVELS[level].word.padEnd(5)),
    plc !== undefined && paint(1, `${plc}:`),
    printable(msg),
    suppressed !== undefined && `(and ${suppressed} like it)`,
    paint(90, event),
  ]
    .filter(Boolean)
    .join(" ")}\n`;
}
