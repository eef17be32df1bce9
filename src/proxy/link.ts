import { Inbox, Outbox, u8 } from "../base/bytes.ts";
import { Alarm } from "../base/clock.ts";
import type { Frame } from "../modbus/framing.ts";
import { startsNoFrame } from "../modbus/mbap.ts";
import { isException } from "../modbus/protocol.ts";
import type { Write } from "../modbus/request.ts";
import { Connector, type ConnectorOwner } from "./connector.ts";
import type { Context } from "./context.ts";
import { Debts } from "./debts.ts";
import type { DeviceWatch } from "./device-watch.ts";
import { type Dialect, dialectOf } from "./dialect.ts";
import { Histogram } from "./histogram.ts";
import type { Job, Question } from "./request.ts";
import { type Exchange, Wire } from "./wire.ts";

export const TIMEOUTS_TO_RECONNECT = 3;
/** Time for the rest of a broken frame to clear a serial line. */
const LINE_SETTLE_MS = 100;

/** Each exchange ends in exactly one of `onReply`, `onTimeout` and `onCutOff`, or none if it has no jobs. */
export interface LinkOwner {
  onReply(exchange: Exchange, reply: Uint8Array, now: number): void;
  onTimeout(exchange: Exchange, now: number): void;
  onCutOff(exchanges: readonly Exchange[]): void;
  onStrayWrite(write: Write): void;
  /** Called last, after any of the above and whenever there may be room to send. */
  run(): void;
}

/** The conversation with the PLC. This is the one place that decides whether a fault costs a request or the socket. */
export class Link implements ConnectorOwner {
  readonly connector: Connector;
  readonly exceptionsByCode = new Map<number, number>();
  readonly roundTrips = new Histogram();
  maxInFlight = 0;
  /** When anything last went either way. */
  lastUsedAt = 0;
  private readonly wire: Wire;
  private readonly inbox = new Inbox();
  private readonly outbox = new Outbox();
  private readonly alarm: Alarm;
  /** Nothing is sent before this time. */
  private quietUntil = 0;
  private silentTimeouts = 0;
  /** Nothing has been sent on this connection. */
  private unused = true;
  /** A request is waiting to be sent, so the connection is not idle. */
  private wanted = false;
  /** As the settings stood when this connection began. */
  private dialect: Dialect;
  private readonly debts: Debts;

  constructor(
    private readonly context: Context,
    private readonly device: DeviceWatch,
    private readonly owner: LinkOwner,
  ) {
    this.connector = new Connector(context, device, this);
    this.dialect = dialectOf(context.settings);
    this.debts = new Debts(context);
    this.wire = new Wire(context.counters);
    this.alarm = new Alarm(context.clock, () => this.expire());
  }

  get inFlight(): number {
    return this.wire.exchanges.length;
  }

  /** If not, it starts whatever must happen first, and `run` is called when that is done. */
  canSend(question: Question, now: number): boolean {
    const { settings } = this.context;
    this.wanted = true;
    if (!this.connector.socket) {
      this.connector.demand();
      return false;
    }
    if (this.inFlight === 0 && this.inbox.length > 0) {
      // Stray bytes, or half of a late reply: there is no telling which, and now is when a new connection is free.
      this.warn("the PLC sent part of a frame that nobody asked for");
      this.restart();
      return false;
    }
    if (dialectOf(settings) !== this.dialect) {
      // A late reply that its id would have given away must not be met by matching on order.
      if (this.inFlight === 0) this.restart();
      return false;
    }
    const depth = this.dialect.byOrder ? 1 : settings.connection.pipelineDepth;
    if (this.inFlight >= depth || this.wire.conflictsWith(question)) return false;
    const readyAt = Math.max(this.quietUntil, this.debts.quietUntil(question.unit));
    if (now < readyAt) {
      this.alarm.ringBy(readyAt);
      return false;
    }
    const resync = this.debts.resyncBefore(question);
    if (resync) this.send(resync, [], now);
    return !resync;
  }

  get openJobs(): Job[] {
    return this.wire.exchanges.flatMap(({ jobs }) => jobs);
  }

  /** Whether it may ride along with a read that `canSend` has passed, which changes the shape of that read's reply. */
  canMerge(question: Question): boolean {
    return !this.wire.conflictsWith(question) && !this.debts.isOwing(question.unit);
  }

  /** The bytes leave at the next `flush`. */
  send(question: Question, jobs: readonly Job[], now: number): void {
    const { transactionId } = this.wire.add(question, jobs, now);
    this.dialect.framing.put(this.outbox, transactionId, question.unit, question.pdu);
    this.unused = false;
    this.wanted = false;
    this.context.counters.requestsSent++;
    if (question.isTableRead) this.context.counters.readsSent++;
    this.maxInFlight = Math.max(this.maxInFlight, this.inFlight);
    this.touch(now);
    this.alarm.ringBy(now + this.timeoutMs);
  }

  flush(): void {
    if (this.outbox.length > 0 && this.connector.socket) this.outbox.writeTo(this.connector.socket);
  }

  /** Brings the open connection under new settings. */
  review(): void {
    this.connector.applyKeepalive();
    if (this.inFlight > 0) this.alarm.ringIn(0);
  }

  /** Replaces a connection that can no longer be trusted, through no hang-up of the PLC's. */
  restart(): void {
    if (!this.connector.socket) return;
    this.connector.prove();
    this.replace(false);
  }

  stop(): void {
    this.alarm.clear();
    this.connector.stop();
    this.owner.onCutOff(this.wire.clear());
  }

