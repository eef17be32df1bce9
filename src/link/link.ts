import { Outbox } from "../base/bytes.ts";
import { Timeout } from "../base/clock.ts";
import type { Frame } from "../modbus/framing.ts";
import { BROADCAST_UNIT, isException } from "../modbus/protocol.ts";
import { fitReply } from "../modbus/reply.ts";
import type { Write } from "../modbus/request.ts";
import { type ConnectionEvents, Connector } from "./connector.ts";
import type { LinkContext } from "./context.ts";
import type { DeviceWatch } from "./device-watch.ts";
import type { Exchange, Finding, Reply, Unknown, WireTap } from "./exchange.ts";
import { Faults } from "./faults.ts";
import { HangUpHabit } from "./hang-up-habit.ts";
import { InFlight } from "./in-flight.ts";
import { ReplyJudge } from "./judge.ts";
import { LateReplyGuard } from "./late-reply-guard.ts";
import { Pacing, quietAfterTimeout } from "./pacing.ts";
import { PortReceiver } from "./port-receiver.ts";
import { Receiver, type Receiving } from "./receiver.ts";
import { BY_ID, matcherFor, type ReplyMatcher } from "./reply-matcher.ts";
import { StallWatch } from "./stall-watch.ts";

export const TIMEOUTS_TO_RECONNECT = 3;
/** Time for a broadcast to be carried out, or for the rest of a broken frame to clear a serial line. */
export const LINE_REST_MS = 100;
/** How long an odd reply waits for a proper one, unless the device is slower than that. */
export const ODD_REPLY_WAIT_MS = 250;

export interface LinkEvents<Sent> {
  /** Called once for each exchange. */
  onOutcome(exchange: Sent, outcome: Reply | Unknown, now: number): void;
  /** A write that had been given up has been acknowledged after all. */
  onWrite(write: Write): void;
  /** Called last, after either of the above and whenever there may be room to send. */
  onChange(): void;
}

/** The conversation with one device. This is the one place that decides whether a fault costs a request or the socket. */
export class Link<Sent extends Exchange> implements ConnectionEvents {
  readonly connector: Connector;
  readonly faults: Faults;
  readonly inFlight: InFlight;
  readonly guard: LateReplyGuard;
  readonly pacing: Pacing;
  maxInFlight = 0;
  hasHeardUnit0 = false;
  tap: WireTap | undefined = undefined;
  private readonly judge: ReplyJudge;
  private readonly hangUps = new HangUpHabit();
  private readonly stalls: StallWatch;
  private readonly outbox = new Outbox();
  private readonly timeout: Timeout;
  private receiver: Receiving;
  /** A reload has changed what only a new connection, or a port opened anew, can change. */
  private isOutdated = false;
  private silentTimeouts = 0;
  private lastProperMs = 0;
  /** A request is waiting to be sent, so the connection is not idle. */
  private isWanted = false;

  constructor(
    private readonly context: LinkContext,
    private readonly device: DeviceWatch,
    private readonly events: LinkEvents<Sent>,
  ) {
    this.connector = new Connector(context, device, this);
    this.guard = new LateReplyGuard(context);
    this.inFlight = new InFlight(context.counters);
    this.faults = new Faults(context, this.connector);
    this.receiver = new Receiver(BY_ID, this.inFlight);
    this.judge = new ReplyJudge(this.inFlight, this.guard);
    this.stalls = new StallWatch(context.clock, () => this.open.some(({ isCacheable }) => isCacheable));
    this.timeout = new Timeout(context.clock, (asOf) => this.onTimer(asOf));
    this.pacing = new Pacing(context, (asOf) => this.onTimer(asOf));
  }

  get matcher(): ReplyMatcher {
    return this.receiver.matcher;
  }

  private get freeAt(): number {
    return Math.max(this.pacing.quietUntil, this.receiver.busyUntil);
  }

  /** How long nothing at all is sent after the exchange times out: two wires carry one talker. */
  lineQuietMs({ timeoutMs }: Exchange): number {
    return this.receiver.port ? quietAfterTimeout(timeoutMs) : 0;
  }

  /** Oldest first. */
  get open(): readonly Sent[] {
    return this.inFlight.exchanges as Sent[];
  }

  /** A request is waiting: starts whatever must happen before one can be sent. `onChange` follows when that is done. */
  prepare(now: number): void {
    this.isWanted = true;
    if (!this.connector.socket) {
      this.connector.demand();
    } else if (this.open.length === 0 && this.receiver.hasPartOfFrame) {
      // Stray bytes, or half of a late reply: there is no telling which, and now is when a new connection is free.
      this.faults.outOfStep({ what: "part of a frame that nobody asked for" }, undefined);
      this.restart();
      this.connector.demand();
    } else if (this.open.length === 0 && this.isOutdated) {
      // A late reply that its id would have given away must not be met by matching on order.
      this.restart();
      this.connector.demand();
    } else if (now < this.pacing.quietUntil) {
      this.timeout.ringBy(this.pacing.quietUntil);
    } else {
      this.pacing.awaitFrameGap(this.receiver.busyUntil, now);
    }
  }

