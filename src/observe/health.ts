// The one verdict on a PLC. The pages, `mbproxy status`, the metrics and the history all show what this says.
import { duration, percent } from "../base/format.ts";
import { firstOf } from "../base/lists.ts";
import { describeLine } from "../base/serial.ts";
import type { Streak } from "../base/streak.ts";
import type { Verdict } from "../history/recorder.ts";
import { describeRead } from "../modbus/describe.ts";
import type { Read } from "../modbus/request.ts";
import type { Plc } from "../plc/plc.ts";
import type { RunningPlc } from "../service/duties.ts";
import { BLAME_MINUTES, busiestClient, commonestException, MOST_NAMED, refusalOf } from "./blame.ts";
import { type PlcWatch, watchOf } from "./plc-watch.ts";
import { type LastMinute, type Load, recentOf } from "./recent.ts";
import { MINUTE_MS } from "./tally.ts";
import type { ClientRow } from "./traffic.ts";

/** Clients wait so many round trips, and at least so long: on a line that is mostly busy, and on any line. */
const OVERLOAD = { roundTrips: 4, busyShare: 0.5, busyWaitMs: 100, waitMs: 1000 };
/** Behind a slow PLC, even a short queue is longer than clients wait for. */
const LONG_QUEUE_MS = 2000;
/** Of the last minute's requests. A single try at a wrong address is no verdict, hence the least count. */
const BAD_SHARE = { warning: 0.2, fault: 0.9, leastCount: 3 };
/** A fault that a setting would cure is no verdict once it has not come up for so long. */
const HINT_MS = 5 * MINUTE_MS;

const fault = (state: string, why: () => string): Verdict => ({ level: "fault", state, why });
const warning = (state: string, why: () => string): Verdict => ({ level: "warning", state, why });
const WELL: Verdict = { level: "ok", state: "OK", why: () => "" };
const UNPROVEN: Verdict = { ...WELL, why: () => "Not proved: it has never answered, and nobody is asking it" };

export function portTrouble({ plc, ports }: RunningPlc): string | undefined {
  const port = ports.find(({ binding }) => binding.state !== "bound");
  const name = port?.address === plc.settings.listenSerial?.path ? port?.address : plc.settings.listenPort;
  return port && `Port ${name} is not open to clients: ${port.binding.lastBindError ?? "still trying"}`;
}

/** Under `idleCloseMs`, having no connection is no fault. */
export function linkTrouble({ line, settings }: Plc): string | undefined {
  const { connection, diagnosis } = line.link;
  if (connection.state === "connected" || connection.state === "idle") return undefined;
  return `Not connected to ${describeLine(settings)}: ${diagnosis.lastError ?? "still trying"}`;
}

const leadsTo = ({ settings: { units, unitIdMap } }: Plc, unit: number): boolean =>
  units?.some((own) => (unitIdMap[own] ?? own) === unit) ?? true;

export function suspendedUnitsOf(plc: Plc): number[] {
  return plc.line.rest.suspendedUnits(plc.clock.now()).filter((unit) => leadsTo(plc, unit));
}

/** Where longer reads are off, since the device answers them wrongly. */
export function wrongRangesOf(plc: Plc): Read[] {
  const { blockReads, mergeReads } = plc.settings;
  return blockReads || mergeReads ? plc.line.widener.checks.wrong.filter(({ unit }) => leadsTo(plc, unit)) : [];
}

function isOverloaded({ meanWaitMs, meanRoundTripMs, busyShare }: Load): boolean {
  const leastMs = busyShare >= OVERLOAD.busyShare ? OVERLOAD.busyWaitMs : OVERLOAD.waitMs;
  const tooLongMs = Math.max(leastMs, OVERLOAD.roundTrips * meanRoundTripMs);
  return meanRoundTripMs > 0 && meanWaitMs >= Math.min(tooLongMs, meanRoundTripMs + LONG_QUEUE_MS);
}

const shareOf = (count: number, of: number): number => (count < BAD_SHARE.leastCount ? 0 : count / of);

/** The proxy itself refuses much of what one client asks, or all of its writes, or turns clients away. */
function refusing(watch: PlcWatch, { requests, refused, turnedAway }: LastMinute): Verdict | undefined {
  const { traffic, plc } = watch;
  const now = plc.clock.now();
  const isLasting = (streak: Streak): boolean => streak.count >= BAD_SHARE.leastCount && streak.goesOn(now);
  const hasBadShare = (row: ClientRow): boolean => {
    const tally = row.sum(traffic.minuteAt(now), BLAME_MINUTES);
    return shareOf(tally.refused, tally.requests) >= BAD_SHARE.warning;
  };
  for (const row of traffic.clients.rows.values()) {
    const { refusal, refusals, refusedWrites } = row;
    if (!refusal) continue;
    const isRecent = now - refusal.request.arrivedAt < MINUTE_MS;
    if (!isLasting(refusals) && !isLasting(refusedWrites) && !(isRecent && hasBadShare(row))) continue;
    const why = (): string =>
      `The proxy refuses ${refused > 0 ? `${percent(refused / requests)} of ` : ""}requests; ${refusalOf(watch, refusal)}`;
    // A slow poller may have asked nothing in the last minute.
    const isNearlyAll = requests === 0 ? isLasting(refusals) : refused >= BAD_SHARE.fault * requests;
    return (isNearlyAll ? fault : warning)("Refusing", why);
  }
  if (turnedAway < (requests === 0 ? 1 : BAD_SHARE.leastCount)) return undefined;
  return warning(
    "Refusing",
    () => `Clients turned away in the last minute: ${turnedAway}. The last was ${plc.turnedAway}`,
  );
}

