// The heap that device tracking holds, in this process.
import { heapStats } from "bun:jsc";
import { DeviceTracker, HISTORY_LENGTH } from "../../../src/device/tracker.ts";
import { number, printTable, verdict } from "../report.ts";

const DEVICES = 100;
/** One fleet is lost in the collector's noise, so many are weighed together. */
const FLEETS = 200;

function tracked(_, index) {
  const tracker = new DeviceTracker();
  const [high, low] = [index >> 8, index & 0xff];
  for (let snapshot = 0; snapshot < HISTORY_LENGTH; snapshot++) {
    const mac = [2, 0, 0, high, low, snapshot].map((byte) => byte.toString(16).padStart(2, "0")).join(":");
    tracker.observe({ ip: [10, 0, high, low].join("."), mac });
    tracker.onReply(snapshot * 1000);
  }
  return tracker;
}

function heapBytes() {
  Bun.gc(true);
  return heapStats().heapSize;
}

export function tracking() {
  // Weighed by letting go, so that garbage from earlier rows and newly compiled code are on neither side.
  const trackers = Array.from({ length: DEVICES * FLEETS }, tracked);
  const withThem = heapBytes();
  trackers.fill(undefined);
  const bytes = (withThem - heapBytes()) / FLEETS;
  if (bytes <= 0) throw new Error("the collector did not free the trackers");

  const size = `${number(bytes / 1000)} kB`;
  const work = `Tracking ${DEVICES} devices`;
  printTable("Device tracking, in process", `Each has a full history of ${HISTORY_LENGTH} snapshots.`, [work], {
    Work: () => work,
    Heap: () => size,
  });
  return [{ work, goal: "under 1 MB", judge: () => verdict(bytes < 1e6, size) }];
}
