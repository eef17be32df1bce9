// Faults to put into a copy of the source on purpose. `kind` is the violation that the checker must then report.
// Each edit is a file under src, a text that stands in it exactly once, and what to put in its place.

export const MUTANTS = [
  {
    // The barrier has several parts that cover for each other, so it takes all of them to get past it.
    name: "no write barrier",
    kind: "behind-write",
    edits: [
      ["proxy/queue.ts", "if (this.joinable.size > 0) this.joinable.clear();", ""],
      ["proxy/queue.ts", "(job.sentAs > this.writeEndedAt && job.sentAs >= request.client.lastSentAs)", "true"],
      ["proxy/wire.ts", "return write !== undefined && (", "return false && ("],
      ["cache/response-cache.ts", "this.openWrites.add(write);", ""],
    ],
  },
  {
    name: "no invalidation after a write's timeout",
    kind: "behind-unsure-write",
    edits: [["proxy/multiplexer.ts", "request.sent && !isRefusal(reply)", "!isException(reply)"]],
  },
  {
    name: "a retried write",
    kind: "write-twice",
    edits: [["proxy/dispatcher.ts", "job.question.write || job.retried", "job.retried"]],
  },
  {
    name: "a late reply accepted",
    kind: "late-reply",
    edits: [["proxy/dialect.ts", "frame.transactionId === transactionId", "frame.transactionId <= transactionId"]],
  },
  {
    name: "a hit past its TTL",
    kind: "past-ttl",
    edits: [
      ["cache/response-cache.ts", "entry.storedAt < this.lifeOf(entry))", "entry.storedAt < this.lifeOf(entry) + 5)"],
    ],
  },
  {
    name: "a hit held behind a slower reply",
    kind: "past-ttl",
    edits: [["proxy/multiplexer.ts", "if (entry && client.oldest !== request) return;", ""]],
  },
  {
    name: "a write sent after its time in the queue",
    kind: "write-overdue",
    edits: [["proxy/dispatcher.ts", "return request.arrivedAt + ", "return request.arrivedAt + 20 + "]],
  },
  {
    name: "a read failed at the first cut",
    kind: "needless-failure",
    edits: [["proxy/dispatcher.ts", "job.question.write || job.retried", "true"]],
  },
  {
    name: "a merge across a gap",
    kind: "unasked",
    edits: [["proxy/merger.ts", "quantity > a.quantity + b.quantity", "quantity > a.quantity + b.quantity + 1"]],
  },
  {
    name: "a late reply believed on a serial line",
    kind: "late-reply",
    edits: [["proxy/debts.ts", "this.byUnit.set(", "void ("]],
  },
  {
    name: "BCD decoded under the tags of a later reload",
    kind: "wrong-bytes",
    edits: [["proxy/multiplexer.ts", "question.rewriter.decode(", "this.rewriter.decode("]],
  },
  {
    name: "a timer left running",
    kind: "leftover",
    edits: [["proxy/dispatcher.ts", "this.expiry.clear();", ""]],
  },
];