/** It leaves its device alone on purpose. */
export function offDuty({ plc: { duty, settings } }: RunningPlc): Verdict | undefined {
  if (duty === "disabled")
    return { level: "ok", state: "Disabled", why: () => "Its enabled is false, so clients get exception 0A" };
  return duty === "standby"
    ? { level: "ok", state: "Standby", why: () => `This machine does not have ${settings.listenHost}` }
    : undefined;
}

/** The worst thing about a PLC. */
export function verdictOf(running: RunningPlc): Verdict {
  const { plc } = running;
  const off = offDuty(running);
  if (off) return off;
  const watch = watchOf(plc);
  const { load, lastMinute } = watch?.recent ?? recentOf([]);
  const { tracker } = plc.line.device;
  const { lastError } = plc.line.link.diagnosis;
  const [port, link] = [portTrouble(running), linkTrouble(plc)];
  if (port) return fault("No port", () => port);
  if (link && plc.line.link.connection.isFailing) return fault("Down", () => link);
  // Making a connection anew is no trouble in itself.
  if (link && plc.line.context.counters.connectsSuccess === 0) return warning("Connecting", () => link);
  if (lastMinute.foreignRequests) {
    return warning(
      "Second master",
      () => "A second master polls on the same wires; give it a port of its own, with listenSerial",
    );
  }
  if (tracker.state === "disappeared") return fault("Silent", () => `Connected, but ${lastError}`);

  const refusal = watch && refusing(watch, lastMinute);
  const ofExceptions = shareOf(lastMinute.exceptions, lastMinute.requests);
  const exceptions = (): string =>
    `${percent(ofExceptions)} of requests get an exception from the PLC${watch ? commonestException(watch) : ""}`;
  const hint = plc.clock.now() - plc.hintedAt < HINT_MS ? plc.hint : null;
  const silentUnits = suspendedUnitsOf(plc);
  if (refusal?.level === "fault") return refusal;
  if (ofExceptions >= BAD_SHARE.fault) return fault("Exceptions", exceptions);
  if (silentUnits.length > 0)
    return warning("Unit silent", () => `No usable answer from unit ${silentUnits.join(", ")}`);
  if (lastMinute.connectionsDropped >= BAD_SHARE.leastCount && !hint) {
    return warning(
      "Unstable",
      () => `It keeps dropping the connection, ${lastMinute.connectionsDropped} times in the last minute: ${lastError}`,
    );
  }
  if (watch && isOverloaded(load)) {
    const times = `Clients wait ${duration(load.meanWaitMs)}, and the PLC takes ${duration(load.meanRoundTripMs)}`;
    return warning("Overloaded", () => times + busiestClient(watch));
  }
  if (refusal) return refusal;
  if (ofExceptions >= BAD_SHARE.warning) return warning("Exceptions", exceptions);
  if (hint) return warning("Needs a setting", () => `Lately ${hint}`);
  return lesserTrouble(plc, lastMinute) ?? (tracker.hasAnswered ? WELL : UNPROVEN);
}

function lesserTrouble(plc: Plc, { timeouts, failed, invalidBcdWarnings }: LastMinute): Verdict | undefined {
  const { state, identity } = plc.line.device.tracker;
  const wrong = wrongRangesOf(plc);
  if (wrong.length > 0) {
    const ranges = (): string[] => wrong.map((range) => `unit ${range.unit}, ${describeRead(range)}`);
    return warning(
      "Blocks off",
      () => `It answers long reads wrongly, so reads go singly in ${firstOf(ranges(), MOST_NAMED)}`,
    );
  }
  if (state.endsWith("_change"))
    return warning("Changed", () => `It is now ${identity?.mac ?? identity?.ip}, so its cache was flushed`);
  if (timeouts) return warning("Timeouts", () => `Unanswered in the last minute: ${timeouts}`);
  if (failed) return warning("Recovered", () => `Requests failed in the last minute: ${failed}`);
  return invalidBcdWarnings
    ? warning("Not BCD", () => "A tagged register holds no valid BCD; the log names it")
    : undefined;
}
