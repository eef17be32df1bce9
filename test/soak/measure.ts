// What a process uses, read from Linux's /proc, and the verdicts on it.
import { existsSync, readdirSync } from "node:fs";
import { memoryOf, processUs } from "../support/proc.ts";

/** The figures mean something only for the program that ships. */
export function requireBinary() {
  if (!existsSync(process.env.MBPROXY_BIN ?? "")) quit("run `bun run build`, and set MBPROXY_BIN=dist/mbproxy");
  if (!existsSync("/proc/self/status")) quit("this script reads /proc, so it needs Linux");
}

export function quit(message) {
  console.error(message);
  process.exit(2);
}

export function usage({ process: { pid } }) {
  const { residentBytes, allocatedBytes, peakBytes } = memoryOf(pid);
  return {
    residentMb: residentBytes / 1e6,
    allocatedMb: allocatedBytes / 1e6,
    peakMb: peakBytes / 1e6,
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    cpuMs: processUs(pid) / 1000,
  };
}

/** The tenth percentile. Garbage comes and goes in a sawtooth; a leak is what lifts the troughs. */
export const trough = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 10)];

/** Prints a figure with its verdict. One miss fails the script, which still goes on to the other figures. */
export function verdict(passed, text) {
  console.log(`${passed ? "ok  " : "FAIL"} ${text}`);
  if (!passed) process.exitCode = 1;
}

/** A scenario that throws is a miss like any other. */
export function attempt(name, scenario) {
  return scenario(name).catch((error) => verdict(false, `${name}: ${error.message}`));
}
