import type { Routes } from "./routes.ts";
import type { Session } from "./session.ts";

export const EVICTABLE_IDLE_MS = 60_000;

/** The clients connected to one listening address, and who gets in. */
export class Sessions {
  /** Oldest first. */
  readonly all = new Set<Session>();

  constructor(private readonly clientSockets: Set<unknown>) {}

  /** Adds a client, or closes it and returns false. */
  admit(session: Session, routes: Routes, now: number): boolean {
    const { log } = routes.first;
    const refusal = session.ways.refusal ?? this.makeRoom(routes, now);
    if (refusal) {
      routes.refuse(session, refusal);
      session.socket.end();
      return false;
    }
    this.all.add(session);
    this.clientSockets.add(session);
    applyKeepalive(session, routes);
    log.emit("client.connected", `${session.remote} connected`, { remote: session.remote });
    const weakness = session.certificate?.weakness;
    if (weakness)
      log.emit("client.weak_certificate", `${session.address} got in, but ${weakness}; replace it`, {
        remote: session.remote,
      });
    return true;
  }

  remove(session: Session, routes: Routes): void {
    if (!this.all.delete(session)) return;
    this.clientSockets.delete(session);
    routes.first.log.emit("client.disconnected", `${session.remote} left`, { remote: session.remote });
  }

  /** Brings the clients that are already connected under new settings. */
  applySettings(routes: Routes): void {
    for (const session of this.all) {
      session.setRoutes(routes);
      applyKeepalive(session, routes);
    }
    for (const session of this.all) {
      const hasOldProtocol = session.requests.protocol !== routes.first.settings.listenProtocol;
      const refusal = hasOldProtocol ? "its port now has another listenProtocol" : session.ways.refusal;
      if (refusal === undefined) continue;
      routes.countRefusal("connectionsRefused", session.address, refusal);
      session.drop(refusal);
    }
  }

  /** Returns the reason if there is none to be made. */
  private makeRoom({ first }: Routes, now: number): string | undefined {
    const { maxClientsPerPlc } = first.settings.connection;
    if (this.all.size < maxClientsPerPlc) return undefined;
    let idlest: Session | undefined;
    for (const session of this.all) {
      if (session.ways.hasClosed) {
        session.drop("it had sent FIN, and a new client needs its place");
        return undefined;
      }
      if (session.open.length === 0 && session.lastActiveAt < (idlest?.lastActiveAt ?? Infinity)) idlest = session;
    }
    if (!idlest || now - idlest.lastActiveAt <= EVICTABLE_IDLE_MS)
      return `maxClientsPerPlc (${maxClientsPerPlc}) is reached`;
    idlest.drop("it was the longest idle, and a new client needs its place");
    return undefined;
  }
}

function applyKeepalive({ socket }: Session, { first }: Routes): void {
  const { enabled, tcpIdleTimeMs } = first.settings.connection.keepalive;
  socket.setKeepAlive(enabled, tcpIdleTimeMs);
}
