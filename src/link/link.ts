import { Outbox } from "../base/bytes.ts";
import { StallWatch } from "../base/stall-watch.ts";
import type { DeviceWatch } from "../device/watch.ts";
import type { Finding } from "../framing/awaited.ts";
import { DatagramReceiver } from "../framing/datagram-receiver.ts";
import { UNASKED } from "../framing/findings.ts";
import { PortReceiver } from "../framing/port-receiver.ts";
import { Receiver, type Receiving } from "../framing/receiver.ts";
import { BY_ID, matcherFor, type ReplyMatcher } from "../framing/reply-matcher.ts";
import type { Frame } from "../modbus/framing.ts";
import { BROADCAST_UNIT } from "../modbus/protocol.ts";
import { fitReply } from "../modbus/reply.ts";
import { Connection, type ConnectionEvents } from "./connection.ts";
import type { LinkContext } from "./context.ts";
import { Diagnosis } from "./diagnosis.ts";
import { AMBIGUOUS, type Exchange, type LinkEvents, type Reply, type Unknown, type WireTap } from "./exchange.ts";
import { ReplyFitter } from "./fit.ts";
import { InFlight } from "./match-by-id.ts";
import { MissingReplies } from "./match-by-order.ts";
import { LINE_REST_MS, Pacing, quietAfterTimeout } from "./pacing.ts";

/** The conversation with one device. It sends what it is given, and reports what comes of it. */
export class Link<Sent extends Exchange> implements ConnectionEvents {
  readonly connection: Connection;
  readonly diagnosis: Diagnosis;
  readonly inFlight: InFlight;
  readonly missing = new MissingReplies(this);
  readonly pacing: Pacing;
  receiver: Receiving;
  hasHeardUnit0 = false;
  /** How many frames of any kind have come. */
  frames = 0;
  tap: WireTap | undefined = undefined;
  private readonly fitter: ReplyFitter;
  private readonly stalls: StallWatch;
  private readonly outbox = new Outbox();
  /** A reload has changed what only a new connection, or a port opened anew, can change. */
  private isOutdated = false;

  constructor(
    private readonly context: LinkContext,
    private readonly device: DeviceWatch,
    private readonly events: LinkEvents<Sent>,
  ) {
    this.diagnosis = new Diagnosis(context);
    this.connection = new Connection(context, device, this.diagnosis, this);
    this.inFlight = new InFlight(context);
    this.receiver = new Receiver(BY_ID, this.inFlight);
    this.fitter = new ReplyFitter(this.inFlight, this.missing);
    this.stalls = new StallWatch(context.clock, () => this.open.some(({ isCacheable }) => isCacheable));
    this.pacing = new Pacing(context, (asOf) => events.onTime(asOf));
  }

  get matcher(): ReplyMatcher {
    return this.receiver.matcher;
  }

  /** Oldest first. */
  get open(): readonly Sent[] {
    return this.inFlight.exchanges as Sent[];
  }

  /** Whether what follows a request that was given up would be misread, by the device or by us. */
  get isOutOfStep(): boolean {
    const { matcher, hasPartOfFrame, port } = this.receiver;
    return (matcher.byOrder && !matcher.serial) || (hasPartOfFrame && !port) || this.outbox.length > 0;
  }

  /** Whether something may be sent now. If not, it starts what must happen first, and `onChange` follows that. */
  prepare(now: number): boolean {
    const { connection, pacing, receiver } = this;
    if (this.open.length === 0 && (receiver.hasPartOfFrame || this.isOutdated)) {
      // Stray bytes, or half of a late reply: there is no telling which, and now is when a new connection is free.
      if (receiver.hasPartOfFrame) this.diagnosis.outOfStep(UNASKED, undefined);
      this.reset();
    }
    if (!connection.socket) connection.demand();
    else if (now < pacing.quietUntil) this.events.wakeBy(pacing.quietUntil);
    else if (now < receiver.busyUntil) pacing.awaitFrameGap(receiver.busyUntil, now);
    else return !this.isOutdated && !connection.hasOldSettings;
    return false;
  }

  /** Whether the exchange has to wait all the same, for what is on the wire or for the device to hang up. */
  holdsBack({ request, isSecondTry }: Exchange, now: number): boolean {
    // On a serial line, even a read that is cut off leaves a reply to guard against.
    const until = this.pacing.awaitsHangUpUntil(!request.write && !isSecondTry && !this.matcher.serial);
    if (now < until) this.events.wakeBy(until);
    return now < until || this.inFlight.conflictsWith(request);
  }

  /** The bytes leave at the next `flush`. An exchange that is open already is sent once more. */
  send(exchange: Sent, now: number): void {
    const { request } = exchange;
    if (exchange.isOpen) this.missing.add(exchange, now);
    if (request.write) this.missing.onWriteSent(request, request.write.unit);
    this.inFlight.add(exchange, now);
    this.matcher.framing.put(this.outbox, exchange.transactionId, request.unit, request.pdu);
    this.tap?.onSent(exchange);
    if (this.matcher.isDatagram) this.flush();
    this.receiver.onSent(exchange, this.outbox.bytes, this.outbox.length, now);
    this.diagnosis.sent(exchange, now - this.pacing.lastUsedAt);
    this.pacing.onUsed(now);
    if (exchange.isCacheable) this.stalls.start(now);
  }

