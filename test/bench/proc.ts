// What a process costs, as Linux accounts for it.
import { readdirSync, readFileSync } from "node:fs";

/** USER_HZ is 100 on every architecture that Bun runs on. */
const TICK_US = 10_000;

function processUs(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
  const [user, system] = stat.split(") ").at(-1).split(" ").slice(11, 13);
  return (Number(user) + Number(system)) * TICK_US;
}

function threadsUs(pid) {
  const times = new Map();
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    try {
      times.set(thread, Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, "utf8"), 10) / 1000);
    } catch {
      // The thread ended after it was listed.
    }
  }
  return times;
}

/**
 * Returns a function that gives the CPU time, user and system, used since this call. The threads' clocks are exact
 * but vanish with their threads; the process's keeps everything, but each of its two fields is rounded to a tick.
 */
export function cpuMeter(pid) {
  const [processBefore, threadsBefore] = [processUs(pid), threadsUs(pid)];
  return () => {
    let exactUs = 0;
    for (const [thread, us] of threadsUs(pid)) exactUs += us - (threadsBefore.get(thread) ?? 0);
    const coarseUs = processUs(pid) - processBefore;
    return coarseUs - exactUs > 2 * TICK_US ? coarseUs : exactUs;
  };
}

export function memoryOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const bytes = (field) => Number(status.match(new RegExp(`${field}:\\s+(\\d+)`))[1]) * 1024;
  return { residentBytes: bytes("VmRSS"), peakBytes: bytes("VmHWM") };
}
