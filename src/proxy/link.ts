import { Inbox, Outbox, u8 } from "../base/bytes.ts";
import { Alarm } from "../base/clock.ts";
import type { Frame } from "../modbus/framing.ts";
import { mbap, startsNoFrame } from "../modbus/mbap.ts";
import { isException } from "../modbus/protocol.ts";
import type { Write } from "../modbus/request.ts";
import { Connector, type ConnectorOwner } from "./connector.ts";
import type { Context } from "./context.ts";
import type { Job, Question } from "./request.ts";
import { type Exchange, Wire } from "./wire.ts";

export const TIMEOUTS_TO_RECONNECT = 3;

/** Each exchange ends in exactly one of `onReply`, `onTimeout` and `onCutOff`. */
export interface LinkOwner {
  onReply(exchange: Exchange, reply: Uint8Array, now: number): void;
  onTimeout(exchange: Exchange, now: number): void;
  onCutOff(exchanges: readonly Exchange[]): void;
  onLateWrite(write: Write): void;
  /** Called last, after any of the above and whenever there may be room to send. */
  run(): void;
}

/** The conversation with the PLC. This is the one place that decides whether a fault costs a request or the socket. */
export class Link implements ConnectorOwner {
  readonly connector: Connector;
  readonly exceptionsByCode = new Map<number, number>();
  lastRoundTripMs = 0;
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
  /** `lenientReplies` as it stood when this connection began. */
  private byOrder = false;

  constructor(
    private readonly context: Context,
    private readonly owner: LinkOwner,
  ) {
    this.connector = new Connector(context, this);
    this.wire = new Wire(context.counters);
    this.alarm = new Alarm(context.clock, () => this.expire());
  }

  get inFlight(): number {
    return this.wire.exchanges.length;
  }

  /** If not, `run` is called when that may have changed. */
  canSend(question: Question, now: number): boolean {
    const { pipelineDepth, lenientReplies } = this.context.settings.connection;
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
    if (lenientReplies !== this.byOrder) {
      // A late reply that its id would have given away must not be met by matching on order.
      if (this.inFlight === 0) this.restart();
      return false;
    }
    if (this.inFlight >= (this.byOrder ? 1 : pipelineDepth) || this.wire.conflictsWith(question)) return false;
    if (now < this.quietUntil) this.alarm.ringBy(this.quietUntil);
    return now >= this.quietUntil;
  }

  /** Whether it may not share the wire with what is on it now. */
  conflictsWith(question: Question): boolean {
    return this.wire.conflictsWith(question);
  }

  /** The bytes leave at the next `flush`. */
  send(question: Question, jobs: readonly Job[], now: number): void {
    const { transactionId } = this.wire.add(question, jobs, now);
    mbap.put(this.outbox, transactionId, question.unit, question.pdu);
    this.context.counters.requestsSent++;
    if (question.isTableRead) this.context.counters.readsSent++;
    this.maxInFlight = Math.max(this.maxInFlight, this.inFlight);
    this.touch(now);
    this.alarm.ringBy(now + this.context.settings.connection.backendRequestTimeoutMs);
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
    const { connectDelayMs, lenientReplies } = this.context.settings.connection;
    this.lastUsedAt = this.context.clock.now();
    this.quietUntil = Math.max(this.quietUntil, this.lastUsedAt + connectDelayMs);
    this.byOrder = lenientReplies;
    this.owner.run();
  }

  onChange(): void {
    this.owner.run();
  }

  onHangUp(): void {
    if (this.inFlight > 0) this.warn("the PLC ended the connection with a request open");
    else this.context.log.emit("backend.idle_closed", "the PLC closed an idle connection");
    this.replace(this.inFlight === 0);
    this.owner.run();
  }

  /** The whole chunk is judged before anything more is sent, so a duplicate in it cannot pass for the next reply. */
  onData(chunk: Uint8Array): void {
    const now = this.context.clock.now();
    this.inbox.push(chunk);
    while (this.inbox.length > 0) {
      if (this.byOrder && this.inFlight === 0) {
        this.inbox.clear();
        this.discard("bytes that came while nothing was asked");
        break;
      }
      const frame = mbap.cut(this.inbox);
      if (frame === "incomplete") break;
      // A reply shorter than its header says swallows the start of the next one. Only what follows gives it away.
      if (frame === "broken" || (this.inFlight > 1 && startsNoFrame(this.inbox))) {
        this.warn("the PLC sent bytes that are no Modbus frame");
        this.replace(false);
        break;
      }
      this.onFrame(frame, now);
    }
    this.owner.run();
  }

  private onFrame(frame: Frame, now: number): void {
    this.silentTimeouts = 0;
    const exchange = this.wire.claim(frame, this.byOrder);
    if (!exchange) {
      const write = this.wire.lateWrite(frame);
      if (write) this.owner.onLateWrite(write);
      this.discard(`a reply that is late or fits no request (unit ${frame.unit}, function ${frame.pdu[0]})`);
      return;
    }
    if (isException(frame.pdu)) {
      const code = u8(frame.pdu, 1);
      this.exceptionsByCode.set(code, (this.exceptionsByCode.get(code) ?? 0) + 1);
    }
    this.lastRoundTripMs = now - exchange.sentAt;
    this.connector.prove();
    this.touch(now);
    this.owner.onReply(exchange, frame.pdu, now);
  }

  private expire(): void {
    const now = this.context.clock.now();
    const timeoutMs = this.context.settings.connection.backendRequestTimeoutMs;
    for (let oldest = this.wire.exchanges[0]; oldest; oldest = this.wire.exchanges[0]) {
      if (now < oldest.sentAt + timeoutMs) {
        this.alarm.ringBy(oldest.sentAt + timeoutMs);
        break;
      }
      this.timeOut(oldest, timeoutMs, now);
    }
    this.owner.run();
  }

  private timeOut(exchange: Exchange, timeoutMs: number, now: number): void {
    const { unit, fc } = exchange.question;
    const hint = exchange.nearMiss ? "; one came with the wrong ids, so this device may need lenientReplies" : "";
    this.connector.lastError = `no reply from unit ${unit} within ${timeoutMs} ms${hint}`;
    this.context.log.emit("multiplex.request.timeout", this.connector.lastError, { unit, fc });
    this.context.counters.timeouts++;
    this.wire.abandonOldest();
    this.touch(now);
    this.owner.onTimeout(exchange, now);
    // Part of a frame in either box would put all that follows out of step.
    const outOfStep = this.byOrder || this.inbox.length > 0 || this.outbox.length > 0;
    if (++this.silentTimeouts >= TIMEOUTS_TO_RECONNECT || outOfStep) this.restart();
  }

  private replace(wasIdle: boolean): void {
    this.inbox.clear();
    this.outbox.length = 0;
    this.silentTimeouts = 0;
    this.connector.reconnect(wasIdle);
    this.owner.onCutOff(this.wire.clear());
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
