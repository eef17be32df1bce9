import { u8 } from "../base/bytes.ts";
import { Histogram } from "../base/histogram.ts";
import { describeLine } from "../base/serial.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { isException, readsBits } from "../modbus/protocol.ts";
import { onlyReads, writeOf } from "../modbus/request.ts";
import type { EndedTrip } from "../multiplexer/entry.ts";
import type { ClientRequest } from "../plc/client-request.ts";
import type { Ending, Observer } from "../plc/observer.ts";
import type { Plc } from "../plc/plc.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { WritableRanges } from "../plc/write-rules.ts";
import { type Fate, fateOf, reasonOf } from "./fate.ts";
import type { LineWatch } from "./line-watch.ts";
import { MINUTE_POINTS, type Reading, type Recent, recentOf } from "./recent.ts";
import { RecentWrites } from "./recent-writes.ts";
import { Trace, type TracedFrame } from "./trace.ts";
import { type BlockRow, Traffic } from "./traffic.ts";
import { FinishedWrite } from "./writes.ts";

/** What is to be kept. Every entry's watch shares one of these, so a reload reaches them all. */
export interface Wanted {
  /** There is a status port to show figures on, or a history that is made from them. */
  readonly keepsFigures: boolean;
  /** It has a token, without which no value is shown. */
  readonly keepsValues: boolean;
  readonly audit: { add(write: FinishedWrite, isHeartbeat: boolean): void } | undefined;
}

export function watchOf({ observer }: Plc): PlcWatch | undefined {
  return observer instanceof PlcWatch ? observer : undefined;
}

/** All that is observed of one entry. */
export class PlcWatch implements Observer {
  onArrival: ((request: ClientRequest) => void) | undefined = undefined;
  /** From each request's arrival to its reply. */
  readonly waits = new Histogram();
  readonly traffic: Traffic;
  /** Oldest first. */
  readonly readings: Reading[] = [];
  readonly writes = new RecentWrites();
  traces: readonly Trace[] = [];
  private sampledUnder: PlcSettings;
  private requests = 0;
  private exceptions = 0;
  private failed = 0;
  private refused = 0;
  private heartbeats: WritableRanges;
  private lineWaits = 0;
  private lineWaitMs = 0;

  constructor(
    readonly plc: Plc,
    readonly line: LineWatch,
    private readonly wanted: Wanted,
  ) {
    this.traffic = new Traffic(plc.clock.now());
    this.sampledUnder = plc.settings;
    this.heartbeats = new WritableRanges(plc.settings.heartbeatWrites);
    this.takeReading();
  }

  /** What requests have cost, and which were refused, says nothing under other settings. */
  applySettings(): void {
    const { settings } = this.plc;
    if (settings === this.sampledUnder) return;
    this.sampledUnder = settings;
    this.heartbeats = new WritableRanges(settings.heartbeatWrites);
    this.traffic.sample.clear();
    for (const row of this.traffic.clients.rows.values()) row.refusal = undefined;
  }

  onRoundTrip(trip: EndedTrip, outcome: Reply | Unknown, now: number): void {
    const { waiters } = trip;
    const lineMs = this.line.onRoundTrip(trip, outcome, now);
    for (const waiter of waiters) waiter.lineMs += lineMs / waiters.length;
    if (waiters[0]) waiters[0].ownTrips++;
  }

  onFinished(request: ClientRequest, ending: Ending, reply: Uint8Array): void {
    if (request.write) this.onWrite(request, ending, reply);
    if (!this.wanted.keepsFigures) return;
    const now = this.plc.clock.now();
    const waitMs = now - request.arrivedAt;
    const fate = fateOf(request, ending);
    // A broadcast's exception is made up, and says nothing against the device.
    const isMadeUp = fate === "abandoned" || (fate === "sent" && ending.kind !== "reply");
    const code = isException(reply) && !isMadeUp ? u8(reply, 1) : 0;
    this.count(fate, code, waitMs, request.ownTrips > 0 || ending.kind === "reply" || reasonOf(ending) === "expired");
    const row = this.traffic.add(request, fate, code, now);
    if (this.wanted.keepsValues && code === 0) this.keepValues(row, request, ending, reply);
    if (this.traces.length === 0) return;
    const { client, frame } = request;
    const reason = reasonOf(ending);
    this.tell({ kind: "reply", client: client.remote, ...frame, pdu: reply, asked: frame.pdu, waitMs, fate, reason });
  }