  onConnected(): void {
    const { settings } = this.context;
    this.lastUsedAt = this.context.clock.now();
    this.quietUntil = Math.max(this.quietUntil, this.lastUsedAt + settings.connection.connectDelayMs);
    this.dialect = dialectOf(settings);
    this.owner.run();
  }

  onChange(): void {
    this.owner.run();
  }

  onHangUp(): void {
    if (this.inFlight > 0) this.warn("the PLC ended the connection with a request open");
    else this.context.log.emit("backend.idle_closed", "the PLC closed an idle connection");
    this.replace(this.inFlight === 0 && !this.wanted);
    this.owner.run();
  }

  /** The whole chunk is judged before anything more is sent, so a duplicate in it cannot pass for the next reply. */
  onData(chunk: Uint8Array): void {
    const now = this.context.clock.now();
    this.inbox.push(chunk);
    while (this.inbox.length > 0) {
      const frame = this.dialect.framing.cut(this.inbox);
      if (typeof frame === "string" && this.inFlight === 0 && (this.dialect.byOrder || this.unused)) {
        this.inbox.clear();
        this.discard("bytes that came while nothing was asked");
        break;
      }
      if (frame === "incomplete") break;
      if (frame === "broken" || this.mayHaveSwallowed()) {
        this.warn("the PLC sent bytes that are no Modbus frame");
        this.replace(false);
        break;
      }
      this.onFrame(frame, now);
    }
    this.owner.run();
  }

  /**
   * A reply shorter than its header says swallows the start of the next frame, and only what is left gives it away.
   * Some devices always trail junk, so a lone write or a read's second try is believed all the same.
   */
  private mayHaveSwallowed(): boolean {
    if (this.inbox.length === 0 || this.dialect.serial || !startsNoFrame(this.inbox)) return false;
    const job = this.wire.exchanges[0]?.jobs[0];
    return this.inFlight > 1 || (job !== undefined && !job.question.write && !job.retried);
  }

  private onFrame(frame: Frame, now: number): void {
    this.silentTimeouts = 0;
    const wasOwed = this.debts.pay(frame);
    const exchange = this.wire.match(frame, this.dialect);
    if (exchange && !wasOwed) {
      this.complete(exchange, frame.pdu, now);
    } else if (exchange?.jobs.length === 0) {
      // Nobody waits for a resync read, so the line is free, though its own reply may still be to come.
      this.wire.remove(exchange);
      this.debts.add(exchange.question, now + LINE_SETTLE_MS);
    } else {
      const write = this.wire.lateWrite(frame);
      if (write) this.owner.onStrayWrite(write);
      this.discard(`a reply that is late or fits no request (unit ${frame.unit}, function ${frame.pdu[0]})`);
    }
  }

  private complete(exchange: Exchange, reply: Uint8Array, now: number): void {
    this.wire.remove(exchange);
    this.debts.clear(exchange.question.unit);
    if (isException(reply)) {
      const code = u8(reply, 1);
      this.exceptionsByCode.set(code, (this.exceptionsByCode.get(code) ?? 0) + 1);
    }
    this.roundTrips.add(now - exchange.sentAt);
    this.device.onReply(now);
    this.connector.prove();
    this.touch(now);
    this.owner.onReply(exchange, reply, now);
  }

  private expire(): void {
    const now = this.context.clock.now();
    const { timeoutMs } = this;
    for (let oldest = this.wire.exchanges[0]; oldest; oldest = this.wire.exchanges[0]) {
      if (now < oldest.sentAt + timeoutMs) {
        this.alarm.ringBy(oldest.sentAt + timeoutMs);
        break;
      }
      this.timeOut(oldest, now);
    }
    this.owner.run();
  }

  private timeOut(exchange: Exchange, now: number): void {
    const { unit, fc } = exchange.question;
    const hint = exchange.nearMiss ? "; one came with the wrong ids, so this device may need lenientReplies" : "";
    this.connector.lastError = `no reply from unit ${unit} within ${this.timeoutMs} ms${hint}`;
    this.context.log.emit("multiplex.request.timeout", this.connector.lastError, { unit, fc });
    this.context.counters.timeouts++;
    this.wire.abandonOldest();
    if (this.dialect.serial) this.debts.add(exchange.question, now + this.timeoutMs);
    this.device.onMiss("timeout");
    this.touch(now);
    this.owner.onTimeout(exchange, now);
    // Part of a frame in either box would put all that follows out of step.
    const outOfStep = this.dialect.byOrder || this.inbox.length > 0 || this.outbox.length > 0;
    if (++this.silentTimeouts >= TIMEOUTS_TO_RECONNECT || outOfStep) this.restart();
  }

  private replace(wasIdle: boolean): void {
    this.inbox.clear();
    this.outbox.length = 0;
    this.silentTimeouts = 0;
    this.unused = true;
    this.wanted = false;
    for (const { question } of this.dialect.serial ? this.wire.exchanges : []) {
      this.debts.add(question, this.context.clock.now() + LINE_SETTLE_MS);
    }
    this.connector.reconnect(wasIdle);
    this.owner.onCutOff(this.wire.clear());
  }

  private get timeoutMs(): number {
    return this.context.settings.connection.backendRequestTimeoutMs;
  }

  private touch(now: number): void {
    this.lastUsedAt = now;
    this.quietUntil = Math.max(this.quietUntil, now + this.context.settings.connection.requestGapMs);
  }

  private discard(what: string): void {
    this.context.counters.discardedReplies++;
    this.context.log.emit("multiplex.reply.discarded", `discarded ${what}`);
  }

  private warn(reason: string): void {
    this.connector.lastError = reason;
    this.context.log.emit("backend.disconnected", `${reason}; reconnecting`);
  }
}
