export const ACCESS = [
  {
    name: "write rules: a write that starts inside a rule and ends outside it",
    kind: "not-refused",
    edits: [["plc/write-rules.ts", "end <= range.end", "start < range.end"]],
  },
  {
    name: "write rules: a write to any unit that ignores the port's other entries",
    kind: "not-refused",
    edits: [["server/routes.ts", "this.byLine.get(plc.line)?.map((other) => other.accessOf(client)) ?? []", "[]"]],
  },
  {
    name: "write rules: a queued write that outlives its rule",
    kind: "forbidden-write",
    edits: [["service/waiting-writes.ts", 'line.fail(request, "denied")', "void request"]],
  },
];
