// What a process costs, as Linux accounts for it.
import { readdirSync, readFileSync } from "node:fs";

/** USER_HZ is 100 on every architecture that Bun runs on. */
const TICK_US = 10_000;

/** `fields` is 2 for its own time, and 4 to add that of the children that it has seen end. */
export function processUs(pid, fields = 2) {
  const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
  const ticks = stat
    .split(") ")
    .at(-1)
    .split(" ")
    .slice(11, 11 + fields);
  return ticks.reduce((sum, each) => sum + Number(each), 0) * TICK_US;
}

/** All the time that a forking server has used. A child that ends meanwhile is counted by its parent next time. */
export function familyCpuUs(pids) {
  return pids.reduce((sum, pid) => {
    try {
      return sum + processUs(pid, 4);
    } catch {
      return sum;
    }
  }, 0);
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

/** Returns a function that gives the share of all cores' time, since this call, that a hypervisor gave to others. */
export function stealMeter() {
  const ticks = () => readFileSync("/proc/stat", "utf8").split(/\s+/, 9).slice(1).map(Number);
  const before = ticks();
  return () => {
    const spent = ticks().map((count, field) => count - before[field]);
    return spent.at(-1) / spent.reduce((sum, count) => sum + count, 0);
  };
}

export function memoryOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const bytes = (field) => Number(status.match(new RegExp(`${field}:\\s+(\\d+)`))[1]) * 1024;
  return {
    residentBytes: bytes("VmRSS"),
    allocatedBytes: bytes("RssAnon") + bytes("VmSwap"),
    peakBytes: bytes("VmHWM"),
  };
}
