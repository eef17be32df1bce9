import type { Environment } from "../base/io.ts";
import type { Expiry } from "../config/certificates.ts";
import type { Loaded } from "../config/load.ts";
import type { Outline } from "../config/outline.ts";
import type { Config } from "../config/resolve.ts";
import type { FleetStatus } from "../fleet/source.ts";
import { Service } from "./service.ts";

/** How many of a rejected config's errors reach the log and the status. `mbproxy check` lists them all. */
const MAX_ERRORS_TOLD = 20;

/** The config in force, and the record of attempts to change it. */
export class Gateway {
  readonly service: Service;
  readonly startedAt: number;
  /** Set in fleet mode. */
  fleet: { readonly status: FleetStatus } | undefined;
  expiries: readonly Expiry[] = [];
  outline: Outline | undefined;
  lastReloadWallMs: number | undefined;
  reloadCount = 0;
  reloadRejectedCount = 0;
  lastError: string | null = null;

  constructor(
    readonly environment: Environment,
    /** Applies what lies outside the PLCs: the status port and the log level. */
    private readonly onConfig: (config: Config) => void,
  ) {
    this.service = new Service(environment);
    this.startedAt = environment.clock.now();
  }

  apply(config: Config, warnings: readonly string[], outline?: Outline): void {
    this.onConfig(config);
    this.expiries = config.expiries;
    this.outline = outline;
    for (const warning of warnings) this.environment.log.emit("config.warning", warning);
    this.service.apply(config.plcs);
  }

  /** All of it or none of it. */
  reload({ config, errors, warnings, outline }: Loaded): void {
    const { clock, log } = this.environment;
    if (!config) {
      const told = errors.slice(0, MAX_ERRORS_TOLD);
      this.reloadRejectedCount++;
      this.lastError = told.join("; ");
      log.emit("config.reload.rejected", `the new config is invalid, so the old one stays: ${this.lastError}`, {
        errors: told,
      });
      return;
    }
    this.apply(config, warnings, outline);
    this.reloadCount++;
    this.lastReloadWallMs = clock.wallMs();
    this.lastError = null;
    log.emit("config.reload.applied", "the new config is in force", { plcs: config.plcs.length });
  }
}
