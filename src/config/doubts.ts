// Warnings about values that are valid, but were probably meant as something else. They look at what was written.
import { addressOfRegisterNumber, looksLikeRegisterNumber } from "../modbus/protocol.ts";
import type { Findings, Path } from "./problems.ts";

/** The most milliseconds that are more likely to have been meant as seconds. */
const SECONDS_UP_TO: Readonly<Record<string, number>> = {
  backendRequestTimeoutMs: 10,
  backendConnectTimeoutMs: 30,
  maxQueueWaitMs: 30,
  gracefulShutdownTimeoutMs: 30,
};
export const ADDRESS_KEYS: readonly string[] = ["address", "backendHeartbeatProbeAddress"];

function doubtOf(key: string, value: unknown): string | undefined {
  if (typeof value === "number" && value >= 1 && value <= (SECONDS_UP_TO[key] ?? 0)) {
    return `is in milliseconds; for ${value} seconds, write ${value * 1000}`;
  }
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
    const doubt = doubtOf(String(key), value);
    if (doubt) findings.warn([...path, key], doubt);
  }
}
