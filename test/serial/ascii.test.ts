import { expect, test } from "bun:test";
import { Inbox } from "../../src/base/bytes.ts";
import { ascii } from "../../src/modbus/ascii.ts";
import { cutAll, splitAt } from "../support/streams.ts";
import { asciiFrame, exception, read, registers, rtuFrame } from "../support/wire.ts";
import { serialRig } from "./two-wire-line.ts";

test("an ASCII frame is cut in any pieces and behind noise, and never with a bit flipped", () => {
  const frame = [...Buffer.from(":1103006B00037E\r\n")];
  const expected = [{ transactionId: 0, unit: 17, pdu: read(107, 3) }];
  expect(asciiFrame(17, read(107, 3))).toEqual(frame);
  expect(cutAll(ascii, splitAt(frame, [...frame.keys()]))).toEqual(expected);
  expect(cutAll(ascii, [[0xff, ...Buffer.from(":11:1103006b00037e\r\n")]])).toEqual(expected);
  for (let bit = 0; bit < frame.length * 8; bit++) {
    const flipped = frame.with(bit >> 3, frame[bit >> 3] ^ (1 << (bit & 7)));
    const isOtherCase =
      Buffer.from(flipped).toString("latin1").toUpperCase().replace(">", ":") === Buffer.from(frame).toString();
    expect(cutAll(ascii, [flipped]).filter(({ pdu }) => pdu)).toEqual(isOtherCase ? expected : []);
  }
});

const textOf = (fc, size) => Buffer.from(asciiFrame(1, [fc, ...new Array(size - 1).fill(0)])).toString();

test.each([
  ["nothing", "", "incomplete"],
  ["a frame so far", ":1103006", "incomplete"],
  ["all but the line feed", ":1103006B00037E\r", "incomplete"],
  ["no colon", "1103006B00037E\r\n", "broken"],
  ["a character that is no digit", ":1103x", "broken"],
  ["two such before the end", ":1103006B00037Exx\r\n", "broken"],
  ["no carriage return", ":1103006B00037E\n", "broken"],
  ["half a byte too many", ":1103006B00037E0\r\n", "broken"],
  ["no function", ":11EF\r\n", "broken"],
  ["a function alone", textOf(7, 1), 1],
  ["the longest PDU", textOf(3, 253), 253],
  ["one byte more", textOf(3, 254), "broken"],
  ["as much from a vendor's function", textOf(90, 254), 254],
])("ASCII with %s", (_, text, expected) => {
  const inbox = new Inbox();
  inbox.push(Buffer.from(text));
  const cut = ascii.cut(inbox);
  expect(cut.pdu?.length ?? cut).toBe(expected);
});

test("an RTU frame on an ASCII line is no reply", () => {
  const { line, ask } = serialRig({ wire: { protocol: "ascii" } });
  line.onRequest = (request) => line.reply(request, { change: () => rtuFrame(1, registers([7])) });
  expect(ask(read(0))).toEqual(exception(3, 0x0b));
});
