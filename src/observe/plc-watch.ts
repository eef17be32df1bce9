import { u8 } from "../base/bytes.ts";
import { Histogram } from "../base/histogram.ts";
import { describeLine } from "../base/serial.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { isException } from "../modbus/protocol.ts";
import { onlyReads } from "../modbus/request.ts";
import type { EndedTrip } from "../multiplexer/entry.ts";
import type { ClientRequest } from "../plc/client-request.ts";
import type { Ending, Observer } from "../plc/observer.ts";
import type { Plc } from "../plc/plc.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { type Fate, fateOf, reasonOf } from "./fate.ts";
import type { LineWatch } from "./line-watch.ts";
import { type Reading, TREND_POINTS } from "./recent.ts";
import { Trace, type TracedFrame } from "./trace.ts";
import { Traffic } from "./traffic.ts";
import { FinishedWrite } from "./writes.ts";

export const RECENT_WRITES = 100;

/** What is to be kept. Every entry's watch shares one of these, so a reload reaches them all. */
export interface Wanted {
  /** There is a status port to show figures on. */
  readonly keepsFigures: boolean;
  /** It has a token, without which no value is shown. */
  readonly keepsValues: boolean;
  readonly audit: { add(write: FinishedWrite): void } | undefined;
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
  /** Oldest first, here and below. */
  readonly readings: Reading[] = [];
  readonly writes: FinishedWrite[] = [];
  traces: readonly Trace[] = [];
  private sampledUnder: PlcSettings;
  private requests = 0;
  private exceptions = 0;
  private failed = 0;
  private lineWaits = 0;
  private lineWaitMs = 0;

  constructor(
    readonly plc: Plc,
    readonly line: LineWatch,
    private readonly wanted: Wanted,
  ) {
    this.traffic = new Traffic(plc.clock.now());
    this.sampledUnder = plc.settings;
    this.takeReading();
  }

  /** The sample tells what requests cost, which under other settings they no longer do. */
  applySettings(): void {
    if (this.plc.settings !== this.sampledUnder) this.traffic.sample.clear();
    this.sampledUnder = this.plc.settings;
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
    this.traffic.add(request, fate, code, now);
    if (this.traces.length === 0) return;
    const { client, frame } = request;
    const reason = reasonOf(ending);
    this.tell({ kind: "reply", client: client.remote, ...frame, pdu: reply, asked: frame.pdu, waitMs, fate, reason });
  }

  get reading(): Reading {
    const { requests, exceptions, failed, lineWaits: waits, lineWaitMs: waitMs } = this;
    const { timeouts, invalidBcdWarnings } = this.plc.counters;
    const { roundTrips, roundTripMs } = this.line;
    const at = this.plc.clock.now();
    const busyMs = this.line.busyMs(at);
    return {
      at,
      requests,
      exceptions,
      failed,
      timeouts,
      invalidBcdWarnings,
      foreignRequests: this.plc.line.context.counters.foreignRequests,
      waits,
      waitMs,
      roundTrips,
      roundTripMs,
      busyMs,
    };
  }

  takeReading(): void {
    if (this.readings.push(this.reading) > TREND_POINTS + 1) this.readings.shift();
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
    else if (code !== 0 && fate !== "refused") this.exceptions++;
    if (!waitedForLine) return;
    this.lineWaits++;
    this.lineWaitMs += waitMs;
  }

  private onWrite(request: ClientRequest, ending: Ending, reply: Uint8Array): void {
    const { audit, keepsValues } = this.wanted;
    // A read of the wrong size is only taken for a write if it is forwarded.
    if (!(audit || keepsValues) || (ending.kind === "refused" && onlyReads(request.frame.pdu))) return;
    const write = new FinishedWrite(request, ending, reply, this.plc.clock.wallMs());
    audit?.add(write);
    if (keepsValues && this.writes.push(write) > RECENT_WRITES) this.writes.shift();
  }

  private tell(frame: TracedFrame): void {
    for (const trace of this.traces) trace.add(frame);
  }
}