  hasRoom(now: number): boolean {
    const { connector, open } = this;
    if (open.length >= this.context.settings.connection.pipelineDepth) return false;
    if (!connector.socket || now < this.freeAt || this.isOutdated || connector.hasOldTls) return false;
    return open.length === 0 || !(this.matcher.byOrder || this.hangUps.hangsUp || open.at(-1)?.isBroadcast);
  }

  /** Whether the exchange has to wait, though there is room, for what is on the wire or for the device to hang up. */
  holdsBack({ request }: Exchange, now: number): boolean {
    // On a serial line, even a read that is cut off leaves a reply to guard against.
    return this.inFlight.conflictsWith(request) || this.hangUps.holdsBack(!request.write && !this.matcher.serial, now);
  }

  /** The bytes leave at the next `flush`. */
  send(exchange: Sent, now: number): void {
    const { unit, pdu } = exchange.request;
    this.inFlight.add(exchange, now);
    this.matcher.framing.put(this.outbox, exchange.transactionId, unit, pdu);
    this.tap?.onSent(exchange);
    this.receiver.onSent(exchange, this.outbox.bytes, this.outbox.length);
    this.isWanted = false;
    this.maxInFlight = Math.max(this.maxInFlight, this.open.length);
    this.pacing.onUsed(now);
    this.timeout.ringBy(deadlineOf(exchange));
    if (exchange.isCacheable) this.stalls.start(now);
  }

  flush(): void {
    if (this.outbox.length > 0 && this.connector.socket) this.outbox.writeTo(this.connector.socket);
  }

  /** The connection is open, and nothing is waiting or on the wire. */
  closeIfIdle(now: number): void {
    const { idleCloseMs } = this.context.settings.connection;
    if (idleCloseMs === 0) return;
    if (now < this.pacing.lastUsedAt + idleCloseMs) {
      this.timeout.ringBy(this.pacing.lastUsedAt + idleCloseMs);
      return;
    }
    this.context.log.emit("backend.idle_closed", `closed the connection after ${idleCloseMs} ms of quiet`);
    this.forgetConnection();
    this.connector.close();
  }

  applySettings(): void {
    this.faults.hint = null;
    this.checkIfOutdated();
    this.connector.start();
    this.connector.applyKeepalive();
    if (this.open.length > 0) this.timeout.ringIn(0);
    else if (this.receiver.port && this.isOutdated) this.restart();
  }

  /** A change of TLS waits for the replies that are due, and no longer. */
  replaceIfTlsChanged(): void {
    if (this.connector.hasOldTls && this.open.length === 0) this.restart();
  }

  /** Replaces a connection that can no longer be trusted, through no hang-up of the device's. */
  restart(): void {
    if (!this.connector.socket) return;
    this.connector.prove();
    this.replace(false);
  }

  stop(): void {
    this.timeout.clear();
    this.pacing.stop();
    this.stalls.stop();
    this.connector.stop();
    this.cutOff();
  }

  onConnected(): void {
    const { settings, clock } = this.context;
    this.pacing.onConnected(clock.now());
    this.useReceiver(this.newReceiver(matcherFor(settings)));
    this.events.onChange();
  }

  onChange(): void {
    this.events.onChange();
  }

  onHangUp(): void {
    const { receiver } = this;
    const now = this.context.clock.now();
    this.onCut(receiver.afterSilence(Infinity), now);
    for (const exchange of [...this.open]) {
      if (exchange.oddReply && !receiver.hasPartOfFrame) this.complete(exchange, exchange.oddReply, now);
    }
    // Either of those may have replaced the connection already.
    if (this.connector.socket) this.replaceAfterHangUp(now);
    this.events.onChange();
  }

  private replaceAfterHangUp(now: number): void {
    const [oldest] = this.open;
    if (this.receiver.port) {
      this.faults.disconnected("the serial port has vanished");
      this.replace(false);
      return;
    }
    const finding = oldest && this.receiver.hasPartOfFrame ? this.receiver.explainPartOfFrame() : oldest?.heard;
    this.hangUps.onHangUp(now);
    if (finding) {
      this.onCut(finding, now);
      return;
    }
    if (oldest) this.faults.disconnected("the PLC ended the connection with a request open");
    else this.context.log.emit("backend.idle_closed", "the PLC closed an idle connection");
    this.replace(!oldest && !this.isWanted);
  }

