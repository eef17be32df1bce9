import { joinHostPort, unmapIpv4 } from "../base/address.ts";
import { Timeout } from "../base/clock.ts";
import type { Environment, Socket, SocketHandler } from "../base/io.ts";
import { type ClientCertificate, HANDSHAKE_RECORD } from "../base/tls.ts";
import { NOT_IN_ALLOW_CLIENTS } from "../plc/access.ts";
import type { Routes } from "./routes.ts";

/** Long enough for a small controller to sign with RSA. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
/** For one port. They do not count against `maxClientsPerPlc`, so they never cost a connected client its place. */
export const MAX_HANDSHAKES = 256;

interface Handshake {
  readonly address: string;
  readonly remote: string;
  readonly deadline: number;
  hasSpoken: boolean;
  close: () => void;
}

export interface HandshakeOwner {
  readonly routes: Routes;
  admit(socket: Socket, certificate: ClientCertificate | undefined): SocketHandler | undefined;
}

/** The connections to a TLS port that have not yet shown a certificate. One that is silent costs only its socket. */
export class Handshakes {
  /** Oldest first. */
  private readonly pending = new Set<Handshake>();
  private readonly timeout: Timeout;

  constructor(
    private readonly environment: Environment,
    private readonly owner: HandshakeOwner,
    private readonly clientSockets: Set<unknown>,
  ) {
    this.timeout = new Timeout(environment.clock, (asOf) => this.refuseOverdue(asOf));
  }

  accept(socket: Socket): SocketHandler | undefined {
    const address = unmapIpv4(socket.remoteAddress ?? "unknown");
    const handshake: Handshake = {
      address,
      remote: joinHostPort(address, socket.remotePort ?? 0),
      deadline: this.environment.clock.now() + HANDSHAKE_TIMEOUT_MS,
      hasSpoken: false,
      close: () => socket.terminate(),
    };
    const { routes } = this.owner;
    if (!routes.plcs.some(({ rules }) => rules.allowsClient(address))) {
      routes.refuse(handshake, NOT_IN_ALLOW_CLIENTS);
      socket.terminate();
      return undefined;
    }
    if (this.pending.size >= MAX_HANDSHAKES) this.refuse(this.leastDeserving(), "too many handshakes are under way");
    this.pending.add(handshake);
    this.clientSockets.add(handshake);
    this.timeout.ringBy(handshake.deadline);
    // One that leaves without a word is a port check, and no refusal.
    const leave = (): void => this.close(handshake);
    return { onData: (chunk) => this.begin(handshake, socket, chunk), onDrain() {}, onEnd: leave, onClose: leave };
  }

  closeAll(): void {
    for (const handshake of this.pending) this.close(handshake);
  }

  private begin(handshake: Handshake, socket: Socket, hello: Uint8Array): void {
    const { listenTls } = this.owner.routes.first.settings;
    if (!listenTls) return;
    handshake.hasSpoken = true;
    if (hello[0] !== HANDSHAKE_RECORD) {
      this.refuse(handshake, "it does not speak TLS, which this port needs");
      return;
    }
    handshake.close = this.environment.network.acceptTls(socket, listenTls, hello, {
      onOpen: (secured, certificate) => {
        this.forget(handshake);
        return this.owner.admit(secured, certificate);
      },
      onFail: (reason) => this.refuse(handshake, reason),
    });
  }

  /** Of the address that has the most, the oldest that is silent, or else the oldest. */
  private leastDeserving(): Handshake {
    const byAddress = [...Map.groupBy(this.pending, ({ address }) => address).values()];
    const most = byAddress.reduce((a, b) => (b.length > a.length ? b : a));
    return most.find(({ hasSpoken }) => !hasSpoken) ?? (most[0] as Handshake);
  }

  private refuseOverdue(asOf: number): void {
    for (const handshake of this.pending) {
      if (handshake.deadline > asOf) this.timeout.ringBy(handshake.deadline);
      else this.refuse(handshake, `it did not finish within ${HANDSHAKE_TIMEOUT_MS / 1000} s`);
    }
  }

  private refuse(handshake: Handshake, reason: string): void {
    const { address, remote } = handshake;
    const { routes } = this.owner;
    routes.countRefusal("handshakesRefused", address, reason);
    routes.first.log.emit("client.handshake_refused", `refused the TLS handshake of ${address}: ${reason}`, { remote });
    this.close(handshake);
  }

  private close(handshake: Handshake): void {
    if (this.forget(handshake)) handshake.close();
  }

  private forget(handshake: Handshake): boolean {
    const wasPending = this.pending.delete(handshake);
    this.clientSockets.delete(handshake);
    if (this.pending.size === 0) this.timeout.clear();
    return wasPending;
  }
}