  flush(): void {
    if (this.outbox.length > 0 && this.connection.socket) this.outbox.writeTo(this.connection.socket);
  }

  /** Stops waiting for the reply, which may yet come. */
  giveUp(exchange: Exchange, outcome: Unknown, now: number): void {
    const { receiver, pacing } = this;
    const { reason } = outcome;
    if (reason === "timeout") {
      if (receiver.hasPartOfFrame) exchange.hear(receiver.explainPartOfFrame());
      exchange.hasTimedOut = true;
      this.diagnosis.timedOut(exchange);
      pacing.onUsed(now);
    }
    if (receiver.port && reason !== "broadcast") {
      pacing.keepQuietUntil(now + (reason === "timeout" ? quietAfterTimeout(exchange.timeoutMs) : LINE_REST_MS));
    }
    this.inFlight.remove(exchange);
    this.inFlight.abandon(exchange);
    if (this.matcher.serial || reason === "ambiguous" || exchange.isPassing) this.missing.add(exchange, now);
    this.events.onOutcome(exchange as Sent, outcome, now);
  }

  /** Ends the waits that are over, for the end of a frame and for a better reply than an odd one. */
  onTime(asOf: number, now: number): void {
    this.onCut(this.receiver.afterSilence(asOf), now);
    for (const exchange of this.open.filter(({ oddReplyDueAt }) => oddReplyDueAt <= asOf)) {
      exchange.oddReplyDueAt = Infinity;
      this.settleForOdd(exchange, now);
    }
    this.events.wakeBy(Math.min(...this.open.map(({ oddReplyDueAt }) => oddReplyDueAt)));
    if (this.receiver.silenceEndsAt > asOf) this.events.wakeBy(this.receiver.silenceEndsAt);
  }

  /** Ends it with its odd reply, if it has had one. Bytes behind that may be the rest of it, or a better one. */
  settleForOdd(exchange: Exchange, now: number): void {
    if (exchange.isOpen && exchange.oddReply && !this.receiver.hasPartOfFrame)
      this.complete(exchange, exchange.oddReply, now);
  }

  applySettings(): void {
    this.diagnosis.hint = null;
    this.useReceiver(this.receiver);
    this.connection.start();
    if (this.open.length === 0 && this.receiver.port && this.isOutdated) this.reset();
  }

  /** Replaces a connection that can no longer be trusted. What is open is cut off. */
  reset(isDevicesDoing = false, isGarbled = false): void {
    if (!this.connection.socket) return;
    const now = this.context.clock.now();
    // A port that vanishes may come back while the request is still on the wire.
    for (const { sentAt, wireMs, isBroadcast } of this.matcher.serial ? this.open : []) {
      if (isBroadcast || this.receiver.port) this.pacing.keepQuietUntil(Math.max(now, sentAt + wireMs) + LINE_REST_MS);
    }
    this.connection.replace(isDevicesDoing);
    this.cutOff(isGarbled, now);
    this.forgetConnection();
  }

  /** Nothing is open. */
  close(): void {
    this.connection.close();
    this.forgetConnection();
  }

  stop(): void {
    this.connection.stopDialing();
    if (this.open.length > 0) this.reset();
    if (this.connection.socket) this.close();
    this.pacing.stop();
    this.stalls.stop();
  }

  onConnected(): void {
    const { settings, clock } = this.context;
    this.pacing.onConnected(clock.now());
    this.useReceiver(this.newReceiver(matcherFor(settings)));
    this.events.onChange();
  }

  onAttemptFailed(): void {
    this.events.onUnreachable();
    this.events.onChange();
  }

  onDrain(): void {
    this.events.onChange();
  }

  onHangUp(): void {
    const { receiver } = this;
    const now = this.context.clock.now();
    this.onCut(receiver.afterSilence(Infinity), now);
    for (const exchange of [...this.open]) this.settleForOdd(exchange, now);
    // Either of those may have replaced the connection already.
    if (this.connection.socket) {
      const [oldest] = this.open;
      const finding = oldest && receiver.hasPartOfFrame ? receiver.explainPartOfFrame() : oldest?.heard;
      const { loss } = this.connection;
      if (!loss) this.pacing.onHangUp(!oldest, now);
      if (loss) this.diagnosis.disconnected(loss);
      else if (finding) this.onCut(finding, now);
      else this.diagnosis.hungUp(oldest);
      if (this.matcher.isDatagram) this.device.onMiss("timeout");
      this.reset(true);
      // If it never lets us ask, those were failed attempts.
      if (!oldest && this.connection.isRefusing) this.events.onUnreachable();
    }
    this.events.onChange();
  }

