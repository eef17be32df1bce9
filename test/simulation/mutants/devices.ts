// Faults in dealing with devices that bend the protocol.

export const DEVICES = [
  {
    name: "every odd reply discarded",
    kind: "needless-failure",
    edits: [["link/fit.ts", "history.properFor === request.quantity", "true"]],
  },
  {
    name: "an odd reply believed after a proper one",
    kind: "odd-reply",
    edits: [["link/fit.ts", "history.properFor === request.quantity", "false"]],
  },
  {
    name: "no wait for a better reply than an odd one",
    kind: "wrong-bytes",
    edits: [["link/fit.ts", "history.oddSize === reply.length ?", "true ?"]],
  },
  {
    name: "an odd reply cached",
    kind: "odd-reply",
    edits: [
      [
        "plc/plc.ts",
        "if (answer.isOdd) return rewriter.decodes(asked) ? undefined : rewriter.decodeEcho(answer.pdu);",
        "if (answer.isOdd && rewriter.decodes(asked)) return undefined;",
      ],
    ],
  },
  {
    name: "an odd reply decoded",
    kind: "odd-reply",
    edits: [
      [
        "plc/plc.ts",
        "rewriter.decodes(asked) ? undefined : rewriter.decodeEcho(answer.pdu)",
        "rewriter.decode(asked, answer.pdu)",
      ],
    ],
  },
  {
    name: "an odd reply sliced",
    testFile: "proxy/merging.test.ts",
    edits: [["multiplexer/line.ts", "parts && !isData(outcome)", "parts && (outcome.pdu[0] ?? 0) > 127"]],
  },
  {
    name: "an exception's length field believed",
    kind: "needless-failure",
    edits: [["modbus/mbap.ts", "lacksCode ? 1 : EXCEPTION_BYTES", "Math.max(1, declaredSize(bytes, offset))"]],
  },
  {
    name: "no long frames for vendors' functions",
    kind: "dropped-client",
    edits: [["modbus/protocol.ts", "? MAX_PDU_BYTES : MAX_VENDOR_PDU_BYTES", "? MAX_PDU_BYTES : MAX_PDU_BYTES"]],
  },
  {
    name: "a write counted by its quantity alone",
    kind: "unasked",
    edits: [["modbus/request.ts", "Math.max(u16(pdu, 3), registersFrom(6))", "u16(pdu, 3)"]],
  },
  {
    name: "replies cut by length under lenientFraming",
    kind: "needless-failure",
    edits: [["framing/reply-matcher.ts", "connection.lenientFraming ?", "false ?"]],
  },
  {
    name: "odd sizes refused under lenientFraming",
    kind: "false-acknowledgement",
    edits: [["plc/validate.ts", "!hasRightSize && !plc.takesAnySize", "!hasRightSize"]],
  },
  {
    name: "a zero before an RTU reply not skipped",
    kind: "needless-failure",
    edits: [["modbus/rtu.ts", "[offset + 1, offset]", "[offset]"]],
  },
  {
    name: "idleCloseMs ignored",
    kind: "held-open",
    edits: [["multiplexer/background-reads.ts", "link.close();", ""]],
  },
  {
    name: "no rest after a broadcast",
    kind: "write-order",
    edits: [["multiplexer/request.ts", "isBroadcast ? LINE_REST_MS", "isBroadcast ? 10"]],
  },
  {
    name: "every broadcast acknowledged",
    kind: "false-acknowledgement",
    edits: [["plc/plc.ts", 'this.broadcast === "acknowledge" ?', "true ?"]],
  },
  {
    name: "no broadcast acknowledged",
    kind: "needless-failure",
    edits: [["plc/plc.ts", 'this.broadcast === "acknowledge" ?', "false ?"]],
  },
  {
    name: "invalidate ignored",
    kind: "behind-write",
    edits: [["modbus/request.ts", 'if (scope === "overlap") return write;', "return write;"]],
  },
  {
    name: "unit 255 no alias",
    kind: "behind-write",
    edits: [["modbus/protocol.ts", "unit === 0 || unit === 255", "unit === 0"]],
  },
];
