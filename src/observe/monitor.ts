import { Alarm } from "../base/clock.ts";
import type { Config } from "../config/resolve.ts";
import type { Line } from "../multiplexer/line.ts";
import type { Gateway } from "../service/gateway.ts";
import { Audit } from "./audit.ts";
import type { EventLog } from "./event-log.ts";
import { LineWatch } from "./line-watch.ts";
import { PlcWatch, type Wanted, watchOf } from "./plc-watch.ts";
import { READING_MS } from "./recent.ts";

/** Gives every entry its observer. With no status port and no audit file, they have none. */
export class Monitor implements Wanted {
  keepsFigures = false;
  keepsValues = false;
  audit: Audit | undefined;
  /** In the order of the config. */
  watches: readonly PlcWatch[] = [];
  private token: string | undefined;
  private readonly lines = new WeakMap<Line, LineWatch>();
  private readonly alarm: Alarm;

  constructor(
    readonly gateway: Gateway,
    readonly events: EventLog,
  ) {
    this.alarm = new Alarm(gateway.environment.clock, () => {
      for (const watch of this.watches) watch.takeReading();
      this.alarm.ringIn(READING_MS);
    });
  }

  /** Called once the config is in force. An entry that has left it keeps its observer, for the writes still open. */
  apply({ admin, audit }: Pick<Config, "admin" | "audit">): void {
    const { environment, service } = this.gateway;
    this.keepsFigures = admin.port !== 0;
    this.keepsValues = this.keepsFigures && admin.token !== undefined;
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
      plc.observer = watch;
      return watch;
    });
    const staying = new Set(this.watches);
    for (const watch of before) {
      if (!staying.has(watch)) watch.endTraces("the PLC was removed, or now is another device");
      else if (admin.token !== this.token) watch.endTraces("adminToken has changed");
      if (!this.keepsValues) watch.writes.length = 0;
    }
    this.token = admin.token;
    this.events.keepOnly(new Set(this.watches.map(({ plc }) => plc.settings.name)));
    if (this.keepsFigures) this.alarm.ringIn(READING_MS);
    else this.alarm.clear();
  }

  /** Called once every request has ended. */
  async stop(): Promise<void> {
    this.alarm.clear();
    await this.audit?.flush();
  }
}
