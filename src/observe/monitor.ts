import { Alarm } from "../base/clock.ts";
import type { StateFolder } from "../base/state-folder.ts";
import type { AdminSettings, Config } from "../config/resolve.ts";
import { Recorder } from "../history/recorder.ts";
import type { Line } from "../multiplexer/line.ts";
import type { Gateway, Reload } from "../service/gateway.ts";
import { Audit } from "./audit.ts";
import type { EventLog } from "./event-log.ts";
import { verdictOf } from "./health.ts";
import { LineWatch } from "./line-watch.ts";
import { PlcWatch, type Wanted, watchOf } from "./plc-watch.ts";
import { READING_MS } from "./recent.ts";
import { blockRowsFor } from "./traffic.ts";

/** How often the verdicts are looked at, for the history. */
const TICK_MS = 1000;

/** Gives every entry its observer, and keeps the history. With no status port, audit file or state folder, they have none. */
export class Monitor implements Wanted {
  keepsFigures = false;
  keepsValues = false;
  audit: Audit | undefined;
  /** In the order of the config. */
  watches: readonly PlcWatch[] = [];
  admin: AdminSettings | undefined;
  readonly recorder: Recorder;
  private ticks = 0;
  private reload: Reload | undefined;
  private readonly lines = new WeakMap<Line, LineWatch>();
  private readonly alarm: Alarm;

  constructor(
    readonly gateway: Gateway,
    readonly events: EventLog,
    folder?: StateFolder,
  ) {
    const { clock, log } = gateway.environment;
    this.recorder = new Recorder(folder, clock, log);
    this.alarm = new Alarm(clock, () => {
      if (++this.ticks % (READING_MS / TICK_MS) === 0) for (const watch of this.watches) watch.takeReading();
      this.recordVerdicts();
      this.recorder.onTick();
      this.alarm.ringIn(TICK_MS);
    });
  }

  /** `Connecting` lasts a moment at every start, and ends in another verdict. */
  recordVerdicts(): void {
    for (const running of this.gateway.service.running) {
      const verdict = verdictOf(running);
      if (verdict.state !== "Connecting") this.recorder.onVerdict(running.plc.settings.name, verdict);
    }
  }

  /** Called once the config is in force. An entry that has left it keeps its observer, for the writes still open. */
  apply({ admin, audit }: Pick<Config, "admin" | "audit">): void {
    const { environment, service } = this.gateway;
    this.keepsFigures = admin.port !== 0 || this.recorder.file !== undefined;
    this.keepsValues = admin.port !== 0 && admin.token !== undefined;
    if (audit) {
      this.audit?.applySettings(audit);
      this.audit ??= new Audit(audit, environment.clock, environment.log);
    } else {
      this.audit?.flush();
      this.audit = undefined;
    }

    const before = this.watches;
    this.watches = service.running.flatMap(({ plc }) => {
      if (!this.keepsFigures && !audit) {
        plc.observer = undefined;
        return [];
      }
      const line = this.lines.get(plc.line) ?? new LineWatch(plc.line);
      const watch = watchOf(plc) ?? new PlcWatch(plc, line, this);
      this.lines.set(plc.line, line);
      watch.applySettings();
      watch.traffic.blocks.maxRows = blockRowsFor(service.running.length);
      plc.observer = watch;
      return watch;
    });
    const staying = new Set(this.watches);
    for (const watch of before) {
      if (!staying.has(watch)) watch.endTraces("the PLC was removed, or now is another device");
      else if (admin.token !== this.admin?.token) watch.endTraces("adminToken has changed");
    }
    this.admin = admin;
    const names = new Set(this.watches.map(({ plc }) => plc.settings.name));
    this.events.keepOnly(names);
    this.recorder.setPlcs(names);
    const { lastReload } = this.gateway;
    if (lastReload && lastReload !== this.reload) this.recorder.onReload(lastReload.wallMs, lastReload.changed);
    this.reload = lastReload;
    if (this.keepsFigures) this.alarm.ringIn(TICK_MS);
    else this.alarm.clear();
  }

  /** Ports that close at a shutdown are no fault. */
  stopJudging(): void {
    this.alarm.clear();
  }

  /** Called once every request has ended. */
  async stop(): Promise<void> {
    this.stopJudging();
    await Promise.all([this.audit?.flush(), this.recorder.stop()]);
  }
}
