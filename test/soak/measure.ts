// What a process uses, read from Linux's /proc, and the verdicts on it.
import { existsSync, readdirSync, readFileSync } from "node:fs";

/** The unit of /proc's CPU times, fixed by the kernel's ABI. */
const MS_PER_TICK = 10;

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
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const megabytes = (key) => (Number(status.match(new RegExp(`${key}:\\s+(\\d+)`))?.[1]) * 1024) / 1e6;
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ").slice(11, 13);
  return {
    residentMb: megabytes("VmRSS"),
    peakMb: megabytes("VmHWM"),
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    cpuMs: (Number(user) + Number(system)) * MS_PER_TICK,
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
