import { Timeout } from "../base/clock.ts";
import type { CancelAttempt, DialHandler, Socket } from "../base/io.ts";
import { describeLine, type SerialSettings } from "../base/serial.ts";
import type { TlsSettings } from "../base/tls.ts";
import type { DeviceWatch } from "../device/watch.ts";
import type { LinkContext } from "./context.ts";
import type { Diagnosis } from "./diagnosis.ts";

/** Attempts are `first` apart or more, unless the last carried a reply. While no request waits, that grows to `last`. */
export const BACKOFF_MS = { first: 100, last: 5000 };
/** A connection that the device ends within this time, and with no reply, was as good as refused. */
const SHORT_LIFE_MS = 1000;
const SHORT_LIVES_TO_REPORT = 3;

export interface ConnectionEvents {
  onConnected(): void;
  onAttemptFailed(): void;
  onData(chunk: Uint8Array): void;
  /** The PLC ended the connection. The handler answers with `replace`. */
  onHangUp(): void;
  /** The socket has room again. */
  onDrain(): void;
}

/** `idle` is under `idleCloseMs`, with no request to connect for. `down` waits for the next attempt. */
export type ConnectionState = "connecting" | "connected" | "idle" | "down";

/** Keeps one connection to the PLC: dials, closes and resets. Knows nothing of Modbus. */
export class Connection {
  state: ConnectionState = "down";
  /** It makes no more attempts. */
  isStopping = true;
  socket: Socket | undefined;
  /** On the latest connection. */
  replies = 0;
  /** What the serial port, if it is one, was last opened with. */
  port: SerialSettings | undefined;
  /** The connection was made under other TLS settings or on another transport, so nothing more may be sent on it. */
  hasOldSettings = false;
  private dialedWith: TlsSettings | undefined;
  private isUdp = false;
  private dialedAt = -Infinity;
  private openedAt = 0;
  private readonly alarm: Timeout;
  private cancelDial: CancelAttempt | undefined;
  /** Each in a row. */
  private failedDials = 0;
  private shortLives = 0;
  /** What the log last said, so that a night of failed attempts is one line. */
  private loggedReachable: boolean | undefined;

  constructor(
    private readonly context: LinkContext,
    private readonly device: DeviceWatch,
    private readonly diagnosis: Diagnosis,
    private readonly events: ConnectionEvents,
  ) {
    this.alarm = new Timeout(context.clock, () => {
      if (this.state === "connecting") this.onFail(this.cancelDial?.() ?? "timed out connecting");
      else this.dial();
    });
  }

  /** The device has ended one connection after another at once. */
  get isRefusing(): boolean {
    return this.shortLives >= SHORT_LIVES_TO_REPORT;
  }

  /** Its latest attempts came to nothing. */
  get isFailing(): boolean {
    return this.failedDials > 0 || this.isRefusing;
  }

  /** What the end of the socket means, where there is no connection that a device could hang up. */
  get loss(): string | undefined {
    if (this.port) return "the serial port has vanished";
    return this.isUdp ? "nothing listens on that UDP port, or the host cannot be reached" : undefined;
  }

  /** Starts it, or brings it under new settings. */
  start(): void {
    const { tls, protocol } = this.context.settings;
    const hasChanged = !Bun.deepEquals(this.dialedWith, tls) || this.isUdp !== (protocol === "udp");
    const wasStopped = this.isStopping;
    this.isStopping = false;
    this.hasOldSettings = hasChanged && this.socket !== undefined;
    this.applyKeepalive();
    if (this.socket) return;
    if (wasStopped || this.state === "idle") {
      this.idleOrDial();
    } else if (hasChanged) {
      this.cancelDial?.();
      this.dial();
    }
  }

  /** A request is waiting for a connection. */
  demand(): void {
    if (this.isStopping || this.state === "connecting") return;
    const earliest = this.replies > 0 ? 0 : this.dialedAt + BACKOFF_MS.first;
    if (this.context.clock.now() >= earliest) this.dial();
    else this.alarm.ringBy(earliest);
  }

  /** Closes a connection that has nothing to do, until the next `demand`. */
  close(): void {
    this.release()?.end();
    this.state = "idle";
  }

