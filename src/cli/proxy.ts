import { AdminServer } from "../admin/server.ts";
import { systemClock } from "../base/clock.ts";
import type { StateFolder } from "../base/state-folder.ts";
import { VERSION } from "../base/version.ts";
import type { ConfigSource } from "../config/source.ts";
import { FleetSource } from "../fleet/source.ts";
import { Logger } from "../log/logger.ts";
import { Notifier } from "../log/systemd.ts";
import { bunNetwork } from "../net/bun-network.ts";
import { descriptorsForModbus, watchDescriptors } from "../net/descriptors.ts";
import { EventLog } from "../observe/event-log.ts";
import { Monitor } from "../observe/monitor.ts";
import { Gateway } from "../service/gateway.ts";
import { requireValid } from "./command.ts";

/**
 * How often `Bun.shrink()` drops all compiled code. Otherwise memory grows for hours, because the JIT leaves more and
 * more pages partly used. Each call holds up requests briefly: see docs/performance.md.
 */
const SHRINK_INTERVAL_MS = 300_000;

export interface RunningProxy {
  readonly gateway: Gateway;
  stop(reason: string): Promise<void>;
}

/** Puts the whole proxy together on real sockets and the real clock, and starts it. */
export function startProxy(source: ConfigSource, log = new Logger(systemClock), folder?: StateFolder): RunningProxy {
  const config = requireValid(source.name, source.initial);
  const events = new EventLog(log, systemClock);
  const environment = {
    clock: systemClock,
    network: bunNetwork(log),
    log: events,
    random: Math.random,
    descriptors: descriptorsForModbus(),
  };
  const gateway = new Gateway(environment, ({ logLevel, admin: settings }) => {
    log.setLevel(logLevel);
    admin.configure(settings);
  });
  if (source instanceof FleetSource) gateway.fleet = source;
  gateway.lastGood = source.lastGood;
  gateway.isOnSavedConfig = source.rejected !== undefined;
  const monitor = new Monitor(gateway, events, folder);
  const admin: AdminServer = new AdminServer(monitor);
  const systemd = Notifier.open();
  const showStatus = (): void =>
    systemd?.status(
      gateway.lastError ? `The new config is invalid, so the old one stays: ${gateway.lastError}` : "Serving",
    );

  gateway.apply(config, source.initial.warnings, source.initial.outline);
  if (source.rejected) gateway.reload(source.rejected);
  monitor.apply(config);
  admin.open();
  source.watch((loaded) => {
    gateway.reload(loaded);
    if (loaded.config) monitor.apply(loaded.config);
    admin.open();
    showStatus();
    // Reading a config leaves megabytes of garbage. Left in place, it pushes the objects that outlive it into fresh
    // heap blocks, which they then pin, so that resident memory creeps up from one reload to the next.
    Bun.gc(true);
  });
  watchDescriptors(log);
  setInterval(() => Bun.shrink(), SHRINK_INTERVAL_MS).unref();
  log.emit("startup.ready", `mbproxy ${VERSION} is ready`, { version: VERSION, plcs: config.plcs.length });
  showStatus();
  systemd?.ready();

  return {
    gateway,
    async stop(reason) {
      log.writeHeld();
      log.emit("shutdown.begin", `stopping on ${reason}`);
      systemd?.stopping();
      source.close();
      admin.close();
      monitor.stopJudging();
      await new Promise<void>((done) => gateway.service.stop(done));
      await monitor.stop();
      log.emit("shutdown.complete", "stopped");
      await log.flush();
    },
  };
}
