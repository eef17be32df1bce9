// Faults against the right answer, once, in time and fresh, and in what entries share.

export const PROMISES = [
  {
    name: "no write barrier",
    kind: "behind-write",
    edits: [
      ["multiplexer/sharing.ts", "this.openWrites.add(request);", ""],
      ["link/match-by-id.ts", "return write !== undefined && (", "return false && ("],
    ],
  },
  {
    name: "no invalidation after a write's timeout",
    kind: "behind-unsure-write",
    edits: [
      [
        "multiplexer/outcomes.ts",
        '!isRefusal(outcome.pdu) : outcome.kind === "unknown"',
        "!isRefusal(outcome.pdu) : false",
      ],
    ],
  },
  {
    name: "a retried write",
    kind: "write-twice",
    edits: [["multiplexer/outcomes.ts", "request.write || request.isAbandoned", "request.isAbandoned"]],
  },
  {
    name: "a late reply accepted",
    kind: "late-reply",
    edits: [["link/fit.ts", "this.inFlight.withId(frame.transactionId)", "this.inFlight.exchanges[0]"]],
  },
  {
    name: "a hit past its TTL",
    kind: "past-ttl",
    edits: [
      ["plc/cached-reads.ts", "this.find(request, request.ttlMs, now)", "this.find(request, request.ttlMs, now - 5)"],
    ],
  },
  {
    name: "a hit held behind a slower reply",
    kind: "past-ttl",
    edits: [["plc/cached-reads.ts", "if (isNextInLine) return", "if (true) return"]],
  },
  {
    name: "a write sent after its time in the queue",
    kind: "write-overdue",
    edits: [["multiplexer/request.ts", "return this.arrivedAt + ", "return this.arrivedAt + 20 + "]],
  },
  {
    name: "a read failed at the first cut",
    kind: "needless-failure",
    edits: [["multiplexer/outcomes.ts", "return !request.wasCutOff;", "return false;"]],
  },
  {
    name: "a merge across a gap",
    kind: "unasked",
    edits: [
      ["multiplexer/widener.ts", "quantity <= a.quantity + b.quantity", "quantity <= a.quantity + b.quantity + 1"],
    ],
  },
  {
    name: "a late reply believed on a serial line",
    kind: "late-reply",
    edits: [["link/link.ts", "if (this.matcher.serial || reason", "if (reason"]],
  },
  {
    name: "BCD decoded under the tags of a later reload",
    kind: "wrong-bytes",
    edits: [["plc/plc.ts", "rewriter.decode(asked, answer.pdu)", "this.rewriter.decode(asked, answer.pdu)"]],
  },
  {
    name: "a timer left running",
    kind: "leftover",
    edits: [["multiplexer/line.ts", "this.alarm.clear();", ""]],
  },
  {
    name: "a connection for each entry of a line",
    kind: "second-connection",
    edits: [["service/service.ts", "Map.groupBy(wanted, lineOf)", "Map.groupBy(wanted, ({ name }) => name)"]],
  },
  {
    name: "a write that invalidates only its own entry",
    kind: "behind-write",
    edits: [
      [
        "multiplexer/line.ts",
        "if (mayHaveLanded(outcome)) this.onWrite(request.write);",
        "if (mayHaveLanded(outcome)) [outdate(this.link.open, request.write), request.entry.onWrite(request.write)];",
      ],
    ],
  },
  {
    name: "the first entry's timeout for all of a line",
    kind: "needless-failure",
    edits: [
      [
        "multiplexer/request.ts",
        "this.entry.settings.connection.backendRequestTimeoutMs",
        "this.entry.line.context.settings.connection.backendRequestTimeoutMs",
      ],
    ],
  },
  {
    name: "a unit that no entry lists forwarded",
    kind: "not-refused",
    edits: [["server/routes.ts", ".fill(-1)", ".fill(0)"]],
  },
  {
    name: "shareReads ignored",
    kind: "shared",
    edits: [["multiplexer/sharing.ts", " && settings.shareReads", ""]],
  },
  {
    name: "a timeout that fires before waiting bytes are read",
    kind: "needless-failure",
    edits: [["base/clock.ts", "this.cancel = clock.afterInput(() => ring(asOf));", "ring(asOf);"]],
  },
  {
    name: "a TTL that starts after a stall",
    kind: "past-ttl",
    edits: [["base/stall-watch.ts", "? earliest : now", "? now : now"]],
  },
];
