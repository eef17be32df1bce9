import type { Clock } from "../base/clock.ts";
import type { Log } from "../base/events.ts";
import type { StateFolder } from "../base/state-folder.ts";
import { type Entry, History, MAX_REASON_CHARS } from "./history.ts";
import { HistoryFile } from "./history-file.ts";

/** How often the file is told that the proxy still runs. After a crash or a power cut, downtime starts so much too early at most. */
export const ALIVE_MS = 60_000;
const FLUSH_PATIENCE_MS = 1000;

export interface Verdict {
  readonly level: "fault" | "warning" | "ok";
  /** A word or two. */
  readonly state: string;
  /** In plain words. Working it out may take a while. */
  why(): string;
}

/** Turns verdicts into periods. With no state folder they are kept in memory. */
export class Recorder {
  readonly history = new History();
  readonly file: HistoryFile | undefined;
  private plcs: ReadonlySet<string> = new Set();
  private aliveAt = -Infinity;

  constructor(
    folder: StateFolder | undefined,
    private readonly clock: Clock,
    log: Log,
  ) {
    this.file = folder && new HistoryFile(folder, this.history, clock, log);
    const { last } = this.history;
    if (this.history.since === undefined) this.add({ since: clock.wallMs() });
    if (!last) return;
    for (const plc of this.history.plcs) this.end(plc, last.alive);
    const [state, reason] = last.stopped
      ? ["Stopped", "The proxy was stopped"]
      : ["Crashed", "The proxy was killed, or lost power"];
    this.add({
      period: { plc: null, level: "fault", state, reason, from: last.alive, to: Math.max(last.alive, clock.wallMs()) },
    });
  }

  /** Those that are in the config now. */
  setPlcs(plcs: ReadonlySet<string>): void {
    for (const plc of this.plcs) if (!plcs.has(plc)) this.end(plc, this.clock.wallMs());
    this.plcs = plcs;
    this.aliveAt = -Infinity;
    this.onTick();
  }

  onVerdict(plc: string, { level, state, why }: Verdict): void {
    const open = this.history.openPeriodOf(plc);
    if (state === "OK") {
      if (open) this.end(plc, this.clock.wallMs());
    } else if (open?.state !== state || open.level !== level) {
      const reason = why().slice(0, MAX_REASON_CHARS).toWellFormed();
      this.add({ period: { plc, level, state, reason, from: this.clock.wallMs(), to: null } });
    }
  }

  onReload(at: number, changed: readonly string[]): void {
    this.add({ reload: { at, changed } });
  }

  onTick(): void {
    const { clock } = this;
    if (clock.now() - this.aliveAt < ALIVE_MS) return;
    this.aliveAt = clock.now();
    this.history.prune(clock.wallMs(), this.plcs);
    this.add({ alive: clock.wallMs() });
  }

  async stop(): Promise<void> {
    this.add({ alive: this.clock.wallMs(), stopped: true });
    await this.file?.flush(FLUSH_PATIENCE_MS);
  }

  private end(plc: string, wallMs: number): void {
    if (this.history.openPeriodOf(plc)) this.add({ end: wallMs, plc });
  }

  private add(entry: Entry): void {
    this.history.add(entry);
    this.file?.append(entry);
  }
}
