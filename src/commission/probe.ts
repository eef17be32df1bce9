import { Timeout } from "../base/clock.ts";
import { newCounters } from "../base/counters.ts";
import type { Environment } from "../base/io.ts";
import type { LinkSettings } from "../base/line-settings.ts";
import { DeviceWatch } from "../device/watch.ts";
import type { Finding } from "../framing/awaited.ts";
import { describe } from "../framing/findings.ts";
import { Exchange, type LinkEvents, type Reply, type Unknown } from "../link/exchange.ts";
import { Link } from "../link/link.ts";
import { type Read, readRequest } from "../modbus/request.ts";

/** No frame keeps a serial line for so long, at any usual rate. */
const MAX_BUSY_MS = 5000;

/** `bytes` is the first that came in place of a reply, and `heard` what was wrong with them. */
interface NoReply {
  readonly kind: "timeout" | "cut-off";
  readonly heard: Finding | undefined;
  readonly bytes: Uint8Array | undefined;
}

export type ProbeResult = Reply | NoReply | { readonly kind: "unreachable"; readonly why: string };

class Question extends Exchange {
  readonly isExpectedToAnswer = false;
  readonly isSecondTry = true;
  readonly result = Promise.withResolvers<ProbeResult>();
  bytes: Uint8Array | undefined;

  constructor(
    readonly read: Read,
    readonly timeoutMs: number,
    readonly askedAt: number,
  ) {
    super(readRequest(read), { properFor: undefined, oddSize: undefined });
  }
}

/** Asks a device one read at a time, over the proxy's own link and with nothing else between. It cannot write. */
export class Probe implements LinkEvents<Question> {
  /** Hears of a proper reply that comes after its timeout. */
  onLateReply: ((read: Read, pdu: Uint8Array, tookMs: number) => void) | undefined;
  private readonly link: Link<Question>;
  private readonly alarm: Timeout;
  private current: Question | undefined;

  constructor(
    readonly settings: LinkSettings,
    private readonly environment: Omit<Environment, "log">,
  ) {
    // With `idleCloseMs` a link connects only when it is asked something.
    const onDemand = { ...settings, connection: { ...settings.connection, idleCloseMs: 1 } };
    const context = {
      ...environment,
      log: { debugging: false, emit() {} },
      settings: onDemand,
      counters: newCounters(),
    };
    this.alarm = new Timeout(environment.clock, (asOf) => this.onTime(asOf));
    this.link = new Link(context, new DeviceWatch(context, () => {}), this);
    this.link.tap = { onSent() {}, onFrame() {}, onData: (chunk) => this.onData(chunk) };
    this.link.applySettings();
  }

  /** What came in place of a reply, unless that was plain silence. */
  explain({ kind, heard }: NoReply): string | undefined {
    if (heard) return `it sent ${describe(heard)}`;
    return (kind === "cut-off" && this.link.diagnosis.lastError) || undefined;
  }

  ask(read: Read, timeoutMs = this.settings.connection.backendRequestTimeoutMs): Promise<ProbeResult> {
    this.current = new Question(read, timeoutMs, this.environment.clock.now());
    const { promise } = this.current.result;
    this.onChange();
    return promise;
  }

  /** As the proxy would: once more after a hang-up or a garbled reply. */
  async askTwice(read: Read, timeoutMs?: number): Promise<ProbeResult> {
    const result = await this.ask(read, timeoutMs);
    return result.kind === "cut-off" && !this.link.connection.isStopping ? this.ask(read, timeoutMs) : result;
  }

  /** A read that is under way is cut off. */
  close(): void {
    this.link.stop();
    this.alarm.clear();
    this.end({ kind: "cut-off", heard: undefined, bytes: undefined });
  }

  onChange(): void {
    const { current, link } = this;
    const now = this.environment.clock.now();
    if (!current || current.isOpen) return;
    if (now < link.receiver.busyUntil && now > Math.max(current.askedAt, link.pacing.quietUntil) + MAX_BUSY_MS) {
      this.end({ kind: "unreachable", why: "the line never falls silent; look for another master, or for noise" });
    } else if (link.prepare(now) && !link.holdsBack(current, now)) {
      link.send(current, now);
      link.flush();
      this.wakeBy(dueAt(current));
    }
  }

  onTime(asOf: number): void {
    const { link } = this;
    const now = this.environment.clock.now();
    link.onTime(asOf, now);
    const [open] = link.open;
    if (open && dueAt(open) <= asOf) link.settleForOdd(open, now);
    if (open?.isOpen && dueAt(open) <= asOf) {
      link.giveUp(open, { kind: "unknown", reason: "timeout" }, now);
      if (link.isOutOfStep) link.reset();
    } else if (open?.isOpen) {
      this.wakeBy(dueAt(open));
    }
    this.onChange();
  }

  onOutcome({ heard, bytes }: Question, outcome: Reply | Unknown): void {
    const { socket, loss, isStopping } = this.link.connection;
    if (outcome.kind === "reply") this.end(outcome);
    else if (loss && !socket && !isStopping) this.end({ kind: "unreachable", why: loss });
    else this.end({ kind: outcome.reason === "timeout" ? "timeout" : "cut-off", heard, bytes });
  }

  onLate({ read, sentAt }: Question, pdu: Uint8Array | undefined, now: number): void {
    if (pdu) this.onLateReply?.(read, pdu, now - sentAt);
  }

  onMisfit(): void {}

  onUnreachable(): void {
    this.end({ kind: "unreachable", why: this.link.diagnosis.lastError ?? "no answer" });
  }

  wakeBy(time: number): void {
    this.alarm.ringBy(time);
  }

  private onData(chunk: Uint8Array): void {
    if (this.current?.isOpen) this.current.bytes ??= chunk;
  }

  private end(result: ProbeResult): void {
    this.current?.result.resolve(result);
    this.current = undefined;
  }
}

const dueAt = ({ sentAt, wireMs, timeoutMs }: Question): number => sentAt + wireMs + timeoutMs;
