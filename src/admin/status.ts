import { DAY_MS } from "../base/clock.ts";
import { age, utc } from "../base/format.ts";
import { COMMIT, VERSION } from "../base/version.ts";
import { EXPIRY_WARNING_DAYS } from "../config/certificates.ts";
import type { FleetStatus } from "../fleet/source.ts";
import type { HistoryStatus } from "../history/history-file.ts";
import type { Verdict } from "../history/recorder.ts";
import type { AuditStatus } from "../observe/audit.ts";
import { linkTrouble, offDuty, portTrouble, verdictOf } from "../observe/health.ts";
import type { Monitor } from "../observe/monitor.ts";
import type { RunningPlc } from "../service/duties.ts";
import type { Gateway } from "../service/gateway.ts";
import { hitRatio, type PlcFigures, plcFigures, sparedRatio } from "./plc-figures.ts";

const TOTALLED = [
  "cacheHitCount",
  "cacheMissCount",
  "cacheInvalidations",
  "cacheEntryCount",
  "cacheBytes",
  "coalescedHitCount",
  "coalescedMissCount",
  "coalescedResponseToDeadUpstream",
  "mergedReadCount",
  "blockReadCount",
  "blockHitCount",
  "refreshAheadCount",
] as const;

export interface PlcStatus extends PlcFigures {
  health: Omit<Verdict, "why"> & { reason: string };
}

export interface Status {
  service: {
    version: string;
    commit: string;
    uptimeSeconds: number;
    rssBytes: number;
    configLastReloadUtc: string | null;
    configReloadCount: number;
    configReloadRejectedCount: number;
    configLastError: string | null;
    configErrors: readonly string[];
    configIsSaved: boolean;
    configSaveError: string | null;
    configLastChanged: readonly string[];
  };
  fleet: FleetStatus | undefined;
  audit: AuditStatus | undefined;
  history: HistoryStatus | undefined;
  certificates: {
    file: string;
    subject: string | null;
    expiresUtc: string;
    secondsToExpiry: number;
    secondsToValid: number;
  }[];
  listeners: { bound: number; configured: number };
  totals: Record<(typeof TOTALLED)[number] | "cacheHitRatio" | "sparedReadRatio" | "clientsConnected", number>;
  plcs: PlcStatus[];
}

export function plcStatus(running: RunningPlc): PlcStatus {
  const { level, state, why } = verdictOf(running);
  return { ...plcFigures(running), health: { level, state, reason: why() } };
}

/** Holds no register value and no secret. `running` are the PLCs that it tells of. */
export function snapshot(gateway: Gateway, monitor?: Monitor, running = gateway.service.running): Status {
  const plcs = running.map(plcStatus);
  const ports = new Set(running.flatMap((each) => each.ports));
  const sums = Object.fromEntries(
    TOTALLED.map((name) => [name, plcs.reduce((sum, plc) => sum + plc.backend[name], 0)]),
  ) as Record<(typeof TOTALLED)[number], number>;
  return {
    service: {
      version: VERSION,
      commit: COMMIT,
      uptimeSeconds: Math.floor((gateway.environment.clock.now() - gateway.startedAt) / 1000),
      rssBytes: residentBytes(),
      configLastReloadUtc: gateway.lastReload ? utc(gateway.lastReload.wallMs) : null,
      configReloadCount: gateway.reloadCount,
      configReloadRejectedCount: gateway.reloadRejectedCount,
      configLastError: gateway.lastError,
      configErrors: gateway.errors,
      configIsSaved: gateway.isOnSavedConfig,
      configSaveError: gateway.lastGood?.lastError ?? null,
      configLastChanged: gateway.lastReload?.changed ?? [],
    },
    fleet: gateway.fleet?.status,
    audit: monitor?.audit?.status,
    history: monitor?.recorder.file?.status,
    certificates: gateway.expiries.map(({ file, subject, expiresWallMs, fromWallMs }) => ({
      file,
      subject,
      expiresUtc: utc(expiresWallMs),
      secondsToExpiry: Math.floor((expiresWallMs - gateway.environment.clock.wallMs()) / 1000),
      secondsToValid: Math.max(0, Math.ceil((fromWallMs - gateway.environment.clock.wallMs()) / 1000)),
    })),
    listeners: { bound: plcs.filter((plc) => plc.listener.state === "bound").length, configured: plcs.length },
    totals: {
      ...sums,
      cacheHitRatio: hitRatio(sums),
      sparedReadRatio: sparedRatio(running.map(({ plc }) => plc.counters)),
      clientsConnected: [...ports].reduce((sum, { clients }) => sum + [...clients].length, 0),
    },
    plcs,
  };
}

/** Reading it takes a descriptor, and the status matters most when there is none left. */
function residentBytes(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    return 0;
  }
}

/** What is wrong with the gateway as a whole. */
export function serviceTroubles({ service, fleet, audit, history, certificates = [] }: Status): string[] {
  return [
    service.configLastError &&
      `The latest config was rejected, so ${service.configIsSaved ? "the proxy started on the saved one" : "the old one runs"}:\n${service.configErrors?.join("\n") ?? service.configLastError}`,
    service.configSaveError && `A restart could not fall back on this config: ${service.configSaveError}`,
    fleet?.lastError && `Revision ${fleet.revision} runs on, but the fleet sync has trouble: ${fleet.lastError}`,
    audit?.lastError && `The audit file cannot be written: ${audit.lastError}`,
    audit?.linesLost && `Writes that are missing from the audit file: ${audit.linesLost}`,
    history?.lastError &&
      `The history is kept only in memory, since ${history.file} cannot be used: ${history.lastError}`,
    ...certificates.map(
      ({ file, secondsToValid }) =>
        secondsToValid > 0 && `${file} is not valid for another ${age(secondsToValid)}; check this machine's clock`,
    ),
    ...certificates
      .filter(({ secondsToExpiry }) => secondsToExpiry * 1000 < EXPIRY_WARNING_DAYS * DAY_MS)
      .map(
        ({ file, expiresUtc, secondsToExpiry }) =>
          `${file} ${secondsToExpiry < 0 ? "expired" : "expires"} on ${expiresUtc.slice(0, 10)}${secondsToExpiry < 0 ? ", by this machine's clock" : ""}`,
      ),
  ].flatMap((trouble) => trouble || []);
}

/** It should be serving, and no client can reach any PLC. */
export function hasNoPort({ service }: Gateway): boolean {
  const duties = service.running.map(({ plc }) => plc.duty);
  return duties.includes("closed") && !duties.includes("serving");
}

/** Each port that is not bound, and each PLC that is not connected. */
export function readinessProblems({ service }: Gateway): string[] {
  return service.running
    .filter((running) => !offDuty(running))
    .flatMap((running) =>
      [portTrouble(running), running.plc.duty === "serving" && linkTrouble(running.plc)].flatMap((why) =>
        why ? `${running.plc.settings.name}: ${why}` : [],
      ),
    );
}
