import type { SerialSettings } from "../base/serial.ts";
import type { Finding } from "../framing/awaited.ts";
import { describe } from "../framing/findings.ts";
import { isBroadcastWrite } from "../modbus/request.ts";
import type { LinkContext } from "./context.ts";
import type { Exchange, ReplyHistory } from "./exchange.ts";

/** This many garbled frames, with no reply between them, are more than bad luck. */
export const GARBLED_RUN = 3;
/** A hang-up at the first request after this much quiet, twice running, is a device that forgets idle connections. */
const LONG_QUIET_MS = 1000;
/** Two late replies within this many answers are a timeout that is too short, until as many have come in time. */
const ANSWERS_IN_TIME = 20;

/** Reports what goes wrong on a link: in the log, the counters and the status. Nothing reads it to decide anything. */
export class Diagnosis {
  lastError: string | null = null;
  /** The latest fault that a setting would cure. It stands until a reload, or until the same request is answered. */
  hint: string | null = null;
  hintedAt = -Infinity;
  /** The log's last word on the connection is that it has ended. */
  hasToldLoss = false;
  private hintFor: ReplyHistory | undefined;
  private garbledInARow = 0;
  private answersSinceLate = Infinity;
  private lateHint: string | undefined;
  /** The exchange that last ended a long quiet, and whether the device hung up on the one before. */
  private afterQuiet: { readonly exchange: Exchange; readonly wasForgotten: boolean } | undefined;
  private hungUpOn: Exchange | undefined;

  constructor(private readonly context: LinkContext) {}

  sent(exchange: Exchange, quietMs: number): void {
    if (quietMs < LONG_QUIET_MS || exchange.isRepeated) return;
    this.afterQuiet = { exchange, wasForgotten: this.hungUpOn !== undefined };
    this.hungUpOn = undefined;
  }

  discarded(what: string): void {
    this.context.counters.discardedReplies++;
    this.context.log.emit("multiplex.reply.discarded", `discarded ${what}`);
  }

  answered({ history }: Exchange): void {
    if (history === this.hintFor || this.garbledInARow >= GARBLED_RUN) this.hint = null;
    if (++this.answersSinceLate === ANSWERS_IN_TIME && this.hint === this.lateHint) this.hint = null;
    this.garbledInARow = 0;
  }

  late({ hasTimedOut, request, sentAt, timeoutMs }: Exchange, now: number): void {
    if (!hasTimedOut) return;
    if (this.answersSinceLate < ANSWERS_IN_TIME) {
      const what = `unit ${request.unit} answered after ${Math.round(now - sentAt)} ms, and the timeout is ${timeoutMs} ms`;
      this.lateHint = `${what}, so it may need a longer connection.backendRequestTimeoutMs`;
      this.advise(this.lateHint, undefined);
    }
    this.answersSinceLate = 0;
  }

  garbled({ baud, mode }: SerialSettings): void {
    this.context.counters.crcErrors++;
    this.lastError = "a frame came garbled, with a wrong CRC or LRC";
    this.context.log.emit("backend.crc_error", this.lastError);
    if (++this.garbledInARow < GARBLED_RUN) return;
    const cure = `check that the devices' baud rate and parity are ${baud} ${mode}, and that A and B are not swapped`;
    this.advise(`frame after frame came garbled; ${cure}`, undefined);
  }

  secondMaster(unit: number): void {
    this.context.counters.foreignRequests++;
    this.context.log.emit("backend.second_master", `a second master on these wires sent a request to unit ${unit}`);
  }

  wrongEcho(hasEcho: boolean): void {
    if (this.hint !== null) return;
    this.advise(
      `the adapter ${hasEcho ? "repeated" : "did not repeat"} a request; set serial.echo to ${hasEcho}`,
      undefined,
    );
  }

  /** The entry that asked logs it. */
  timedOut(exchange: Exchange): void {
    const { request, timeoutMs, heard } = exchange;
    if (heard) {
      const sent = `the PLC sent ${describe(heard)}`;
      this.lastError = `${sent}; nothing usable came from unit ${request.unit} within ${timeoutMs} ms`;
      if (heard.cure) this.advise(sent, exchange);
      return;
    }
    this.lastError = `no reply from unit ${request.unit} within ${timeoutMs} ms`;
    if (!isBroadcastWrite(request) || exchange.isExpectedToAnswer) return;
    const advice = "if unit 0 is the broadcast address there, set broadcast";
    this.lastError += `; ${advice}`;
    this.advise(`a write to unit 0 went unanswered; ${advice}`, exchange);
  }

  /** `oldest`, here and below, is the oldest exchange that this costs. */
  outOfStep(finding: Finding, oldest: Exchange | undefined): void {
    const reason = `the PLC sent ${describe(finding)}`;
    if (finding.cure) this.advise(reason, oldest);
    this.disconnected(reason);
  }

  hungUp(oldest: Exchange | undefined): void {
    if (!oldest) {
      this.context.log.emit("backend.idle_closed", "the PLC closed an idle connection");
      return;
    }
    this.disconnected("the PLC ended the connection with a request open");
    if (this.afterQuiet?.exchange !== oldest) return;
    this.hungUpOn = oldest;
    // A read goes once more, so only a write is worth a hint.
    if (!this.afterQuiet.wasForgotten || !oldest.request.write) return;
    this.advise(
      "the PLC hung up at the first request after a quiet spell, so it may need connection.idleCloseMs",
      oldest,
    );
  }

  disconnected(reason: string): void {
    this.lastError = reason;
    this.hasToldLoss = true;
    this.context.counters.connectionsDropped++;
    this.context.log.emit("backend.disconnected", `${reason}; reconnecting`);
  }

  /** An event of its own, so that the log's rate limit on other faults cannot hide it. */
  private advise(hint: string, exchange: Exchange | undefined): void {
    this.hint = hint;
    this.hintedAt = this.context.clock.now();
    this.hintFor = exchange?.history;
    this.context.log.emit("backend.needs_setting", hint);
  }
}