  /** Ends it with a reset, so that the kernel delivers nothing later. `isDevicesDoing`: it hung up, or sent junk. */
  replace(isDevicesDoing: boolean): void {
    this.release()?.terminate();
    const isShort = this.replies === 0 && this.context.clock.now() < this.openedAt + SHORT_LIFE_MS;
    this.shortLives = isDevicesDoing && isShort ? this.shortLives + 1 : 0;
    if (this.isStopping) return;
    if (!this.isRefusing) {
      this.idleOrDial();
      return;
    }
    // Under TLS 1.3 a device judges our certificate only after our side of the handshake is done.
    const cause = this.dialedWith ? "refuse tls.cert, or have none free" : "have none free";
    this.diagnosis.lastError = this.port
      ? "the serial port keeps vanishing; check its cable and power"
      : (this.loss ?? `the PLC accepts connections and soon ends them; it may ${cause}`);
    this.backOff(this.shortLives - SHORT_LIVES_TO_REPORT + 1);
  }

  /** Keeps a connection that is open, but waits for no other. */
  stopDialing(): void {
    this.isStopping = true;
    this.alarm.clear();
    this.cancelDial?.();
    if (!this.socket) this.state = "down";
  }

  private idleOrDial(): void {
    this.state = this.context.settings.connection.idleCloseMs > 0 ? "idle" : "down";
    if (this.state === "down") this.demand();
  }

  private dial(): void {
    const { settings, network, clock } = this.context;
    this.state = "connecting";
    this.replies = 0;
    this.dialedAt = clock.now();
    this.alarm.clear();
    this.alarm.ringIn(settings.connection.backendConnectTimeoutMs);
    const handler: DialHandler = {
      onFail: (reason) => this.onFail(reason),
      onOpen: (socket) => {
        const ifCurrent = (action: () => void) => (): void => {
          if (this.socket === socket) action();
        };
        const hangUp = ifCurrent(() => this.events.onHangUp());
        this.onOpen(socket);
        return {
          onData: (chunk) => {
            if (this.socket === socket) this.events.onData(chunk);
          },
          onDrain: ifCurrent(() => this.events.onDrain()),
          onEnd: hangUp,
          onClose: hangUp,
        };
      },
    };
    const { host, port, serial, connection, tls, protocol } = settings;
    this.port = serial;
    this.dialedWith = tls;
    this.isUdp = protocol === "udp";
    if (serial) this.cancelDial = network.openSerial(serial, handler);
    else if (this.isUdp) this.cancelDial = network.dialUdp(host, port, handler, connection.backendConnectTimeoutMs);
    else this.cancelDial = network.dial(host, port, handler, connection.backendConnectTimeoutMs, tls);
  }

  private applyKeepalive(): void {
    const { enabled, tcpIdleTimeMs } = this.context.settings.connection.keepalive;
    this.socket?.setKeepAlive(enabled, tcpIdleTimeMs);
  }

  private release(): Socket | undefined {
    const { socket } = this;
    this.state = "down";
    this.socket = undefined;
    this.hasOldSettings = false;
    this.device.onDisconnected();
    return socket;
  }

  private onOpen(socket: Socket): void {
    const { clock, counters, log, settings } = this.context;
    this.state = "connected";
    this.socket = socket;
    this.cancelDial = undefined;
    this.alarm.clear();
    this.failedDials = 0;
    this.openedAt = clock.now();
    counters.connectsSuccess++;
    this.applyKeepalive();
    // A device that is silent accepts connections all the same, so only its reply is news.
    if (this.loggedReachable !== true || (this.diagnosis.hasToldLoss && !this.device.tracker.isSilent))
      log.emit("backend.connected", `connected to ${describeLine(settings)}`);
    this.diagnosis.hasToldLoss = false;
    this.loggedReachable = true;
    this.device.onConnected(socket.remoteAddress);
    this.events.onConnected();
  }

  private onFail(reason: string): void {
    const { counters, log, settings } = this.context;
    this.cancelDial?.();
    counters.connectsFailed++;
    if (this.loggedReachable !== false || reason !== this.diagnosis.lastError) {
      log.emit("backend.unreachable", `cannot reach ${describeLine(settings)}: ${reason}`);
    }
    this.loggedReachable = false;
    this.diagnosis.lastError = reason;
    this.device.onMiss("connect");
    this.backOff(++this.failedDials);
    this.events.onAttemptFailed();
  }

  /** Jitter keeps a fleet from returning to a restarted switch in step. */
  private backOff(failures: number): void {
    const ceilingMs = Math.min(BACKOFF_MS.last, BACKOFF_MS.first * 2 ** (failures - 1));
    this.state = "down";
    this.alarm.clear();
    this.alarm.ringIn(Math.max(BACKOFF_MS.first, ceilingMs * (1 - this.context.random() / 4)));
  }
}
