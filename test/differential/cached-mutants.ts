// Checked blocks, the settling of writes and mirror, each without one of its guards.
import { mutant } from "./mutants.ts";

const CHECKS = "blocks/checks.ts";
const WIDENER = "multiplexer/widener.ts";
const CACHE = "cache/response-cache.ts";
const PLC = "plc/plc.ts";

const check = (name, scenario, kind, ...edit) => mutant(`check: ${name}`, scenario, kind, edit);
const night = (name, ...edit) => check(name, "wrong-at-night", "wrong value", CHECKS, ...edit);
const lively = (name, ...edit) => check(name, "lively-values", "nothing saved", CHECKS, ...edit);
const settle = (name, ...edit) => mutant(`settle: ${name}`, "late-writes", "old value", edit);
const mirror = (name, trouble, kind, ...edit) => mutant(`mirror: ${name}`, `mirror-${trouble}`, kind, edit);

export const CACHING = [
  check(
    "none for a hit",
    "wrong-long-reads",
    "wrong value",
    "plc/cached-reads.ts",
    "known && line.widener.checks.mayServe(known, entry.source)",
    "true",
  ),
  check(
    "none for those that wait",
    "wrong-long-reads",
    "wrong value",
    WIDENER,
    "known && !this.checks.mayServe(known, long)",
    "false",
  ),
  check("none for a late block", "mirror-slow", "wrong value", WIDENER, " || !this.checks.mayServe(known, long)", ""),
  check(
    "any slice agrees",
    "wrong-long-reads",
    "wrong value",
    CHECKS,
    "same(sliceOf(known.read, long), known.alone)",
    "true",
  ),
  check("tries without end", "wrong-at-night", "extra requests", WIDENER, "known.vainTries++", ""),
  night("a value that is there twice tells", "other !== place && ", "false && "),
  lively(
    "a value that moves held against the device",
    "const standsStill = alone !== undefined && same(alone, pdu);",
    "const standsStill = true;",
  ),
  lively("one disagreement believed", "DISAGREEMENTS = 2", "DISAGREEMENTS = 1"),
  lively("a doubted read left in blocks", "this.doubted.set(known, now + DOUBT_MS);", ""),
  lively("no new tries when a value first changes", "!known.hasChanged || ", ""),

  settle("never", CACHE, "if (settleMs > 0)", "if (false)"),
  settle("for half as long", CACHE, "this.clock.now() + settleMs", "this.clock.now() + settleMs / 2"),
  settle("replies kept twice as long", "cache/settling.ts", "UNSETTLED_TTL_MS = 500", "UNSETTLED_TTL_MS = 1000"),
  settle("a block kept whole", CACHE, "for (const write of unsettled) this.drop(write);", "return;"),
  settle(
    "exception 05 taken for a refusal",
    "modbus/reply.ts",
    "  Exception.busy,\n",
    "  Exception.busy,\n  Exception.acknowledge,\n",
  ),

  mirror(
    "a 0B at a timeout",
    "lossy",
    "made-up exception",
    PLC,
    "isMirrored || request.isAbandoned ?",
    "request.isAbandoned ?",
  ),
  mirror(
    "a read sent again after its timeout",
    "lossy",
    "wrong value",
    "multiplexer/outcomes.ts",
    "request.entry.mirrors && isPastTimeout",
    "false",
  ),
  mirror(
    "a late reply after the next request",
    "too-late",
    "wrong value",
    "server/session.ts",
    "if (request !== this.latest || this.open.length > 0 || this.requests.inbox.length > 0) return;",
    "",
  ),
  mirror("no close if the device refuses connections", "away", "left waiting", PLC, 'reason === "unreachable" || ', ""),
  mirror(
    "no close if the device hangs up",
    "away",
    "left waiting",
    PLC,
    'reason === "cut-off" && !outcome.isGarbled',
    "false",
  ),
];
