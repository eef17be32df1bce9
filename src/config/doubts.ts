// Warnings about values that are valid, but were probably meant as something else. They look at what was written.
import { addressOfRegisterNumber, looksLikeRegisterNumber } from "../modbus/protocol.ts";
import { editDistance } from "./nearest.ts";
import type { Findings, Path } from "./problems.ts";

/** The most milliseconds that are more likely to have been meant as seconds. */
const SECONDS_UP_TO: Readonly<Record<string, number>> = {
  backendRequestTimeoutMs: 10,
  backendConnectTimeoutMs: 30,
  maxQueueWaitMs: 30,
  gracefulShutdownTimeoutMs: 30,
  defaultCacheTtlMs: 15,
  cacheTtlMs: 15,
};
const USUAL_BAUD_RATES = [
  9600, 19200, 38400, 57600, 115200, 300, 600, 1200, 1800, 2400, 4800, 7200, 14400, 28800, 56000, 76800, 128000, 187500,
  230400, 250000, 256000, 460800, 500000, 576000, 921600, 110, 1e6, 1.5e6, 2e6, 3e6,
].map(String);
export const ADDRESS_KEYS: readonly string[] = ["address", "backendHeartbeatProbeAddress"];

export const HAS_THOUSANDS = /^\d+\.\d{3}$/;

export function doubtOfThousands(written: string): string {
  return `${written} is read as ${Number(written)}; did you mean ${written.replace(".", "")}?`;
}

function doubtOf(key: string, value: unknown): string | undefined {
  if (typeof value === "number" && value >= 1 && value <= (SECONDS_UP_TO[key] ?? 0)) {
    return `is in milliseconds; did you mean ${value} seconds? Then write ${value * 1000}`;
  }
  const baud =
    key === "baud" &&
    !USUAL_BAUD_RATES.includes(String(value)) &&
    USUAL_BAUD_RATES.find((rate) => editDistance(String(value), rate) === 1);
  if (baud) return `${value} is an unusual rate; did you mean ${baud}?`;
  const number = ADDRESS_KEYS.includes(key) && /^\d+$/.test(String(value)) ? Number(value) : 0;
  if (looksLikeRegisterNumber(number)) {
    return (
      `${number} looks like a register number; addresses are zero-based, so did you mean ${addressOfRegisterNumber(number)}? ` +
      `If ${number} is right, write "0x${number.toString(16).toUpperCase()}"`
    );
  }
  if (typeof value !== "string") return undefined;
  if (key.endsWith("Token") && /^(\$\{.*\}|\$[A-Z_][A-Z\d_]*|%\w+%|\{\{.*\}\})$/.test(value)) {
    return `looks like a variable, but is itself the token; set MBPROXY__${key.toUpperCase()} in the environment instead`;
  }
  return /^[“„‘].*[”“’]$/.test(value)
    ? 'has typographic quotes, which become part of it; type straight ones (")'
    : undefined;
}

export function checkDoubts(document: object, findings: Findings, path: Path = []): void {
  for (const [key, value] of Array.isArray(document) ? document.entries() : Object.entries(document)) {
    if (typeof value === "object" && value !== null) {
      checkDoubts(value, findings, [...path, key]);
      continue;
    }
    // In YAML, an indented line with no space after its colon goes on with the value before. That would leave the port open.
    if (/ (admin|monitor)Token:\S/i.test(String(value)))
      findings.error(
        [...path, key],
        "runs on into a line with a token; put a space after that colon, and mend its indent",
      );
    const doubt = doubtOf(String(key), value);
    if (doubt) findings.warn([...path, key], doubt);
  }
}