  get reading(): Reading {
    const { counters, line, clock } = this.plc;
    const at = clock.now();
    return {
      at,
      requests: this.requests,
      exceptions: this.exceptions,
      failed: this.failed,
      refused: this.refused,
      timeouts: counters.timeouts,
      invalidBcdWarnings: counters.invalidBcdWarnings,
      foreignRequests: line.context.counters.foreignRequests,
      connectionsDropped: line.context.counters.connectionsDropped,
      turnedAway: counters.connectionsRefused + counters.handshakesRefused,
      sent: counters.requestsSent,
      waits: this.lineWaits,
      waitMs: this.lineWaitMs,
      roundTrips: this.line.roundTrips,
      roundTripMs: this.line.roundTripMs,
      busyMs: this.line.busyMs(at),
    };
  }

  get recent(): Recent {
    return recentOf([...this.readings, this.reading]);
  }

  takeReading(): void {
    if (this.readings.push(this.reading) > MINUTE_POINTS + 1) this.readings.shift();
  }

  startTrace(): Trace {
    const { clock, settings, line } = this.plc;
    const device = describeLine(settings);
    const ip = line.device.tracker.identity?.ip ?? null;
    const trace: Trace = new Trace(clock, { kind: "start", plc: settings.name, device, ip }, () => {
      this.line.removeTrace(trace);
      this.traces = this.traces.filter((other) => other !== trace);
      if (this.traces.length === 0) this.onArrival = undefined;
    });
    this.traces = [...this.traces, trace];
    this.line.addTrace(trace);
    this.onArrival = ({ client, frame }) => this.tell({ kind: "request", client: client.remote, ...frame });
    return trace;
  }

  endTraces(reason: string): void {
    for (const trace of this.traces) trace.end(reason);
  }

  private count(fate: Fate, code: number, waitMs: number, waitedForLine: boolean): void {
    this.requests++;
    this.waits.add(waitMs);
    if (fate === "failed") this.failed++;
    else if (fate === "refused") this.refused++;
    else if (code !== 0) this.exceptions++;
    if (!waitedForLine) return;
    this.lineWaits++;
    this.lineWaitMs += waitMs;
  }

  private keepValues(row: BlockRow, request: ClientRequest, ending: Ending, pdu: Uint8Array): void {
    if (!request.isTableRead || readsBits(request.fc) || this.plc.settings.tags.isEmpty) return;
    const { rewriter, storedAt } = request;
    if (ending.kind === "hit") row.seen = { pdu, receivedAt: storedAt, rewriter };
    else if (ending.kind === "reply" && !ending.isOdd) row.seen = { pdu, receivedAt: ending.receivedAt, rewriter };
  }

  private onWrite(request: ClientRequest, ending: Ending, reply: Uint8Array): void {
    const { pdu } = request.frame;
    // A read of the wrong size is only taken for a write if it is forwarded.
    if (ending.kind === "refused" && onlyReads(pdu)) return;
    const write = new FinishedWrite(request, ending, reply, this.plc.clock.wallMs());
    const written = this.plc.settings.heartbeatWrites.length > 0 && writeOf(0, pdu);
    this.wanted.audit?.add(write, written ? this.heartbeats.cover(written) : false);
    if (this.wanted.keepsFigures) this.writes.add(write);
  }

  private tell(frame: TracedFrame): void {
    for (const trace of this.traces) trace.add(frame);
  }
}
