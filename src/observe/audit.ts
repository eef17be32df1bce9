import { Alarm, type Clock } from "../base/clock.ts";
import { describeError } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import type { AuditSettings } from "../config/resolve.ts";
import { append } from "./audit-file.ts";
import type { FinishedWrite } from "./writes.ts";

export const MAX_WAITING_LINES = 20_000;
/** Writes gather for this long, so that a stream of them costs the disk few operations. */
const GATHER_MS = 20;
/** Few enough that putting them into words holds no request up. */
const LINES_PER_APPEND = 500;
const FLUSH_PATIENCE_MS = 2000;
/** With too many lines waiting, a client that has fewer than this among them still gets its own in. */
const FAIR_LINES = 100;
const FOLD_MS = 60_000;
/** Of one client's writes that never left the proxy, so many a minute get a line each. A flood must not rotate the file. */
export const MAX_UNSENT_LINES = 1000;

/** One client's writes to one PLC with one outcome, in this minute. */
interface Fold {
  lines: number;
  /** How many get no line of their own, and the last of those. */
  folded: number;
  last: FinishedWrite;
}

const sourceOf = ({ plc, client, outcome }: FinishedWrite): string => `${client} ${outcome} ${plc}`;

export interface AuditStatus {
  linesWritten: number;
  linesLost: number;
  /** Null once the file takes lines again. */
  lastError: string | null;
}

/** One JSON line for each write. A disk that is full or slow costs lines, which are counted, and never a request. */
export class Audit {
  readonly status: AuditStatus = { linesWritten: 0, linesLost: 0, lastError: null };
  private waiting: FinishedWrite[] = [];
  /** How many lines are with the disk. */
  private appending = 0;
  private writing: Promise<void> | undefined;
  private readonly waitingFrom = new Map<string, number>();
  private readonly folds = new Map<string, Fold>();
  private readonly alarm: Alarm;
  private readonly minute: Alarm;

  constructor(
    private settings: AuditSettings,
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly appendLines = append,
  ) {
    this.alarm = new Alarm(clock, () => void this.write());
    this.minute = new Alarm(clock, () => this.endFolds());
    this.write();
  }

  /** A new file is opened even with nothing to write, so that a bad path shows at once. */
  applySettings(settings: AuditSettings): void {
    const hasMoved = settings.file !== this.settings.file;
    this.settings = settings;
    if (!hasMoved) return;
    this.status.lastError = null;
    this.write();
  }

  add(write: FinishedWrite, isHeartbeat = false): void {
    if (!isHeartbeat && write.outcome !== "denied" && write.outcome !== "not_sent") {
      this.queue(write);
      return;
    }
    const key = `${isHeartbeat} ${sourceOf(write)}`;
    const fold = this.folds.get(key) ?? { lines: 0, folded: 0, last: write };
    this.folds.set(key, fold);
    this.minute.ringIn(FOLD_MS);
    fold.last = write;
    if (!isHeartbeat && fold.lines++ < MAX_UNSENT_LINES) this.queue(write);
    else fold.folded++;
  }

  /** Resolves when all is written, or has been reported as lost. */
  async flush(): Promise<void> {
    this.endFolds();
    let cancel = (): void => {};
    const timeout = new Promise<void>((resolve) => {
      cancel = this.clock.after(FLUSH_PATIENCE_MS, resolve);
    });
    await Promise.race([this.write(), timeout]);
    cancel();
    const left = this.take(Infinity).length + this.appending;
    if (left > 0) this.lose(left, `${left} lines were still waiting for the disk at the end`);
  }

  private endFolds(): void {
    this.minute.clear();
    for (const { last, folded } of this.folds.values()) if (folded > 0) this.queue(last.standingFor(folded));
    this.folds.clear();
  }

  private queue(write: FinishedWrite): void {
    const source = sourceOf(write);
    const own = this.waitingFrom.get(source) ?? 0;
    if (this.waiting.length >= (own < FAIR_LINES ? 2 : 1) * MAX_WAITING_LINES) {
      this.lose(write.count ?? 1, "the disk is too slow");
      return;
    }
    this.waitingFrom.set(source, own + 1);
    if (this.waiting.push(write) === 1) this.alarm.ringIn(GATHER_MS);
  }

  private take(count: number): FinishedWrite[] {
    const batch = this.waiting.splice(0, count);
    for (const source of batch.map(sourceOf)) {
      const left = (this.waitingFrom.get(source) ?? 1) - 1;
      if (left === 0) this.waitingFrom.delete(source);
      else this.waitingFrom.set(source, left);
    }
    return batch;
  }

  private write(): Promise<void> {
    this.writing ??= this.writeAll();
    return this.writing;
  }

  private async writeAll(): Promise<void> {
    do {
      const batch = this.take(LINES_PER_APPEND);
      const bytes = Buffer.from(batch.map((write) => `${JSON.stringify(write)}\n`).join(""));
      this.appending = batch.length;
      const { length, error } = await this.appendLines(this.settings, bytes);
      this.appending = 0;
      const written =
        length === bytes.length ? batch.length : bytes.toString("latin1", 0, length).split("\n").length - 1;
      this.status.linesWritten += written;
      if (error) this.lose(batch.length - written, describeError(error));
      else if (written > 0 && this.waiting.length < MAX_WAITING_LINES / 2) this.recover();
    } while (this.waiting.length > 0);
    this.writing = undefined;
  }

  private lose(count: number, reason: string): void {
    const { status } = this;
    status.linesLost += count;
    status.lastError = reason;
    this.log.emit("audit.write_failed", `cannot write ${this.settings.file}: ${reason}`, {
      linesLost: status.linesLost,
    });
  }

  private recover(): void {
    const { lastError, linesLost } = this.status;
    if (lastError === null) return;
    this.status.lastError = null;
    this.log.emit("audit.recovered", `${this.settings.file} is written again; ${linesLost} lines are lost`, {
      linesLost,
    });
  }
}
