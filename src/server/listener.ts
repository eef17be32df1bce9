import { unmapIpv4 } from "../base/address.ts";
import { Alarm } from "../base/clock.ts";
import type { Environment, Socket, SocketHandler } from "../base/io.ts";
import type { ClientCertificate } from "../base/tls.ts";
import { Binding, type BindingOwner } from "../net/binding.ts";
import { type HandshakeOwner, Handshakes } from "./handshakes.ts";
import type { Port, PortOwner } from "./port.ts";
import { listenAddress, type Routes } from "./routes.ts";
import { Session, type SessionOwner } from "./session.ts";
import { Sessions } from "./sessions.ts";

/** The wall clock may be set, so it is not trusted to run for longer than this. */
const EXPIRY_CHECK_MS = 60_000;

/** One listening address. */
export class Listener implements Port, BindingOwner, HandshakeOwner, SessionOwner {
  readonly binding: Binding;
  readonly sessions: Sessions;
  private readonly environment: Environment;
  /** Made for the first client of a TLS port. */
  private handshakes: Handshakes | undefined;
  private readonly expiry: Alarm;
  private closing: { deadline: Alarm; done: () => void } | undefined;

  constructor(
    public routes: Routes,
    private readonly owner: PortOwner,
  ) {
    const { environment, pending } = owner;
    this.environment = environment;
    this.sessions = new Sessions(owner.clientSockets);
    this.binding = new Binding(environment, routes.first.settings.listenHost, this);
    this.expiry = new Alarm(environment.clock, () => pending.runAfter(() => this.applySettings(this.routes)));
    this.port = routes.first.settings.listenPort;
    this.address = listenAddress(routes.first.settings);
  }

  readonly address: string;
  private readonly port: number;

  get clients(): Iterable<Session> {
    return this.sessions.all;
  }

  applySettings(routes: Routes): void {
    this.routes = routes;
    if (!routes.first.settings.listenTls) this.handshakes?.closeAll();
    this.sessions.applySettings(routes);
    for (const session of this.sessions.all) this.watchExpiry(session);
  }

  /** Its address has gone, and its clients are some other gateway's now. */
  standBy(): void {
    if (this.binding.state === "standby") return;
    this.binding.close("standby");
    this.handshakes?.closeAll();
    for (const session of this.sessions.all) session.drop();
    for (const { log } of this.routes.plcs)
      log.emit("listener.standby", `standing by until this machine has the address of ${this.address}`, {
        listenPort: this.port,
      });
  }

  close(done: () => void, mostMs = Infinity): void {
    const moveAll = (state: "draining" | "overdue"): void => {
      for (const session of this.sessions.all) session.moveOn(state);
    };
    const deadline = new Alarm(this.environment.clock, () => moveAll("overdue"));
    deadline.ringIn(Math.min(mostMs, this.routes.first.settings.connection.gracefulShutdownTimeoutMs));
    this.binding.close();
    this.handshakes?.closeAll();
    this.closing = { deadline, done };
    moveAll("draining");
    this.finishClosing();
  }

  bind(address: string | undefined): () => void {
    return this.environment.network.listen(address, this.port, (socket) => this.accept(socket));
  }

  onBound(): void {
    for (const { log } of this.routes.plcs)
      log.emit("listener.bound", `listening on ${this.address}`, { listenPort: this.port });
    this.owner.onPortChange(this);
  }

  onBindFailure(reason: string): void {
    const message = `cannot listen on ${this.address}: ${reason}; will keep trying`;
    for (const { log } of this.routes.plcs) log.emit("listener.bind_failed", message, { listenPort: this.port });
  }

  admit(socket: Socket, certificate: ClientCertificate | undefined): Session | undefined {
    const { clock } = this.environment;
    const session = new Session(socket, certificate, this, clock, this.owner.pending);
    if (!this.sessions.admit(session, this.routes, clock.now())) return undefined;
    this.watchExpiry(session);
    return session;
  }

  onClosed(session: Session): void {
    this.sessions.remove(session, this.routes);
    if (this.sessions.all.size === 0) this.expiry.clear();
    this.finishClosing();
  }

  private accept(socket: Socket): SocketHandler | undefined {
    const { clientSockets, maxClientSockets } = this.owner;
    const isFull = clientSockets.size >= maxClientSockets;
    if (isFull) {
      const why = `the open-file limit leaves room for ${maxClientSockets} clients (EMFILE); raise it`;
      this.environment.log.emit("process.descriptors_exhausted", why);
      this.routes.countRefusal("connectionsRefused", unmapIpv4(socket.remoteAddress ?? "unknown"), why);
    }
    if (isFull || this.binding.state !== "bound") {
      socket.terminate();
      return undefined;
    }
    if (!this.routes.first.settings.listenTls) return this.admit(socket, undefined);
    this.handshakes ??= new Handshakes(this.environment, this, clientSockets);
    return this.handshakes.accept(socket);
  }

  /** A client is closed when its certificate runs out, as it would be by a reload. */
  private watchExpiry({ certificate, ways }: Session): void {
    if (certificate)
      this.expiry.ringIn(Math.min(EXPIRY_CHECK_MS, ways.untilWallMs + 1 - this.environment.clock.wallMs()));
  }

  private finishClosing(): void {
    const { closing } = this;
    if (!closing || this.sessions.all.size > 0) return;
    this.closing = undefined;
    closing.deadline.clear();
    closing.done();
  }
}
