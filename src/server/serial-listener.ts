import { Alarm } from "../base/clock.ts";
import type { CancelAttempt, Socket, SocketHandler } from "../base/io.ts";
import type { SerialSettings } from "../base/serial.ts";
import { type Binding, REBIND_MS } from "../net/binding.ts";
import { Bus } from "./bus.ts";
import type { Port, PortOwner } from "./port.ts";
import type { Routes } from "./routes.ts";
import { SerialMaster } from "./serial-master.ts";

/** The port of `listenSerial`. It is kept open, and opened again if it vanishes. */
export class SerialListener implements Port {
  readonly binding = this;
  state: Binding["state"] = "stopped";
  lastBindError: string | null = null;
  recoveryAttempts = 0;
  private readonly master: SerialMaster;
  private readonly retry: Alarm;
  private cancelOpening: CancelAttempt | undefined;
  private openedWith: SerialSettings | undefined;
  private opened: { readonly socket: Socket; readonly bus: Bus } | undefined;

  constructor(
    readonly address: string,
    public routes: Routes,
    private readonly owner: PortOwner,
  ) {
    const { environment } = owner;
    this.master = new SerialMaster(address, this, environment.clock);
    this.retry = new Alarm(environment.clock, () => {
      this.recoveryAttempts++;
      this.open();
    });
  }

  /** Nothing shows that a master is there until it has asked. */
  get clients(): SerialMaster[] {
    return this.opened && this.master.requestCount > 0 ? [this.master] : [];
  }

  private get serial(): SerialSettings {
    return this.routes.first.settings.listenSerial as SerialSettings;
  }

  applySettings(routes: Routes): void {
    this.routes = routes;
    this.master.setRoutes(routes);
    if (!Bun.deepEquals(this.openedWith, this.serial)) this.release();
  }

  open(): void {
    if (this.opened || this.cancelOpening) return;
    this.state = "recovering";
    this.retry.clear();
    this.openedWith = this.serial;
    this.cancelOpening = this.owner.environment.network.openSerial(this.serial, {
      onOpen: (socket) => this.onOpen(socket),
      onFail: (reason) => this.onFail(reason),
    });
  }

  close(done: () => void): void {
    this.release();
    this.master.ways.close(true);
    this.state = "stopped";
    done();
  }

  send(unit: number, pdu: Uint8Array): void {
    this.opened?.bus.reply(unit, pdu);
  }

  private onOpen(socket: Socket): SocketHandler {
    const bus = new Bus(socket, this.serial, this.owner.environment.clock, {
      onRequest: (frame) => this.owner.pending.runAfter(() => this.master.take(frame)),
      onFrameDropped: () => this.routes.dropFrame(this.address),
    });
    this.cancelOpening = undefined;
    this.opened = { socket, bus };
    this.state = "bound";
    for (const { log } of this.routes.plcs) log.emit("listener.bound", `listening on ${this.address}`);
    this.owner.onPortChange(this);
    const onClose = (): void => {
      if (this.opened?.socket === socket)
        this.owner.pending.runAfter(() => this.onFail("the serial port has vanished"));
    };
    return { onData: (chunk) => bus.onData(chunk), onDrain: () => bus.onDrain(), onEnd: onClose, onClose };
  }

  private onFail(reason: string): void {
    const isNews = reason !== this.lastBindError || this.opened;
    this.release();
    this.state = "recovering";
    this.lastBindError = reason;
    this.retry.ringIn(REBIND_MS);
    this.owner.onPortChange(this);
    for (const { log } of isNews ? this.routes.plcs : [])
      log.emit("listener.bind_failed", `cannot listen on ${this.address}: ${reason}; will keep trying`);
  }

  private release(): void {
    const { opened } = this;
    this.opened = undefined;
    this.retry.clear();
    this.cancelOpening?.();
    this.cancelOpening = undefined;
    this.master.moveOn();
    opened?.bus.stop();
    opened?.socket.end();
  }
}
