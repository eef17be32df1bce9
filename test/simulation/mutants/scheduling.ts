// Faults in whose turn it is, and in who pays for silence.

export const SCHEDULING = [
  {
    name: "the newest write first",
    kind: "write-order",
    edits: [["multiplexer/scheduler.ts", "this.writes[0]?.queue", "this.writes.at(-1)?.queue"]],
  },
  {
    name: "two writes on the wire at once",
    kind: "write-order",
    edits: [["link/in-flight.ts", "!request.isTableRead || overlaps", "request.isTableRead && overlaps"]],
  },
  {
    name: "writes behind reads",
    kind: "write-behind-reads",
    edits: [["multiplexer/scheduler.ts", "ahead && !this.lastWentAhead ? ahead :", "false ? ahead :"]],
  },
  {
    name: "writes in every turn",
    kind: "read-behind-writes",
    edits: [["multiplexer/scheduler.ts", "ahead && !this.lastWentAhead ? ahead :", "ahead ? ahead :"]],
  },
  {
    name: "priorityClients ignored",
    kind: "priority-behind-reads",
    edits: [["plc/plc.ts", "access.hasPriority && !request.write", "false"]],
  },
  {
    name: "a priority read behind every write",
    kind: "read-behind-writes",
    edits: [["multiplexer/scheduler.ts", "this.lastAheadWasWrite ? (read ?? write)", "false ? (read ?? write)"]],
  },
  {
    name: "a write refused for a queue full of reads",
    kind: "false-acknowledgement",
    edits: [["multiplexer/queue-limit.ts", "return this.writes < ", "return this.writes + this.reads < "]],
  },
  {
    name: "queued writes sent behind a failed one",
    kind: "hole",
    edits: [["server/session.ts", 'if (request.write) request.entry.fail(request, "earlier-write-failed");', ""]],
  },
  {
    name: "untaken writes sent behind a failed one",
    kind: "hole",
    edits: [["server/failed-write.ts", "return startsAt < this.failsBefore;", "return false;"]],
  },
  {
    name: "a failed write reported before the socket is read",
    kind: "hole",
    edits: [["server/failed-write.ts", "next !== this.request || this.hasWaited", "true"]],
  },
  {
    name: "every later write failed, retries too",
    kind: "needless-failure",
    edits: [["server/failed-write.ts", "return startsAt < this.failsBefore;", "return true;"]],
  },
  {
    name: "no try of its own for a read that joined late",
    kind: "needless-failure",
    edits: [["multiplexer/multiplexer.ts", " && request.sequence < trip.sentAs", ""]],
  },
  {
    name: "a turn for each client that has sent FIN",
    kind: "behind-closed-clients",
    edits: [["multiplexer/scheduler.ts", "turn = this.closedTurn;", ";"]],
  },
  {
    name: "a newcomer kept out by a client that has sent FIN",
    kind: "dropped-client",
    edits: [["server/sessions.ts", "if (session.hasSentFin)", "if (false)"]],
  },
  {
    name: "a client closed at its FIN",
    kind: "missing-reply",
    edits: [["server/session.ts", 'this.moveOn("ending");', 'this.drop("FIN");']],
  },
  {
    name: "an answered read suspect after one silence",
    kind: "needless-failure",
    edits: [["multiplexer/silence.ts", "(record.isAnswered ? 2 : 1)", "1"]],
  },
  {
    name: "a unit silent for an address that it ignores",
    kind: "healthy-failed",
    isSteady: true,
    edits: [
      ["multiplexer/silence.ts", "if (unit.silences++ === 0)", "unit.isSilent = true;\n    if (unit.silences++ === 0)"],
      ["multiplexer/silence.ts", "(unit.isAnswered || trip.parts) &&", "false &&"],
    ],
  },
  {
    name: "a write refused as soon as a read would be",
    kind: "needless-failure",
    edits: [["multiplexer/silence.ts", ">= SILENCES_OF_WRITE", ">= 2"]],
  },
  {
    name: "an ignored write that keeps the line",
    kind: "silent-share",
    edits: [["multiplexer/silence.ts", ">= SILENCES_OF_WRITE", ">= Infinity"]],
  },
  {
    name: "a write to unit 0 refused for silence",
    kind: "needless-failure",
    edits: [["multiplexer/silence.ts", "if (request.write && request.unit === BROADCAST_UNIT) return false;", ""]],
  },
  {
    name: "suspects refused though nothing else is answered",
    kind: "needless-failure",
    edits: [["multiplexer/silence.ts", " || !this.areOthersAnswered(record, now)", ""]],
  },
  {
    name: "no rest after a suspect's silence",
    kind: "silent-share",
    isSteady: true,
    edits: [["multiplexer/silence.ts", "= REST_FACTOR * tookMs", "= 0"]],
  },
  {
    name: "a gateway's own 0B taken for an answer",
    kind: "silent-share",
    isSteady: true,
    edits: [["multiplexer/multiplexer.ts", " && !isGatewayFailure(outcome.pdu)", ""]],
  },
  {
    name: "a unit that returns left waiting",
    kind: "no-recovery",
    isSteady: true,
    edits: [
      ["multiplexer/silence.ts", "= REST_FACTOR * tookMs", "= 200 * tookMs"],
      ["multiplexer/silence.ts", "= EXTRA_REST_FACTOR * tookMs", "= 200 * tookMs"],
    ],
  },
  {
    name: "a connection dropped for an absent unit",
    kind: "needless-close",
    edits: [["link/link.ts", "exchange.isExpectedToAnswer || this.hangUps.replyCount === 0", "true"]],
  },
];
