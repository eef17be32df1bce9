import { copyOf, Inbox, Outbox } from "../base/bytes.ts";
import { type Clock, Timeout } from "../base/clock.ts";
import type { Socket } from "../base/io.ts";
import { characterMs, frameGapMs, type SerialSettings, sureSilenceMs } from "../base/serial.ts";
import type { Frame } from "../modbus/framing.ts";
import { MAX_VENDOR_PDU_BYTES } from "../modbus/protocol.ts";
import { rtu, rtuFrameSize } from "../modbus/rtu.ts";
import { lastRequestOnBus, measureRequest } from "../modbus/rtu-requests.ts";

const MAX_FRAME_BYTES = rtuFrameSize(MAX_VENDOR_PDU_BYTES);
const SHORTEST_FRAME_BYTES = rtuFrameSize(1);

export interface BusEvents {
  /** To any unit. The gap after it has passed, so a reply may go at once. */
  onRequest(frame: Frame): void;
  onFrameDropped(): void;
}

/** An open serial port on which the proxy plays a device: it hears the master's requests, and answers in its turn. */
export class Bus {
  private readonly inbox = new Inbox();
  /** The places in the inbox at which the line was silent for a frame gap. */
  private silences: number[] = [];
  private lastDataAt = 0;
  private readonly gap: Timeout;
  private readonly outbox = new Outbox();
  /** Nothing has been said since the latest request. */
  private isOurTurn = false;
  private cancelReply: (() => void) | undefined;
  /** The latest reply, until its echo has come or something else has. */
  private sent: Buffer | undefined;
  /** A timeout ends this, and not the time of reading, since a stall of the process makes an echo look late. */
  private isEchoDue = false;
  private readonly echoWait: Timeout;
  /** The latest bytes came while an echo was due. */
  private isPrompt = false;
  private hasEcho: boolean | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly serial: SerialSettings,
    private readonly clock: Clock,
    private readonly events: BusEvents,
  ) {
    this.gap = new Timeout(clock.fine ?? clock, (asOf) => this.onSilence(asOf));
    this.echoWait = new Timeout(clock, () => {
      this.isEchoDue = false;
    });
  }

  onData(chunk: Uint8Array): void {
    const { inbox, serial } = this;
    const now = this.clock.now();
    // A driver that turns the line round often adds a zero. That is no talk, though it may be the id of unit 0.
    if (chunk.some((byte) => byte !== 0)) this.isOurTurn = false;
    if (now - this.lastDataAt > sureSilenceMs(serial) || inbox.length > MAX_FRAME_BYTES) this.dropGarbled();
    this.lastDataAt = now;
    this.isPrompt = this.isEchoDue;
    inbox.push(chunk);
    this.gap.ringBy(now + frameGapMs(serial));
  }

  /** It is dropped if anyone has spoken since the request, for which the port is read once more. */
  reply(unit: number, pdu: Uint8Array): void {
    this.cancelReply?.();
    this.cancelReply = this.clock.afterInput(() => {
      if (!this.isOurTurn) return;
      const { outbox, serial } = this;
      this.isOurTurn = false;
      outbox.length = 0;
      rtu.put(outbox, 0, unit, pdu);
      this.sent = Buffer.from(copyOf(outbox.bytes, 0, outbox.length));
      this.isEchoDue = true;
      this.echoWait.clear();
      this.echoWait.ringIn(outbox.length * characterMs(serial) + sureSilenceMs(serial));
      outbox.writeTo(this.socket);
    });
  }

  onDrain(): void {
    if (this.outbox.length > 0) this.outbox.writeTo(this.socket);
  }

  stop(): void {
    this.gap.clear();
    this.echoWait.clear();
    this.cancelReply?.();
  }

  private onSilence(asOf: number): void {
    const { inbox } = this;
    const gapEndsAt = this.lastDataAt + frameGapMs(this.serial);
    if (asOf < gapEndsAt) {
      this.gap.ringBy(gapEndsAt);
      return;
    }
    this.dropEcho();
    const { bytes } = inbox;
    if (bytes.length === 0) return;
    const found = lastRequestOnBus(inbox, this.silences);
    if (!found) {
      this.silences.push(bytes.length);
      return;
    }
    const before = bytes.subarray(0, found === "other" ? 0 : -rtuFrameSize(found.pdu.length));
    if (found !== "other" && this.sent && before.length === 0 && !this.sent.equals(bytes)) this.hasEcho ??= false;
    if (before.length >= SHORTEST_FRAME_BYTES && this.silences.length > 0) this.events.onFrameDropped();
    inbox.clear();
    this.silences = [];
    this.sent = undefined;
    if (found === "other") return;
    this.cancelReply?.();
    this.isOurTurn = true;
    this.events.onRequest(found);
  }

  /**
   * The echo of an acknowledgement is the write itself, and would be carried out and acknowledged for ever. So it counts
   * as a new write only on an adapter that has been seen not to echo.
   */
  private dropEcho(): void {
    const { sent, inbox } = this;
    const start = sent ? Buffer.from(inbox.bytes).indexOf(sent) : -1;
    if (!sent || start < 0) return;
    const isRequestToo = measureRequest(sent, 0) !== undefined;
    if (isRequestToo && !(this.serial.echo || (this.hasEcho ?? this.isPrompt))) return;
    if (!isRequestToo) this.hasEcho = true;
    const rest = inbox.bytes.subarray(start + sent.length);
    inbox.clear();
    inbox.push(rest);
    this.silences = [];
    this.sent = undefined;
  }

  private dropGarbled(): void {
    if (this.inbox.length >= SHORTEST_FRAME_BYTES) {
      this.events.onFrameDropped();
      // That may have been the echo.
      this.sent = undefined;
    }
    this.inbox.clear();
    this.silences = [];
  }
}
