import { joinHostPort, unmapIpv4 } from "../base/address.ts";
import type { Socket, SocketHandler } from "../base/io.ts";
import type { AdminSettings } from "../config/resolve.ts";
import { Binding } from "../net/binding.ts";
import { maxStatusConnections } from "../net/descriptors.ts";
import type { Monitor } from "../observe/monitor.ts";
import { addressTest } from "../plc/subnets.ts";
import { HttpConnections } from "./connections.ts";
import { adminRoutes } from "./routes.ts";

/** The status port. Whatever happens to it, the proxying goes on. */
export class AdminServer {
  private settings: AdminSettings | undefined;
  private allows = addressTest(undefined);
  private binding: Binding | undefined;
  private readonly connections: HttpConnections;
  /** Made at the first request, since many gateways are never asked. */
  private routes: ReturnType<typeof adminRoutes> | undefined;

  constructor(private readonly monitor: Monitor) {
    this.connections = new HttpConnections(monitor.gateway.environment.clock, maxStatusConnections(), (request) => {
      this.routes ??= adminRoutes(monitor);
      return this.routes.fetch(request);
    });
  }

  configure(settings: AdminSettings): void {
    const { host, port } = settings;
    const moved = host !== this.settings?.host || port !== this.settings?.port;
    const isGuardedAlike =
      !settings.tls === !this.settings?.tls && Bun.deepEquals(settings.allowClients, this.settings?.allowClients);
    if (!isGuardedAlike) this.connections.closeAll();
    this.allows = addressTest(settings.allowClients);
    this.settings = settings;
    if (!moved) return;
    this.close();
    if (port === 0) return;

    const { environment } = this.monitor.gateway;
    const { log, network } = environment;
    const where = joinHostPort(host ?? "*", port);
    this.binding = new Binding(environment, host, {
      bind: (address) => network.listen(address, port, (socket) => this.accept(socket)),
      onBound: () => log.emit("admin.bound", `status on ${where}`, { port }),
      onBindFailure: (reason) =>
        log.emit("admin.bind_failed", `cannot serve the status on ${where}: ${reason}; will keep trying`, { port }),
    });
  }

  /** Apart from `configure`, so that a reload can first free a port that this one takes over. */
  open(): void {
    this.binding?.open();
  }

  close(): void {
    this.binding?.close();
    this.binding = undefined;
    this.connections.closeAll();
  }

  private accept(socket: Socket): SocketHandler | undefined {
    if (!this.allows(unmapIpv4(socket.remoteAddress ?? ""))) {
      socket.terminate();
      return undefined;
    }
    const { network } = this.monitor.gateway.environment;
    const tls = this.settings?.tls;
    return this.connections.accept(socket, tls && ((plain, hello, then) => network.acceptTls(plain, tls, hello, then)));
  }
}
