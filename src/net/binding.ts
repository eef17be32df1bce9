import { Alarm } from "../base/clock.ts";
import { describeError, errorCode } from "../base/errors.ts";
import type { CancelAttempt, Environment, Network } from "../base/io.ts";
import { addressesWithoutLookup, bindEach, type ListenAddress } from "./listen-addresses.ts";
import { NO_DNS_ANSWER } from "./names.ts";

export const REBIND_MS = 1000;
/** A lookup that takes this long is reported as a failure. Its answer is still used when it comes. */
export const REPORT_LOOKUP_AFTER_MS = 1000;

const NEEDS_RIGHT =
  "; a port under 1024 needs root or CAP_NET_BIND_SERVICE (setcap cap_net_bind_service=+ep on the binary), or use a higher one";

export interface BindingOwner {
  /** Opens the port on one of the host's addresses, or throws. Returns the function that closes it. */
  bind(address: ListenAddress): () => void;
  onBound(): void;
  onBindFailure(reason: string): void;
}

/** Keeps trying to open a port that is taken, or whose host does not resolve, while everything else runs. */
export class Binding {
  state: "bound" | "recovering" | "standby" | "stopped" = "stopped";
  recoveryAttempts = 0;
  private lastFailure: string | null = null;
  private unbind: (() => void) | undefined;
  private cancelLookup: CancelAttempt | undefined;
  private readonly network: Network;
  private readonly retry: Alarm;
  private readonly slowLookup: Alarm;

  constructor(
    { clock, network }: Pick<Environment, "clock" | "network">,
    private readonly host: string | undefined,
    private readonly owner: BindingOwner,
  ) {
    this.network = network;
    this.retry = new Alarm(clock, () => {
      this.recoveryAttempts++;
      this.open();
    });
    this.slowLookup = new Alarm(clock, () => this.report(NO_DNS_ANSWER));
  }

  get lastBindError(): string | null {
    return this.lastFailure ?? (this.cancelLookup ? NO_DNS_ANSWER : null);
  }

  /** Binds before it returns, unless the host is a name other than `localhost`. */
  open(): void {
    if (this.state === "bound" || this.cancelLookup) return;
    this.state = "recovering";
    this.retry.clear();
    const addresses = addressesWithoutLookup(this.host);
    if (addresses) this.bind(addresses);
    else if (this.host !== undefined) this.lookUp(this.host);
  }

  close(state: "standby" | "stopped" = "stopped"): void {
    this.state = state;
    this.retry.clear();
    this.endLookup();
    this.unbind?.();
    this.unbind = undefined;
  }

  private lookUp(name: string): void {
    if (this.lastFailure === null) this.slowLookup.ringIn(REPORT_LOOKUP_AFTER_MS);
    this.cancelLookup = this.network.resolve(name, ({ addresses, problem }) => {
      this.endLookup();
      if (addresses.length > 0) this.bind(addresses);
      else this.fail(problem ?? NO_DNS_ANSWER);
    });
  }

  private endLookup(): void {
    this.slowLookup.clear();
    this.cancelLookup?.();
    this.cancelLookup = undefined;
  }

  private bind(addresses: readonly ListenAddress[]): void {
    try {
      this.unbind = bindEach(addresses, (address) => this.owner.bind(address));
    } catch (error) {
      this.fail(describeError(error) + (errorCode(error) === "EACCES" ? NEEDS_RIGHT : ""));
      return;
    }
    this.state = "bound";
    this.owner.onBound();
  }

  private fail(reason: string): void {
    this.report(reason);
    this.retry.ringIn(REBIND_MS);
  }

  private report(reason: string): void {
    if (reason !== this.lastFailure) this.owner.onBindFailure(reason);
    this.lastFailure = reason;
  }
}
