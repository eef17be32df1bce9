import { type AddressTest, addressTest } from "./access.ts";
import type { Client } from "./client.ts";
import type { Context } from "./context.ts";

export const EVICTABLE_IDLE_MS = 60_000;
const NOT_ALLOWED = "it is not in allowClients";

/** The clients connected to one PLC, and who gets in. */
export class Roster {
  readonly clients = new Set<Client>();
  private mayConnect: AddressTest = () => false;
  private mayWrite: AddressTest = () => false;

  constructor(private readonly context: Context) {
    this.review();
  }

  /** Adds a client, or closes it and returns false. */
  admit(client: Client): boolean {
    const { counters, log } = this.context;
    const refusal = this.mayConnect(client.address) ? this.makeRoom() : NOT_ALLOWED;
    if (refusal) {
      counters.connectionsRefused++;
      log.emit("client.refused", `refused ${client.address}: ${refusal}`, { remote: client.remote });
      client.onClose();
      client.socket.end();
      return false;
    }
    this.clients.add(client);
    this.apply(client);
    log.emit("client.connected", `${client.remote} connected`, { remote: client.remote });
    return true;
  }

  remove(client: Client): void {
    if (!this.clients.delete(client)) return;
    this.context.log.emit("client.disconnected", `${client.remote} left`, { remote: client.remote });
  }

  /** Brings the clients that are already connected under new settings. */
  review(): void {
    const { settings, counters } = this.context;
    this.mayConnect = addressTest(settings.allowClients);
    this.mayWrite = addressTest(settings.allowWriters);
    for (const client of this.clients) this.apply(client);
    for (const client of this.clients) {
      if (this.mayConnect(client.address)) continue;
      counters.connectionsRefused++;
      client.drop(NOT_ALLOWED);
    }
  }

  private apply(client: Client): void {
    const { enabled, tcpIdleTimeMs } = this.context.settings.connection.keepalive;
    client.socket.setKeepAlive(enabled, tcpIdleTimeMs);
    client.mayWrite = this.mayWrite(client.address);
  }

  /** Returns the reason if there is none to be made. */
  private makeRoom(): string | undefined {
    const { maxClientsPerPlc } = this.context.settings.connection;
    if (this.clients.size < maxClientsPerPlc) return undefined;
    let idlest: Client | undefined;
    for (const client of this.clients) {
      if (!client.oldest && client.lastActiveAt < (idlest?.lastActiveAt ?? Infinity)) idlest = client;
    }
    if (!idlest || this.context.clock.now() - idlest.lastActiveAt <= EVICTABLE_IDLE_MS) {
      return `maxClientsPerPlc (${maxClientsPerPlc}) is reached`;
    }
    idlest.drop("it was the longest idle, and a new client needs its place");
    return undefined;
  }
}
