import { isatty } from "node:tty";
import type { Clock } from "../base/clock.ts";
import { EVENTS, type EventName, type Log, type LogFields, type LogLevel } from "../base/events.ts";
import { asJson, forJournal, forTerminal, LEVEL_NUMBERS, type LogRecord } from "./format.ts";
import { HeldStates, RateLimit } from "./rate-limit.ts";
import { Sink } from "./sink.ts";
import { isJournal } from "./systemd.ts";

const STDOUT = 1;
const FLUSH_PATIENCE_MS = 300;

/** The process's log: JSON lines on standard output, or plain words when that is a terminal. */
export class Logger implements Log {
  debugging = false;
  private leastLevel = LEVEL_NUMBERS.info;
  private readonly format: (record: LogRecord) => string;
  private readonly limit = new RateLimit();
  private readonly held: HeldStates;

  constructor(
    private readonly clock: Clock,
    private readonly sink: Pick<Sink, "write" | "flush"> = new Sink(STDOUT, (dropped) =>
      this.emit("process.log_dropped", `standard output took no more; ${dropped} lines were dropped`, { dropped }),
    ),
  ) {
    this.held = new HeldStates(clock, (line) => sink.write(line));
    const hasColour = !process.env.NO_COLOR;
    if (isatty(STDOUT)) this.format = (record) => forTerminal(record, hasColour);
    else this.format = isJournal(STDOUT) ? forJournal : asJson;
  }

  setLevel(level: LogLevel): void {
    this.leastLevel = LEVEL_NUMBERS[level];
    this.debugging = this.leastLevel <= LEVEL_NUMBERS.debug;
  }

  emit(event: EventName, message: string, fields?: LogFields): void {
    const { level, repeats, isState } = EVENTS[event];
    const subject = isState ? `${fields?.plc} ${fields?.unit}` : undefined;
    if (subject) this.held.drop(subject);
    if (LEVEL_NUMBERS[level] < this.leastLevel) return;
    const suppressed = repeats ? this.limit.admit(`${event} ${fields?.plc}`, message, this.clock.now()) : 0;
    if (suppressed === undefined && !subject) return;
    const all = { ...fields, suppressed: suppressed || undefined };
    const line = this.format({ level, wallMs: this.clock.wallMs(), event: `mbproxy.${event}`, message, fields: all });
    if (suppressed === undefined && subject) this.held.hold(subject, line);
    else this.sink.write(line);
  }

  /** Writes the states that the rate limit has held back. */
  writeHeld(): void {
    this.held.release(Infinity);
  }

  flush(): Promise<void> {
    return this.sink.flush(FLUSH_PATIENCE_MS);
  }
}
