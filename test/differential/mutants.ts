// Each guess without its evidence or one of its guards, and the plain rules of a line in trouble.

export const mutant = (name, scenario, kind, ...edits) => ({ name, scenario, kind, edits });
const [OVERDUE, WAITS, REST] = ["overdue", "waits", "rest"].map((name) => `multiplexer/${name}.ts`);

export const GUESSES = [
  mutant("repeat: never", "loss-rtu", "worse than direct", [OVERDUE, "unit.isLossy = true;", ";"]),
  mutant("repeat: with no evidence of loss", "popping-register", "lost item", [OVERDUE, "record.unit.isLossy && ", ""]),
  {
    name: "repeat: after each loss, however many time out",
    testFile: "link/repeat.test.ts",
    edits: [[OVERDUE, "unit.lossesToSkip > 0", "false"]],
  },
  mutant("repeat: after both copies were answered", "slow-and-lossy", "extra requests", [
    WAITS,
    "overdue.onSlow(trip.record.unit);",
    "",
  ]),
  mutant("repeat: after it has failed", "busy-hangs-up-lossy", "extra requests", [
    OVERDUE,
    "if (trip.isRepeated) this.onSlow(trip.record.unit);",
    "",
  ]),
  mutant("repeat: busy taken for the answer", "busy-06-lossy", "worse than relay", [
    OVERDUE,
    'trip.asked.record.lastGot !== "other"',
    "false",
  ]),
  mutant("repeat: its spare reply not reckoned with", "newest-id-lossy", "wrong value", [
    "link/link.ts",
    "if (exchange.isOpen) this.missing.add(exchange, now);",
    "",
  ]),
  mutant("repeat: of a write", "writes-with-loss", "write twice", [OVERDUE, "trip.asked.isPlainRead && ", ""]),

  mutant("pass: never", "address-scan", "worse than direct", [OVERDUE, "now >= this.passesFrom", "false"]),
  mutant("pass: with a reply of the same shape", "newest-id", "wrong value", [
    "link/match-by-order.ts",
    "open.some((other) => this.areAlike(other, exchange)",
    "open.some((other) => false",
  ]),
  mutant("pass: the same read's spare reply not reckoned with", "newest-id", "wrong value", [
    WAITS,
    "link.missing.add(other, now);",
    ";",
  ]),
  mutant("pass: after it has failed", "busy-drops-both", "worse than relay", [
    OVERDUE,
    "this.passesFrom = now + NO_PASS_MS;",
    "",
  ]),
  mutant("pass: busy taken for the answer", "busy-06", "extra failures", [
    OVERDUE,
    "trip.isPassing = trip.doubtsException = true;",
    "trip.isPassing = true;",
  ]),
  mutant("pass: a reply of the wrong shape believed", "newest-id", "wrong value", [
    "link/fit.ts",
    "exchange.isPassing || (",
    'exchange.isPassing) return { kind: "odd", exchange, pdu };\n    if ((',
  ]),
  mutant("pass: what was open does not go again", "busy-drops-both", "extra failures", [
    "multiplexer/outcomes.ts",
    'if (trip.isAtRisk || outcome.reason === "ambiguous") return true;',
    "",
  ]),
  mutant("pass: a 0B for a read that was given up", "libmodbus-client", "worse than direct", [
    "plc/plc.ts",
    "request.isAbandoned ? NO_BYTES :",
    "false ? NO_BYTES :",
  ]),

  mutant("rest: never", "dead-units", "worse than direct", [REST, "this.resting.add(each);", ";"]),
  mutant("rest: of requests, and never of a unit", "dead-behind-gateway", "starved", [REST, "silent.push(unit);", ";"]),
  mutant("rest: for a hundred times as long", "unit-returns", "worse than relay", [
    REST,
    "REST_FACTOR = 4",
    "REST_FACTOR = 400",
  ]),
  mutant("rest: after one silence", "loss-rtu", "worse than relay", [
    REST,
    "SILENCES_TO_REST = 3",
    "SILENCES_TO_REST = 1",
  ]),
  mutant("rest: though nothing else is answered", "device-returns", "worse than relay", [
    REST,
    "if (!cause || this.answers === cause.answersBefore)",
    "if (!cause)",
  ]),

  mutant(
    "a late reply on RTU taken for the next",
    "late-rtu",
    "wrong value",
    ["multiplexer/sender.ts", "if (!link.missing.isAmbiguous(trip, passed, now))", "if (true)"],
    ["link/fit.ts", "if (owners[0] && !isOwn)", "if (false)"],
  ),
  mutant("a deaf connection kept", "deaf-connection", "worse than direct", [
    "multiplexer/deaf.ts",
    "isUnsafe || isDeaf",
    "isUnsafe",
  ]),
  mutant("a connection ended without a reset", "deaf-connection", "late write", [
    "link/connection.ts",
    "this.release()?.terminate();",
    "this.release()?.end();",
  ]),
  mutant("ids above 255", "short-ids", "extra failures", [
    "link/match-by-id.ts",
    "isWide ? 0xffff : LAST_SHORT_ID",
    "0xffff",
  ]),
  mutant("a back-off while requests wait", "hang-up-read", "worse than relay", [
    "link/connection.ts",
    "this.replies > 0 ? 0 : this.dialedAt + BACKOFF_MS.first",
    "this.dialedAt + 1000",
  ]),
  mutant("a failed write that takes those to other units along", "writes-past-dead-unit", "worse than relay", [
    "server/session.ts",
    " && request.frame.unit === failed.frame.unit",
    "",
  ]),
];