  /** The whole chunk is judged before anything more is sent, so a duplicate in it cannot pass for the next reply. */
  onData(chunk: Uint8Array): void {
    const now = this.context.clock.now();
    this.tap?.onData(chunk);
    this.receiver.push(chunk, now);
    for (let next = this.receiver.next(); next; next = this.receiver.next()) this.onCut(next, now);
    if (this.matcher.serial) {
      if (this.receiver.silenceEndsAt > 0) this.timeout.ringBy(this.receiver.silenceEndsAt);
      this.pacing.awaitFrameGap(this.receiver.busyUntil, now);
    }
    this.events.onChange();
  }

  private onCut(cut: Frame | Finding | "unasked" | undefined, now: number): void {
    if (cut === undefined) return;
    if (cut === "unasked") {
      this.faults.discarded("bytes that came while nothing was asked");
    } else if ("pdu" in cut) {
      this.onFrame(cut, now);
    } else if (this.receiver.port) {
      // The reply came garbled. That costs the request its try, and the port nothing.
      for (const exchange of this.open) this.expectLateReply(exchange, now + LINE_REST_MS);
      this.cutOff();
    } else {
      const [oldest] = this.open;
      // A device that only needs a setting has shown that it accepts us.
      if (cut.cure) this.connector.prove();
      this.replace(false);
      // Last, since the connector would blame the device for connections that the proxy has ended.
      this.faults.outOfStep(cut, oldest);
    }
  }

  private onFrame(frame: Frame, now: number): void {
    this.tap?.onFrame(frame);
    this.silentTimeouts = 0;
    if (frame.unit === BROADCAST_UNIT) this.hasHeardUnit0 = true;
    const verdict = this.judge.judge(frame, this.matcher);
    if (verdict.kind === "late" || verdict.kind === "stray") {
      if (verdict.kind === "late" && verdict.request.write) this.events.onWrite(verdict.request.write);
      this.faults.discarded(`a reply that is late or fits no request (unit ${frame.unit}, function ${frame.pdu[0]})`);
      return;
    }
    const { exchange } = verdict;
    if (verdict.kind === "ambiguous") {
      // Nobody waits for a resync read, so the line is free, though its own reply may still be to come.
      this.inFlight.remove(exchange);
      this.expectLateReply(exchange, now + LINE_REST_MS);
      this.report(exchange, { kind: "unknown", reason: "ambiguous" }, now);
      return;
    }
    if (exchange.oddReply) this.faults.discarded(`an odd reply that another followed (unit ${frame.unit})`);
    const receivedAt = this.stalls.arrivalTime(exchange.sentAt, now);
    const reply: Reply = { kind: "reply", pdu: verdict.pdu, isOdd: verdict.kind !== "proper", receivedAt };
    if (verdict.kind === "doubtful") {
      const dueAt = Math.max(now + ODD_REPLY_WAIT_MS, exchange.sentAt + 2 * this.lastProperMs);
      exchange.oddReply = reply;
      exchange.oddReplyDueAt = Math.min(exchange.oddReplyDueAt, dueAt);
      this.timeout.ringBy(exchange.oddReplyDueAt);
    } else {
      this.complete(exchange, reply, now);
    }
  }

  private complete(exchange: Exchange, reply: Reply, now: number): void {
    const { request, history } = exchange;
    this.inFlight.remove(exchange);
    this.guard.clear(request, reply);
    if (reply.isOdd) {
      history.oddSize = reply.pdu.length;
      this.inFlight.abandon(exchange);
    } else if (!isException(reply.pdu)) {
      history.properFor = request.quantity;
      history.oddSize = undefined;
      this.lastProperMs = now - exchange.sentAt;
    }
    this.faults.answered(exchange);
    this.device.onReply(now);
    this.connector.prove();
    this.hangUps.onReply(reply === exchange.oddReply ? reply.receivedAt : now);
    if (this.hangUps.waitEndsAt > now) this.timeout.ringBy(this.hangUps.waitEndsAt);
    this.pacing.onUsed(now);
    this.report(exchange, reply, now);
    // It may have been a stranger's frame, and then the real reply would pass for the next request's.
    if (reply.isOdd && this.needsNewConnectionForOrder && !fitReply(request.pdu, reply.pdu)) this.restart();
  }

  private get needsNewConnectionForOrder(): boolean {
    return this.matcher.byOrder && !this.matcher.serial;
  }

