// Guards of checked blocks, the settling of writes and mirror, whose lack the simulations seldom or never show.

const byTests = (prefix, testFile, file) => (name, text, replacement, otherFile) => ({
  name: `${prefix}: ${name}`,
  testFile,
  edits: [[otherFile ?? file, text, replacement]],
});
const lucky = byTests("check", "cache/lucky-values.test.ts", "blocks/checks.ts");
const check = byTests("check", "cache/checked-blocks.test.ts", "blocks/checks.ts");
const settle = byTests("settle", "cache/settling.test.ts", "cache/settling.ts");
const mirror = byTests("mirror", "proxy/mirror.test.ts", "server/session.ts");

export const GUARDS = [
  lucky("a blank tells", "isBlankValue(value) || ", ""),
  lucky("the first place tells", "place === 0 || ", ""),
  lucky("the middle place tells", " || 2 * place === range.quantity - 1", ""),
  lucky("a value tells for the blanks behind it", "range.address)) return end;", "range.address)) return endOf(read);"),
  lucky("a long read tells for a short one", "quantity <= longest && ", ""),
  lucky("a bit that is off tells", "(1 << (place & 7))) !== 0", "(1 << (place & 7))) >= 0"),
  lucky("no new tries at dawn", "isBlank(alone) && !isBlank(pdu)", "false"),
  check("a longer range trusted for a shorter", "contains(each, range) &&", ""),
  check("a part trusted for the whole", "this.agreedWhole.has(each)", "true"),
  check("a wrong range sent again", "return !this.isWrong(range);", "return true;"),
  check("a wrong range still served", "checked.some(covers) && !this.isWrong(range)", "checked.some(covers)"),
  check("an old reply held against the device", "if (long.askedAt >= known.aloneAt) ", ""),
  check("a later single read is no check", "this.agree(known, differsFrom);", ""),
  check("disagreements kept when the value moves", "{\n      known.disagreements = 0;", "{"),
  check("disagreements kept when the value agrees", "add(range);\n    known.disagreements = 0;", "add(range);"),
  check("wrong ranges without bound", "this.wrong.shift();", ";"),
  check("checked ranges without bound", ".slice(-MAX_RANGES_OF_READ)", ""),
  check("a doubt without end", "now >= until", "false"),
  check("another device trusted", "forget(all: Iterable<KnownRead>): void {", "forget(all) { return;"),

  settle("without end", "askedAt < until && ", ""),
  settle("every address", " && overlaps(write, read)", ""),
  settle("counted to the reply", "around(read, source.askedAt)", "around(read, receivedAt)", "cache/response-cache.ts"),
  settle("one write remembered many times", "isOther(old.write)", "true"),
  settle("the oldest writes forgotten", "until: Math.max(...oldest)", "until: 0"),

  mirror("a late reply dropped", "if (reply) request.onLateReply(reply);", "", "multiplexer/waits.ts"),
  mirror("a passed read sent again after its timeout", "now >= trip.dueAt", "false", "multiplexer/outcomes.ts"),
  mirror("a reply under a reused id", "request.entry.mirrors && this.wouldMistake(request)", "false"),
  mirror("no reply for a retry", "next.unit !== frame.unit || !Bun.deepEquals(next.pdu, frame.pdu)", "true"),
  mirror("a client's retry of a write failed", "(this.pipelines || !request.entry.mirrors)", "true"),
  mirror(
    "pipelined writes land behind a lost one",
    "this.pipelines || !request.entry.mirrors",
    "!request.entry.mirrors",
  ),
  mirror("a broadcast's exception dropped", ' && reason !== "broadcast"', "", "plc/plc.ts"),
  mirror("a late exception cut into slices", "isException(long.pdu) || ", "", "multiplexer/widener.ts"),
  mirror("first polls pass without end", " && now >= this.blindPassesFrom", "", "multiplexer/overdue.ts"),
];
