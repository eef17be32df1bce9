// Prometheus's text format, version 0.0.4.

import { COUNTER_NAMES, COUNTERS, type CounterName } from "../base/counters.ts";
import { type Histogram, ROUND_TRIP_BOUNDS_MS } from "../base/histogram.ts";
import type { FleetStatus } from "../fleet/source.ts";
import type { AuditStatus } from "../observe/audit.ts";
import type { Monitor } from "../observe/monitor.ts";
import { watchOf } from "../observe/plc-watch.ts";
import type { Gateway } from "../service/gateway.ts";
import { countOf } from "./plc-figures.ts";
import { type PlcStatus, type Status, snapshot } from "./status.ts";

type Labels = Record<string, string>;
type Sample = [labels: Labels, value: number, suffix?: string];

export interface Family {
  name: string;
  type: "counter" | "gauge" | "histogram";
  help: string;
  samples: Sample[];
}

type Reading<Source> = [name: string, help: string, read: (source: Source) => number | boolean];

const SERVICE_READINGS: Reading<Status>[] = [
  ["uptime_seconds", "Time since the proxy started", ({ service }) => service.uptimeSeconds],
  ["resident_memory_bytes", "Resident memory", ({ service }) => service.rssBytes],
  ["config_reloads_total", "Reloads applied", ({ service }) => service.configReloadCount],
  ["config_reloads_rejected_total", "Reloads rejected", ({ service }) => service.configReloadRejectedCount],
  ["config_valid", "0 while the latest config stands rejected", ({ service }) => service.configLastError === null],
  [
    "config_saved",
    "0 while the config in force cannot be saved in the state folder",
    ({ service }) => !service.configSaveError,
  ],
  ["history_healthy", "0 while the history's file cannot be used", ({ history }) => !history?.lastError],
];

const FLEET_READINGS: Reading<FleetStatus>[] = [
  ["fleet_revision", "The running revision, in fleet mode", ({ revision }) => revision],
  ["fleet_healthy", "0 while a store or the saved config is in trouble", ({ lastError }) => lastError === null],
];

const AUDIT_READINGS: Reading<AuditStatus>[] = [
  ["audit_lines_written_total", "Lines written to `auditFile`", ({ linesWritten }) => linesWritten],
  ["audit_lines_lost_total", "Writes that have no line in `auditFile`", ({ linesLost }) => linesLost],
  ["audit_healthy", "0 while `auditFile` cannot be written", ({ lastError }) => lastError === null],
];

const PLC_READINGS: Reading<PlcStatus>[] = [
  ["listener_bound", "1 if the PLC's port is listening", ({ listener }) => listener.state === "bound"],
  ["clients_connected", "Clients connected", ({ clients }) => clients.connected],
  [
    "backend_connected",
    "1 if the PLC is connected, or idle under `idleCloseMs`",
    ({ backend }) => ["connected", "idle"].includes(backend.state),
  ],
  ["backend_busy_ratio", "The share of the last 10 s in which the line was in use", ({ load }) => load.busyShare],
  ["backend_in_flight", "Requests on the wire", ({ backend }) => backend.inFlight],
  ["backend_queue_depth", "Requests waiting to be sent", ({ backend }) => backend.queueDepth],
  [
    "backend_suspended_units",
    "Unit ids whose reads are failed at once",
    ({ backend }) => backend.suspendedUnits.length,
  ],
  ["backend_refused_ranges", "Ranges that the PLC will not read whole", ({ backend }) => backend.refusedRanges],
  ["backend_cache_entries", "Entries in the cache", ({ backend }) => backend.cacheEntryCount],
  ["backend_cache_bytes", "Size of the cached replies", ({ backend }) => backend.cacheBytes],
  ["device_confidence", "Confidence that it is the same, live device, 0 to 1", ({ device }) => device.confidence],
];

