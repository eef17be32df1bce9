import { isatty } from "node:tty";
import pino from "pino";
import type { Clock } from "../base/clock.ts";
import { EVENTS, type EventName, type Log, type LogFields, type LogLevel } from "../base/events.ts";
import { forJournal, forTerminal } from "./format.ts";
import { HeldStates, RateLimit } from "./rate-limit.ts";
import { Sink } from "./sink.ts";
import { isJournal } from "./systemd.ts";

const STDOUT = 1;
const FLUSH_PATIENCE_MS = 300;

function formatOfOutput(): (json: string) => string {
  if (isatty(STDOUT)) return (json) => forTerminal(json, !process.env.NO_COLOR);
  return isJournal(STDOUT) ? forJournal : (json) => json;
}

/** The process's log: JSON lines on standard output, or plain words when that is a terminal. */
export class Logger implements Log {
  debugging = false;
  private readonly pino: pino.Logger;
  private readonly limit = new RateLimit();
  private readonly held: HeldStates;

  constructor(
    private readonly clock: Clock,
    private readonly sink: Pick<Sink, "write" | "flush"> = new Sink(STDOUT, (dropped) =>
      this.emit("process.log_dropped", `standard output took no more; ${dropped} lines were dropped`, { dropped }),
    ),
  ) {
    this.held = new HeldStates(clock);
    const format = formatOfOutput();
    // pino's own destination would block on a full pipe, or hold lines without bound.
    this.pino = pino({ base: null, timestamp: false }, { write: (json) => sink.write(format(json)) });
  }

  setLevel(level: LogLevel): void {
    this.pino.level = level;
    this.debugging = this.pino.isLevelEnabled("debug");
  }

  emit(event: EventName, message: string, fields?: LogFields): void {
    const { level, repeats, isState } = EVENTS[event];
    const subject = isState ? `${fields?.plc} ${fields?.unit}` : undefined;
    if (subject) this.held.drop(subject);
    if (!this.pino.isLevelEnabled(level)) return;
    const suppressed = repeats ? this.limit.admit(`${event} ${fields?.plc}`, message, this.clock.now()) : 0;
    if (suppressed === undefined && !subject) return;
    const time = new Date(this.clock.wallMs()).toISOString();
    const write = (): void =>
      this.pino[level]({ time, event: `mbproxy.${event}`, ...fields, suppressed: suppressed || undefined }, message);
    if (suppressed === undefined && subject) this.held.hold(subject, write);
    else write();
  }

  /** Writes the states that the rate limit has held back. */
  writeHeld(): void {
    this.held.release(Infinity);
  }

  flush(): Promise<void> {
    return this.sink.flush(FLUSH_PATIENCE_MS);
  }
}
