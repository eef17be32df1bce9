import type { Environment } from "../base/io.ts";
import type { Expiry } from "../config/certificates.ts";
import type { Loaded } from "../config/load.ts";
import { changesOf, type Outline } from "../config/outline.ts";
import type { Config } from "../config/resolve.ts";
import type { FleetStatus } from "../fleet/source.ts";
import { Service } from "./service.ts";

/** How many of a rejected config's errors reach the log and the status. `mbproxy check` lists them all. */
const MAX_ERRORS_TOLD = 20;
const MAX_CHANGES_TOLD = 20;

export interface Reload {
  readonly wallMs: number;
  /** The names of keys, and never a value. */
  readonly changed: readonly string[];
}

/** The config in force, and the record of attempts to change it. */
export class Gateway {
  readonly service: Service;
  readonly startedAt: number;
  /** Set in fleet mode. */
  fleet: { readonly status: FleetStatus } | undefined;
  lastGood: { readonly lastError: string | null } | undefined;
  /** It started with a file that was rejected, and none has been accepted since. */
  isOnSavedConfig = false;
  expiries: readonly Expiry[] = [];
  outline: Outline | undefined;
  lastReload: Reload | undefined;
  reloadCount = 0;
  reloadRejectedCount = 0;
  /** Of the latest config, if it was rejected. */
  errors: readonly string[] = [];

  constructor(
    readonly environment: Environment,
    /** Applies what lies outside the PLCs: the status port and the log level. */
    private readonly onConfig: (config: Config) => void,
  ) {
    this.service = new Service(environment);
    this.startedAt = environment.clock.now();
  }

  get lastError(): string | null {
    return this.errors.length > 0 ? this.errors.join("; ") : null;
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
      this.reloadRejectedCount++;
      this.errors = errors.slice(0, MAX_ERRORS_TOLD);
      log.emit(
        "config.reload.rejected",
        `the new config is invalid, so the ${this.isOnSavedConfig ? "saved one runs" : "old one stays"}: ${this.lastError}`,
        {
          errors: this.errors,
        },
      );
      return;
    }
    const all = this.outline && outline ? changesOf(this.outline, outline) : [];
    const changed =
      all.length > MAX_CHANGES_TOLD
        ? [...all.slice(0, MAX_CHANGES_TOLD), `and ${all.length - MAX_CHANGES_TOLD} more`]
        : all;
    this.apply(config, warnings, outline);
    this.reloadCount++;
    this.lastReload = { wallMs: clock.wallMs(), changed };
    this.errors = [];
    this.isOnSavedConfig = false;
    const what = changed.length > 0 ? `changed: ${changed.join(", ")}` : "no key changed";
    log.emit("config.reload.applied", `the new config is in force; ${what}`, { plcs: config.plcs.length, changed });
  }
}