/** `cacheHitCount` in the group `backend` is `mbproxy_backend_cache_hit_total`. */
export function metricOf(counter: CounterName): string {
  const path = `${COUNTERS[counter].group}.${counter.replace(/Count$/, "")}`;
  return `mbproxy_${path.replaceAll(".", "_").replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`)}_total`;
}

function histogramSamples(labels: Labels, { counts, sumMs }: Histogram): Sample[] {
  let total = 0;
  const buckets = [...counts].map((count, i): Sample => {
    const bound = ROUND_TRIP_BOUNDS_MS[i];
    total += count;
    return [{ ...labels, le: bound === undefined ? "+Inf" : String(bound / 1000) }, total, "_bucket"];
  });
  return [...buckets, [labels, sumMs / 1000, "_sum"], [labels, total, "_count"]];
}

export function metricFamilies(gateway: Gateway, monitor?: Monitor): Family[] {
  const status = snapshot(gateway, monitor);
  const { fleet, audit } = status;
  const running = gateway.service.running.map(({ plc }) => ({ plc, labels: { plc: plc.settings.name } }));
  const watched = running.flatMap(({ plc, labels }) => {
    const watch = watchOf(plc);
    return watch ? { watch, labels } : [];
  });
  const family = (name: string, help: string, samples: Sample[]): Family => ({
    name: `mbproxy_${name}`,
    type: name.endsWith("_total") ? "counter" : "gauge",
    help,
    samples,
  });
  const perPlc = (samplesOf: (plc: PlcStatus) => Sample[]): Sample[] =>
    status.plcs.flatMap((plc) =>
      samplesOf(plc).map(([labels, value]): Sample => [{ plc: plc.name, ...labels }, value]),
    );

  return [
    family("build_info", "The running version", [[{ version: status.service.version }, 1]]),
    ...SERVICE_READINGS.map(([name, help, read]) => family(name, help, [[{}, Number(read(status))]])),
    ...FLEET_READINGS.map(([name, help, read]) => family(name, help, fleet ? [[{}, Number(read(fleet))]] : [])),
    ...AUDIT_READINGS.map(([name, help, read]) => family(name, help, audit ? [[{}, Number(read(audit))]] : [])),
    ...PLC_READINGS.map(([name, help, read]) =>
      family(
        name,
        help,
        perPlc((plc) => [[{}, Number(read(plc))]]),
      ),
    ),
    family(
      "plc_health",
      "1, with the verdict's level and state as labels",
      perPlc(({ health: { level, state } }) => [[{ level, state }, 1]]),
    ),
    family(
      "backend_busy_seconds_total",
      "Time in which the line was in use",
      watched.map(({ watch, labels }) => [labels, watch.line.busyMs(watch.plc.clock.now()) / 1000]),
    ),
    {
      name: "mbproxy_clients_wait_seconds",
      type: "histogram",
      help: "Time from a client's request to its reply, cache hits included",
      samples: watched.flatMap(({ watch, labels }) => histogramSamples(labels, watch.waits)),
    },
    family(
      "certificate_expiry_seconds",
      "Time until the first certificate or revocation list in a file expires; negative once it has",
      status.certificates.map(({ file, secondsToExpiry }) => [{ file }, secondsToExpiry]),
    ),
    family(
      "certificate_not_valid_seconds",
      "Time until a file of TLS becomes valid; above 0, this machine's clock may be behind",
      status.certificates.map(({ file, secondsToValid }) => [{ file }, secondsToValid]),
    ),
    family(
      "device_state",
      "1, with the device's state as a label",
      perPlc(({ device }) => [[{ state: device.state }, 1]]),
    ),
    family(
      "backend_exceptions_total",
      "Exceptions from the PLC, by code in hex",
      perPlc(({ backend }) => Object.entries(backend.exceptionsByCode).map(([key, n]) => [{ code: key.slice(-2) }, n])),
    ),
    {
      name: "mbproxy_backend_round_trip_seconds",
      type: "histogram",
      help: "Time from sending a request to the PLC's reply",
      samples: running.flatMap(({ plc, labels }) => histogramSamples(labels, plc.roundTrips)),
    },
    ...COUNTER_NAMES.map(
      (counter): Family => ({
        name: metricOf(counter),
        type: "counter",
        help: COUNTERS[counter].meaning,
        samples: running.map(({ plc, labels }) => [labels, countOf(plc, counter)]),
      }),
    ),
  ];
}

/** Config names hold no control characters, so backslash and quote are all there is to escape. */
function formatLabels(labels: Labels): string {
  const pairs = Object.entries(labels).map(([name, value]) => `${name}="${value.replace(/[\\"]/g, "\\$&")}"`);
  return pairs.length > 0 ? `{${pairs.join(",")}}` : "";
}

export function renderMetrics(monitor: Monitor): string {
  const lines = metricFamilies(monitor.gateway, monitor).flatMap(({ name, type, help, samples }) => [
    `# HELP ${name} ${help}`,
    `# TYPE ${name} ${type}`,
    ...samples.map(([labels, value, suffix = ""]) => `${name}${suffix}${formatLabels(labels)} ${value}`),
  ]);
  return `${lines.join("\n")}\n`;
}
