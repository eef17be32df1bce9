// Judges a history against the proxy's promises. Nothing in this folder imports from src, or from the simulated world.
import { checkClients } from "./clients.ts";
import { Evidence } from "./evidence.ts";
import { checkReads } from "./reads.ts";
import { checkTurns } from "./turns.ts";
import { checkWire } from "./wire.ts";
import { checkWrites } from "./writes.ts";

/** Returns the violations, each as `{ kind, text }`, and counts of the outcomes that were judged. */
export function check(history) {
  // A run that was cut short breaks every other promise too, which would only bury the cause.
  if (history.mishaps.length > 0)
    return { violations: history.mishaps.map((text) => ({ kind: "crash", text })), seen: {} };
  const evidence = new Evidence(history);
  checkClients(evidence);
  checkRefusals(evidence);
  checkWrites(evidence);
  checkReads(evidence);
  checkWire(evidence);
  checkTurns(evidence);
  checkEnd(evidence);
  return { violations: evidence.violations, seen: evidence.seen };
}

function checkRefusals(evidence) {
  for (const { name, refusals, reply } of evidence.calls) {
    if (refusals.length === 0 || !reply) continue;
    const [fc, code, ...rest] = reply.pdu;
    if (fc >= 0x80 && refusals.includes(code) && rest.length === 0)
      evidence.count(`refused with 0${code.toString(16).toUpperCase()}`);
    else evidence.fail("not-refused", `${name} should have got exception ${refusals[0]}`);
  }
}

function checkEnd(evidence) {
  const { stops, stopping, leftovers } = evidence.history;
  if (stops.length !== 1) return evidence.fail("shutdown", `the service stopped ${stops.length} times`);
  const tookMs = stops[0].ms - stopping.ms;
  if (stops[0].ms > evidence.awake(stopping.ms + evidence.graceMs))
    evidence.fail("shutdown", `the service took ${tookMs} ms to stop`);
  for (const [what, count] of Object.entries(leftovers)) {
    if (count !== 0) evidence.fail("leftover", `${what} left after the shutdown: ${count}`);
  }
}