  private onTimer(asOf: number): void {
    const now = this.context.clock.now();
    this.onCut(this.receiver.afterSilence(asOf), now);
    const isDue = (exchange: Exchange): boolean => deadlineOf(exchange) <= asOf;
    for (let due = this.open.find(isDue); due; due = this.open.find(isDue)) {
      // Bytes behind an odd reply may be the rest of it, or the start of a better one.
      if (due.oddReply && !this.receiver.hasPartOfFrame) this.complete(due, due.oddReply, now);
      else if (due.oddReplyDueAt <= asOf) due.oddReplyDueAt = Infinity;
      else if (due.isBroadcast) this.endBroadcast(due, now);
      else this.timeOut(due, now);
    }
    const wakeUps = [this.hangUps.waitEndsAt, this.receiver.silenceEndsAt, this.freeAt];
    for (const time of [...this.open.map(deadlineOf), this.guard.nextEndOfQuiet(asOf), ...wakeUps]) {
      if (time > asOf) this.timeout.ringBy(time);
    }
    this.events.onChange();
  }

  private endBroadcast(exchange: Exchange, now: number): void {
    this.inFlight.remove(exchange);
    this.inFlight.abandon(exchange);
    // Some units answer to id 0 all the same.
    if (this.matcher.serial) this.expectLateReply(exchange, now);
    this.report(exchange, { kind: "unknown", reason: "broadcast" }, now);
    if (this.needsNewConnectionForOrder || this.outbox.length > 0) this.restart();
  }

  private timeOut(exchange: Exchange, now: number): void {
    const { hasPartOfFrame } = this.receiver;
    if (hasPartOfFrame) exchange.hear(this.receiver.explainPartOfFrame());
    this.faults.timedOut(exchange);
    this.inFlight.remove(exchange);
    this.inFlight.abandon(exchange);
    if (this.matcher.serial) this.expectLateReply(exchange, now + exchange.timeoutMs, now + this.lineQuietMs(exchange));
    // An absent unit or an ignored address says nothing against a connection that works, and a login may hang on it.
    const counts = exchange.isExpectedToAnswer || this.hangUps.replyCount === 0;
    if (counts && !exchange.heard) this.device.onMiss("timeout");
    // Counted before the report, which may replace the connection.
    const seemsDead = counts && ++this.silentTimeouts >= TIMEOUTS_TO_RECONNECT;
    this.pacing.onUsed(now);
    this.report(exchange, { kind: "unknown", reason: "timeout" }, now);
    // Part of a frame in either box would put all that follows out of step.
    const outOfStep =
      this.needsNewConnectionForOrder || (hasPartOfFrame && !this.receiver.port) || this.outbox.length > 0;
    if (seemsDead || outOfStep) this.restart();
  }

  private expectLateReply(exchange: Exchange, quietUntil: number, lineQuietUntil = quietUntil): void {
    this.guard.add(exchange, quietUntil);
    if (this.receiver.port) this.pacing.keepQuietUntil(lineQuietUntil);
    this.timeout.ringBy(quietUntil);
  }

  private replace(wasIdle: boolean): void {
    const now = this.context.clock.now();
    for (const exchange of this.matcher.serial ? this.open : []) {
      const restUntil = Math.max(now, exchange.sentAt + exchange.wireMs) + LINE_REST_MS;
      if (exchange.isBroadcast) this.pacing.keepQuietUntil(restUntil);
      this.expectLateReply(exchange, restUntil);
    }
    this.forgetConnection();
    this.connector.reconnect(wasIdle);
    this.cutOff();
  }

  private newReceiver(matcher: ReplyMatcher): Receiving {
    const { receiver, inFlight } = this;
    const { port } = this.connector;
    if (!port) return new Receiver(matcher, inFlight);
    const hasEcho = receiver instanceof PortReceiver && receiver.hasEcho;
    return new PortReceiver(matcher, inFlight, this.faults, port, this.context.clock.now(), hasEcho);
  }

  private useReceiver(receiver: Receiving): void {
    this.receiver = receiver;
    this.checkIfOutdated();
  }

  private checkIfOutdated(): void {
    const { settings } = this.context;
    this.isOutdated = this.matcher !== matcherFor(settings) || !Bun.deepEquals(this.receiver.port, settings.serial);
  }

  private forgetConnection(): void {
    this.useReceiver(this.newReceiver(this.matcher));
    this.outbox.length = 0;
    this.silentTimeouts = 0;
    this.isWanted = false;
    this.hangUps.onNewConnection();
  }

  private cutOff(): void {
    const now = this.context.clock.now();
    for (const exchange of this.inFlight.clear()) this.report(exchange, { kind: "unknown", reason: "cut-off" }, now);
  }

  private report(exchange: Exchange, outcome: Reply | Unknown, now: number): void {
    this.events.onOutcome(exchange as Sent, outcome, now);
  }
}

function deadlineOf({ sentAt, wireMs, isBroadcast, timeoutMs, oddReplyDueAt }: Exchange): number {
  return Math.min(oddReplyDueAt, sentAt + wireMs + (isBroadcast ? LINE_REST_MS : timeoutMs));
}
