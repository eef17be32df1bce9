// The one verdict on a PLC. The page, `mbproxy status` and the metrics all show what this says.

import { firstOf } from "../base/lists.ts";
import { describeLine } from "../base/serial.ts";
import { describeException, describeRead, describeTarget } from "../modbus/describe.ts";
import type { PlcWatch } from "../observe/plc-watch.ts";
import type { Load } from "../observe/recent.ts";
import { MINUTE_MS } from "../observe/tally.ts";
import { busiest } from "../observe/traffic-report.ts";
import { duration, percent } from "./format.ts";
import type { PlcFigures } from "./plc-figures.ts";

export interface Health {
  readonly level: "fault" | "warning" | "ok";
  /** A word or two. */
  readonly state: string;
  /** In plain words. Empty when all is well. */
  readonly reason: string;
}

/** Clients wait so many round trips, and at least so long: on a line that is mostly busy, and on any line. */
const OVERLOAD = { roundTrips: 4, busyShare: 0.5, busyWaitMs: 100, waitMs: 1000 };
/** Behind a slow PLC, even a short queue is longer than clients wait for. */
const LONG_QUEUE_MS = 2000;
/** With less of the work than this, a client is the busiest of several and not the cause. */
const BLAME_SHARE = 1 / 3;
const MOST_ASKERS = 2;
/** Of the last minute's requests. A single try at a wrong address is no verdict, hence the least count. */
const BAD_SHARE = { warning: 0.2, fault: 0.9, leastCount: 3 };
/** This minute and the one before. */
const BLAME_MINUTES = 2;

const fault = (state: string, reason: string): Health => ({ level: "fault", state, reason });
const warning = (state: string, reason: string): Health => ({ level: "warning", state, reason });

export function portTrouble({ listener, listenPort, listenSerial }: PlcFigures): string | undefined {
  const port = listener.address === listenSerial?.path ? listener.address : listenPort;
  return listener.state === "bound"
    ? undefined
    : `Port ${port} is not open to clients: ${listener.lastBindError ?? "still trying"}`;
}

/** Under `idleCloseMs`, having no connection is no fault. */
export function isReachable({ backend }: PlcFigures): boolean {
  return backend.state === "connected" || backend.state === "idle";
}

export function linkTrouble(plc: PlcFigures): string | undefined {
  const { backend } = plc;
  if (isReachable(plc)) return undefined;
  return `Not connected to ${describeLine(plc)}: ${backend.lastError ?? "still trying"}`;
}

function isOverloaded({ meanWaitMs, meanRoundTripMs, busyShare }: Load): boolean {
  const leastMs = busyShare >= OVERLOAD.busyShare ? OVERLOAD.busyWaitMs : OVERLOAD.waitMs;
  const tooLongMs = Math.max(leastMs, OVERLOAD.roundTrips * meanRoundTripMs);
  return meanRoundTripMs > 0 && meanWaitMs >= Math.min(tooLongMs, meanRoundTripMs + LONG_QUEUE_MS);
}

function busiestClient({ traffic, plc }: PlcWatch): string {
  const clients = busiest(traffic.clients, traffic.minuteAt(plc.clock.now()), BLAME_MINUTES);
  const lineMs = clients.reduce((sum, { tally }) => sum + tally.lineMs, 0);
  const [top] = clients;
  if (!top || lineMs === 0) return "";
  const share = top.tally.lineMs / lineMs;
  return share >= BLAME_SHARE
    ? `; ${top.row.address} causes ${percent(share)} of its work`
    : `; of ${clients.length} clients, the busiest is ${top.row.address}, with only ${percent(share)} of its work`;
}

function overload({ meanWaitMs, meanRoundTripMs }: Load, watch: PlcWatch): Health {
  return warning(
    "Overloaded",
    `Clients wait ${duration(meanWaitMs)}, and the PLC takes ${duration(meanRoundTripMs)}${busiestClient(watch)}`,
  );
}

function exceptions(share: number, { traffic, plc }: PlcWatch): string {
  const now = plc.clock.now();
  const blocks = busiest(traffic.blocks, traffic.minuteAt(now), BLAME_MINUTES);
  const [top] = blocks.sort((a, b) => b.tally.exceptions - a.tally.exceptions);
  const [commonest] = [...(top?.tally.codes ?? [])].sort((a, b) => b[1] - a[1]);
  const howMany = `${percent(share)} of requests get an exception from the PLC`;
  if (!top || !commonest) return howMany;
  const { block, polls } = top.row;
  const askers = polls.flatMap(({ client = "others", lastAt }) =>
    now - lastAt < BLAME_MINUTES * MINUTE_MS ? client : [],
  );
  const which = `unit ${block.unit}, ${describeTarget(block)}: ${describeException(commonest[0])}`;
  return `${howMany}; most often ${which}, asked by ${firstOf(askers, MOST_ASKERS)}`;
}

/** The worst thing about a PLC. */
export function healthOf(plc: PlcFigures, watch: PlcWatch | undefined): Health {
  const { backend, device, load, lastMinute } = plc;
  const shareOf = (count: number): number => (count < BAD_SHARE.leastCount ? 0 : count / lastMinute.requests);
  const [port, link] = [portTrouble(plc), linkTrouble(plc)];
  if (port) return fault("No port", port);
  if (link) return backend.lastError ? fault("Down", link) : warning("Connecting", link);
  if (lastMinute.foreignRequests) {
    return warning(
      "Second master",
      "A second master polls on the same wires; give it a port of its own, with listenSerial",
    );
  }
  if (device.state === "disappeared") return fault("Silent", `Connected, but ${backend.lastError}`);
  const refusing = shareOf(lastMinute.exceptions);
  if (watch && refusing >= BAD_SHARE.fault) return fault("Exceptions", exceptions(refusing, watch));
  if (backend.suspendedUnits.length > 0) {
    return warning("Unit silent", `No usable answer from unit ${backend.suspendedUnits.join(", ")}`);
  }
  if (watch && isOverloaded(load)) return overload(load, watch);
  if (watch && refusing >= BAD_SHARE.warning) return warning("Exceptions", exceptions(refusing, watch));
  if (backend.hint) return warning("Needs a setting", `At some time ${backend.hint}`);
  if (backend.wrongRanges.length > 0) {
    const where = firstOf(
      backend.wrongRanges.map((range) => `unit ${range.unit}, ${describeRead(range)}`),
      MOST_ASKERS,
    );
    return warning("Blocks off", `It answers long reads wrongly, so reads go singly in ${where}`);
  }
  if (device.state.endsWith("_change")) {
    return warning("Changed", `It is now ${device.mac ?? device.ip}, so its cache was flushed`);
  }
  if (lastMinute.timeouts) return warning("Timeouts", `Unanswered in the last minute: ${lastMinute.timeouts}`);
  if (lastMinute.failed) return warning("Recovered", `Requests failed in the last minute: ${lastMinute.failed}`);
  if (lastMinute.invalidBcdWarnings)
    return warning("Not BCD", "A tagged register holds no valid BCD; the log names it");
  return { level: "ok", state: "OK", reason: "" };
}
