import { NO_BYTES } from "../base/bytes.ts";
import { hasIds } from "../base/line-settings.ts";
import type { Exchange, Reply, Unknown, WireTap } from "../link/exchange.ts";
import type { Frame } from "../modbus/framing.ts";
import type { EndedTrip } from "../multiplexer/entry.ts";
import type { Line } from "../multiplexer/line.ts";
import type { Trace, TracedFrame } from "./trace.ts";

/** Bytes that make no frame are shown up to this many at a time. */
const MAX_UNFRAMED_BYTES = 512;

/** How busy one line is, and what is on it while a trace runs. Its entries share this. */
export class LineWatch implements WireTap {
  roundTrips = 0;
  roundTripMs = 0;
  private endedBusyMs = 0;
  /** The time up to which the line's use is in `endedBusyMs`. */
  private countedTo: number;
  private readonly traces = new Set<Trace>();
  private unframed = NO_BYTES;

  constructor(private readonly line: Line) {
    this.countedTo = line.context.clock.now();
  }

  busyMs(now: number): number {
    const since = this.line.sender.holders[0]?.sentAt ?? now;
    return this.endedBusyMs + Math.max(0, now - Math.max(since, this.countedTo));
  }

  /** Returns the line time that it is charged. Round trips that overlap count once, and `requestGapMs` is use too. */
  onRoundTrip(trip: EndedTrip, outcome: Reply | Unknown, now: number): number {
    const { sender, context } = this.line;
    // A read that was passed is counted as use with the one that passed it, and charged for its own part.
    let chargedMs = (trip.passedAt ?? now) - trip.sentAt;
    if (trip.passedAt === undefined) {
      const from = Math.max(this.countedTo, Math.min(trip.sentAt, sender.holders[0]?.sentAt ?? now));
      this.countedTo = Math.max(from, now + context.settings.connection.requestGapMs);
      this.endedBusyMs += this.countedTo - from;
      chargedMs = this.countedTo - (trip.isPassing ? Math.max(from, trip.sentAt) : from);
    }
    this.roundTrips++;
    this.roundTripMs += now - trip.sentAt;
    if (this.traces.size > 0 && outcome.kind === "unknown") {
      this.flushUnframed();
      const { unit, pdu } = trip.request;
      this.tell({ kind: "no-reply", transactionId: trip.transactionId, unit, pdu, reason: outcome.reason });
    }
    return chargedMs;
  }

  addTrace(trace: Trace): void {
    this.traces.add(trace);
    this.line.link.tap = this;
  }

  removeTrace(trace: Trace): void {
    this.traces.delete(trace);
    if (this.traces.size > 0) return;
    this.line.link.tap = undefined;
    this.unframed = NO_BYTES;
  }

  onSent({ transactionId, request: { unit, pdu }, isRepeated, isPassing, isResync }: Exchange): void {
    this.flushUnframed();
    const reason = isRepeated ? "repeat" : isPassing ? "pass" : isResync ? "resync" : undefined;
    this.tell({ kind: "request", transactionId, unit, pdu, reason });
  }

  onData(chunk: Uint8Array): void {
    const length = Math.min(MAX_UNFRAMED_BYTES, this.unframed.length + chunk.length);
    this.unframed = Buffer.concat([this.unframed, chunk], length);
  }

  onFrame(frame: Frame, named: Exchange | undefined): void {
    const exchange = named?.isOpen ? named : undefined;
    // On RTU a frame has no id of its own.
    const hasOwnId = hasIds(this.line.context.settings.protocol) || !exchange;
    this.unframed = NO_BYTES;
    this.tell({
      kind: "reply",
      transactionId: hasOwnId ? frame.transactionId : exchange.transactionId,
      unit: frame.unit,
      pdu: frame.pdu,
      asked: exchange?.request.pdu,
      waitMs: exchange && this.line.context.clock.now() - exchange.sentAt,
    });
  }

  private flushUnframed(): void {
    if (this.unframed.length > 0) this.tell({ kind: "bytes", transactionId: 0, unit: 0, pdu: this.unframed });
    this.unframed = NO_BYTES;
  }

  private tell(frame: TracedFrame): void {
    for (const trace of this.traces) trace.add(frame);
  }
}
