// Faults in whose turn it is, and in what a failed write takes along.

export const SCHEDULING = [
  {
    name: "the newest write first",
    kind: "write-order",
    edits: [["multiplexer/turns.ts", "this.writes[0]?.queue", "this.writes.at(-1)?.queue"]],
  },
  {
    name: "two writes on the wire at once",
    kind: "write-order",
    edits: [["link/match-by-id.ts", "!request.isTableRead || overlaps", "request.isTableRead && overlaps"]],
  },
  {
    name: "writes behind reads",
    kind: "write-behind-reads",
    edits: [["multiplexer/turns.ts", "ahead && !this.lastWentAhead ? ahead :", "false ? ahead :"]],
  },
  {
    name: "writes in every turn",
    kind: "read-behind-writes",
    edits: [["multiplexer/turns.ts", "ahead && !this.lastWentAhead ? ahead :", "ahead ? ahead :"]],
  },
  {
    name: "priorityClients ignored",
    kind: "priority-behind-reads",
    edits: [["plc/plc.ts", "access.hasPriority && !request.write", "false"]],
  },
  {
    name: "a priority read behind every write",
    kind: "read-behind-writes",
    edits: [["multiplexer/turns.ts", "this.lastAheadWasWrite ? (read ?? write)", "false ? (read ?? write)"]],
  },
  {
    name: "a write refused for a queue full of reads",
    kind: "false-acknowledgement",
    edits: [["multiplexer/queue-limit.ts", "return this.writes < ", "return this.writes + this.reads < "]],
  },
  {
    name: "queued writes sent behind a failed one",
    kind: "hole",
    edits: [["server/session.ts", 'request.entry.fail(request, "earlier-write-failed");', ";"]],
  },
  {
    name: "untaken writes sent behind a failed one",
    kind: "hole",
    edits: [["server/failed-writes.ts", "return startsAt < (", "return false && startsAt < ("]],
  },
  {
    name: "every later write failed, retries too",
    kind: "needless-failure",
    edits: [["server/failed-writes.ts", "return startsAt < (", "return 0 < ("]],
  },
  {
    name: "writes sent behind one that timed out",
    kind: "hole",
    edits: [["plc/plc.ts", ': reason === "timeout";', ": false;"]],
  },
  {
    name: "a write that waits long after its client has closed",
    kind: "write-overdue",
    edits: [["multiplexer/request.ts", "this.write && this.queue.hasClosed", "false"]],
  },
  {
    name: "no try of its own for a read that joined late",
    kind: "needless-failure",
    edits: [["multiplexer/outcomes.ts", "request.sequence > trip.sentAs || ", ""]],
  },
  {
    name: "a turn for each client that has sent FIN",
    kind: "behind-closed-clients",
    edits: [["multiplexer/turns.ts", "turn = this.closedTurn;", ";"]],
  },
  {
    name: "a newcomer kept out by a client that has sent FIN",
    kind: "dropped-client",
    edits: [["server/sessions.ts", "if (session.ways.hasClosed)", "if (false)"]],
  },
  {
    name: "a client closed at its FIN",
    kind: "missing-reply",
    edits: [["server/session.ts", 'this.moveOn("ending");', 'this.drop("FIN");']],
  },
];