  /** The whole chunk is judged before anything more is sent, so a duplicate in it cannot pass for the next reply. */
  onData(chunk: Uint8Array): void {
    const now = this.context.clock.now();
    this.tap?.onData(chunk);
    this.receiver.push(chunk, now);
    for (let next = this.receiver.next(); next; next = this.receiver.next()) this.onCut(next, now);
    if (this.matcher.serial && this.receiver.silenceEndsAt > 0) this.events.wakeBy(this.receiver.silenceEndsAt);
    this.events.onChange();
  }

  private onCut(cut: Frame | Finding | "unasked" | undefined, now: number): void {
    if (cut === undefined) return;
    if (cut === "unasked") {
      this.diagnosis.discarded("bytes that nobody asked for");
    } else if ("pdu" in cut) {
      this.onFrame(cut, now);
    } else if (this.receiver.port) {
      // The reply came garbled. That costs the request its try, and the port nothing.
      this.cutOff(true, now);
    } else {
      const [oldest] = this.open;
      // A device that only needs a setting has shown that it accepts us.
      this.reset(!cut.cure, true);
      // Last, since this says more than that connections end soon.
      this.diagnosis.outOfStep(cut, oldest);
    }
  }

  private onFrame(frame: Frame, now: number): void {
    this.tap?.onFrame(frame, this.fitter.namedBy(frame, this.matcher));
    this.frames++;
    if (frame.unit === BROADCAST_UNIT) this.hasHeardUnit0 = true;
    const fit = this.fitter.fit(frame, this.matcher, now);
    if (fit.kind === "ambiguous") {
      this.giveUp(fit.exchange, AMBIGUOUS, now);
      return;
    }
    if (!("pdu" in fit)) {
      this.diagnosis.discarded(
        `a reply that is late or fits no request (unit ${frame.unit}, function ${frame.pdu[0]})`,
      );
      if (fit.kind === "late") this.diagnosis.late(fit.exchange, now);
      if (fit.kind === "late") this.events.onLate(fit.exchange as Sent, fit.proper, now);
      else if (fit.kind !== "stray") this.events.onMisfit(fit.exchange as Sent, fit.kind === "doubted", now);
      return;
    }
    const { exchange } = fit;
    if (exchange.oddReply) this.diagnosis.discarded(`an odd reply that another followed (unit ${frame.unit})`);
    const receivedAt = this.stalls.arrivalTime(exchange.sentAt, now);
    const reply: Reply = { kind: "reply", pdu: fit.pdu, isOdd: fit.kind !== "proper", receivedAt };
    if (fit.kind === "doubtful") {
      this.events.wakeBy(this.fitter.holdOdd(exchange, reply, now));
    } else {
      this.complete(exchange, reply, now);
      if (!this.matcher.byOrder && frame.transactionId !== exchange.transactionId)
        this.events.onLate(exchange as Sent, undefined, now);
    }
  }

  private complete(exchange: Exchange, reply: Reply, now: number): void {
    const { request } = exchange;
    this.fitter.onAnswer(exchange, reply, now);
    this.diagnosis.answered(exchange);
    this.device.onReply(now);
    this.pacing.onUsed(now);
    this.pacing.onReply(++this.connection.replies, reply === exchange.oddReply ? reply.receivedAt : now);
    this.events.onOutcome(exchange as Sent, reply, now);
    // It may have been a stranger's frame, and then the real reply would pass for the next request's.
    if (reply.isOdd && this.matcher.byOrder && !this.matcher.serial && !fitReply(request.pdu, reply.pdu)) this.reset();
  }

  private cutOff(isGarbled: boolean, now: number): void {
    // With several open, there is no telling whose reply it was.
    const outcome: Unknown = { kind: "unknown", reason: "cut-off", isGarbled: isGarbled && this.open.length === 1 };
    for (let exchange = this.open[0]; exchange; exchange = this.open[0]) this.giveUp(exchange, outcome, now);
  }

  private newReceiver(matcher: ReplyMatcher): Receiving {
    const { receiver, inFlight, connection, diagnosis, context } = this;
    if (!connection.port) return new (matcher.isDatagram ? DatagramReceiver : Receiver)(matcher, inFlight);
    const hasEcho = receiver instanceof PortReceiver && receiver.hasEcho;
    return new PortReceiver(matcher, inFlight, diagnosis, connection.port, context.clock.now(), hasEcho);
  }

  private useReceiver(receiver: Receiving): void {
    const { settings } = this.context;
    this.receiver = receiver;
    this.isOutdated = receiver.matcher !== matcherFor(settings) || !Bun.deepEquals(receiver.port, settings.serial);
  }

  private forgetConnection(): void {
    this.useReceiver(this.newReceiver(this.matcher));
    this.outbox.length = 0;
    this.inFlight.onNewConnection();
    if (!this.matcher.serial) this.missing.clear();
  }
}
