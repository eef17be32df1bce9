import { adminRoutes } from "../../src/admin/routes.ts";
import { EventLog } from "../../src/observe/event-log.ts";
import { Monitor } from "../../src/observe/monitor.ts";
import { Rig } from "./rig.ts";

/** The rig with its observers, and the routes of the status port. */
export class WatchedRig extends Rig {
  constructor(config = {}, prepare = undefined, stateDir = undefined) {
    super(config, prepare);
    const { environment } = this.gateway;
    // A PLC holds on to the log that it was given, so this one is changed in place.
    const events = new EventLog({ ...environment.log }, this.clock);
    environment.log.emit = (...line) => events.emit(...line);
    this.monitor = new Monitor(this.gateway, events, stateDir && { path: stateDir });
    this.app = adminRoutes(this.monitor);
    this.watch(config);
  }

  watch(config) {
    this.token = config.adminToken;
    this.monitor.apply(this.load(config).config);
  }

  reload(config) {
    super.reload(config);
    this.watch(config);
  }

  get(path) {
    return this.app.request(path, { headers: { Authorization: `Bearer ${this.token}` } });
  }

  async text(path) {
    return (await this.get(path)).text();
  }

  async json(path) {
    return (await this.get(path)).json();
  }

  /** The first device answers one request at a time, each after `ms`, and with `pduFor(request)` if that gives one. */
  answerAfter(ms, pduFor = () => undefined) {
    this.plc.onRequest = (request) => this.clock.after(ms, () => this.plc.reply(request, pduFor(request)));
  }
}
