import { hex } from "../base/bytes.ts";
import { COUNTER_NAMES, COUNTERS, type CounterName, type Counters } from "../base/counters.ts";
import { utc } from "../base/format.ts";
import { type Histogram, ROUND_TRIP_BOUNDS_MS } from "../base/histogram.ts";
import type { SerialSettings } from "../base/serial.ts";
import type { DeviceState } from "../device/tracker.ts";
import type { ConnectionState } from "../link/connection.ts";
import type { Read } from "../modbus/request.ts";
import { suspendedUnitsOf, wrongRangesOf } from "../observe/health.ts";
import { watchOf } from "../observe/plc-watch.ts";
import { type Recent, recentOf } from "../observe/recent.ts";
import type { Plc } from "../plc/plc.ts";
import type { ListenProtocol } from "../plc/settings.ts";
import type { Port } from "../server/port.ts";
import type { RunningPlc } from "../service/duties.ts";

/** The counters that stand in one group of the status. */
type Group<Name extends string> = {
  [Key in CounterName as (typeof COUNTERS)[Key]["group"] extends Name ? Key : never]: number;
};

/** Always shown, so that monitoring finds them before they first happen. */
const COMMON_EXCEPTIONS = [1, 2, 3, 4];

interface Waits {
  count: number;
  sumMs: number;
  /** Cumulative, as in the metrics. What is over the last bound is in `count` alone. */
  buckets: { upToMs: number; count: number }[];
}

export interface PlcFigures extends Recent {
  name: string;
  host: string;
  port: number;
  serial: SerialSettings | null;
  /** 0 if its only client is a serial master. */
  listenPort: number;
  listenProtocol: ListenProtocol;
  listenSerial: SerialSettings | null;
  /** With two ports, the one that is in trouble. */
  listener: {
    address: string;
    state: Port["binding"]["state"];
    lastBindError: string | null;
    recoveryAttempts: number;
  };
  clients: Group<"clients"> & {
    connected: number;
    wait: Waits;
    remoteEndpoints: {
      remote: string;
      connectedAtUtc: string;
      pdusForwarded: number;
      subject: string | null;
      role: string | null;
    }[];
  };
  pdus: Group<"pdus"> & { byFc: Group<"pdus.byFc"> };
  backend: Group<"backend"> & {
    state: ConnectionState;
    lastError: string | null;
    hint: string | null;
    /** Since the proxy started. */
    hasAnswered: boolean;
    exceptionsByCode: Record<string, number>;
    lastRoundTripMs: number;
    inFlight: number;
    maxInFlight: number;
    queueDepth: number;
    suspendedUnits: number[];
    refusedRanges: number;
    /** Where longer reads are off, since the device answers them wrongly. */
    wrongRanges: Read[];
    sparedReadRatio: number;
    cacheHitRatio: number;
    cacheEntryCount: number;
    cacheBytes: number;
  };
  bytes: Group<"bytes">;
  device: { ip: string | null; mac: string | null; confidence: number; state: DeviceState };
}

/** What belongs to a line, such as its connections, is counted there and shown under each of its entries. */
export function countOf({ counters, line }: Plc, name: CounterName): number {
  return counters[name] + line.context.counters[name];
}

function group<Name extends string>(plc: Plc, name: Name): Group<Name> {
  const names = COUNTER_NAMES.filter((counter) => COUNTERS[counter].group === name);
  return Object.fromEntries(names.map((counter) => [counter, countOf(plc, counter)])) as Group<Name>;
}

export function hitRatio({
  cacheHitCount,
  cacheMissCount,
}: Pick<Counters, "cacheHitCount" | "cacheMissCount">): number {
  return cacheHitCount === 0 ? 0 : cacheHitCount / (cacheHitCount + cacheMissCount);
}

/** The reads that were shared or cached, less the proxy's own and repeated ones. A read that failed spares nothing. */
export function sparedRatio(all: readonly Counters[]): number {
  let [spared, reads] = [0, 0];
  for (const counters of all) {
    const shared = counters.cacheHitCount + counters.coalescedHitCount + counters.mergedReadCount;
    spared += Math.max(0, Math.min(shared, counters.reads - counters.readsSent));
    reads += counters.reads;
  }
  return spared === 0 ? 0 : spared / reads;
}

function waitsOf(histogram: Histogram | undefined): Waits {
  const upTo = (end?: number): number => histogram?.counts.subarray(0, end).reduce((sum, n) => sum + n) ?? 0;
  const buckets = ROUND_TRIP_BOUNDS_MS.map((upToMs, i) => ({ upToMs, count: upTo(i + 1) }));
  return { count: upTo(), sumMs: Math.round(histogram?.sumMs ?? 0), buckets };
}

export function plcFigures({ plc, ports }: RunningPlc): PlcFigures {
  const { binding, address } = ports.find((port) => port.binding.state !== "bound") ?? (ports[0] as Port);
  const watch = watchOf(plc);
  const { settings, counters, exceptionsByCode } = plc;
  const { link, device, sender, widener } = plc.line;
  const { identity, state } = device.tracker;
  const clients = ports.flatMap((port) => [...port.clients].filter(({ ways }) => ways.leadTo(plc)));
  const codes = [...new Set([...COMMON_EXCEPTIONS, ...exceptionsByCode.keys()])].sort((a, b) => a - b);
  return {
    name: settings.name,
    host: settings.host,
    port: settings.port,
    serial: plc.line.context.settings.serial ?? null,
    listenPort: settings.listenPort,
    listenProtocol: settings.listenProtocol,
    listenSerial: settings.listenSerial ?? null,
    listener: {
      address,
      state: binding.state,
      lastBindError: binding.lastBindError,
      recoveryAttempts: binding.recoveryAttempts,
    },
    clients: {
      connected: clients.length,
      ...group(plc, "clients"),
      wait: waitsOf(watch?.waits),
      remoteEndpoints: clients.map((client) => ({
        remote: client.remote,
        connectedAtUtc: utc(client.connectedAtWallMs),
        pdusForwarded: client.requestCount,
        subject: client.certificate?.subject ?? null,
        role: client.certificate?.role ?? null,
      })),
    },
    pdus: { ...group(plc, "pdus"), byFc: group(plc, "pdus.byFc") },
    backend: {
      state: link.connection.state,
      lastError: link.diagnosis.lastError,
      hint: plc.hint,
      hasAnswered: device.tracker.hasAnswered,
      ...group(plc, "backend"),
      exceptionsByCode: Object.fromEntries(
        codes.map((code) => [`code${hex(code, 2)}`, exceptionsByCode.get(code) ?? 0]),
      ),
      lastRoundTripMs: Math.round(plc.roundTrips.lastMs * 1000) / 1000,
      inFlight: link.open.length,
      maxInFlight: sender.maxInFlight,
      queueDepth: plc.queueDepth,
      suspendedUnits: suspendedUnitsOf(plc),
      refusedRanges: widener.refusals.count(plc.clock.now()),
      wrongRanges: wrongRangesOf(plc),
      sparedReadRatio: sparedRatio([counters]),
      cacheHitRatio: hitRatio(counters),
      cacheEntryCount: plc.cache.size,
      cacheBytes: plc.cache.bytes,
    },
    bytes: group(plc, "bytes"),
    device: { ip: identity?.ip ?? null, mac: identity?.mac ?? null, confidence: device.confidence, state },
    ...(watch?.recent ?? recentOf([])),
  };
}
