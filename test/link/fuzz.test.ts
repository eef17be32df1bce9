// Whatever bytes either side sends, each request gets one reply, and what follows is served rightly.
import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { Inbox } from "../../src/base/bytes.ts";
import { mbap, mbapOfAnySize, mbapReplies, mbapRepliesByFunction } from "../../src/modbus/mbap.ts";
import { rtu } from "../../src/modbus/rtu.ts";
import { cutAll, SEEDED, splitAt } from "../support/streams.ts";
import { adu, hex, read, registers, withCrc, writeRegister, writeRegisters } from "../support/wire.ts";
import { cached, line } from "./line.ts";

const LONG = 600_000;
const byte = fc.oneof(fc.constantFrom(0, 0, 0, 1, 2, 3, 5, 6, 0x18, 0x2b, 0x5a, 0x83), fc.nat(255));
const noise = fc.array(byte, { size: "medium" });
const cuts = fc.array(fc.nat(40));
const settings = fc.record({
  protocol: fc.constantFrom("tcp", "tcp", "rtu-over-tcp"),
  connection: fc.record({ lenientReplies: fc.boolean(), lenientFraming: fc.boolean() }),
});
const requests = fc.constantFrom(
  read(5),
  read(5, 3),
  writeRegister(200, 1),
  writeRegisters(200, [1, 2]),
  ...["5A 01", "08 0000 0102", "18 0000", "2B 0E 01 00"].map(hex),
);

test(
  "a device's noise, on requests that it has never answered",
  () => {
    const fault = fc.record({ kept: fc.nat(16), before: fc.oneof(fc.constant([]), noise), after: noise });
    const property = fc.property(settings, requests, fault, cuts, (keys, request, { kept, before, after }, cuts) => {
      let isFaulty = true;
      const { rig, plc, client, ask } = line({ ...keys, ...cached(), cuts }, ({ frame }) =>
        isFaulty ? [[...before, ...frame().slice(0, kept), ...after]] : undefined,
      );
      const reply = ask(request);
      rig.advance(60_000);
      expect([client.replies.length, reply[0] & 0x7f]).toEqual([1, request[0]]);
      expect(reply.length).toBeLessThanOrEqual(2041);
      expect(rig.backend).toMatchObject({ inFlight: 0, queueDepth: 0 });
      // A CRC leaves no doubt about what was sent.
      if (keys.protocol !== "tcp" && request[0] === 3 && reply[0] === 3) expect(reply).toEqual(plc.answer(request));
      if (request[0] !== 3) expect(plc.pdus.filter(([fc]) => fc === 6 || fc === 16).length).toBeLessThanOrEqual(1);
      isFaulty = false;
      expect([ask(read(5)), ask(read(9, 2))]).toEqual([registers([5]), registers([9, 10])]);
    });
    fc.assert(property, { ...SEEDED, numRuns: SEEDED.numRuns * 2 });
  },
  LONG,
);

test(
  "a client's noise reaches the device only as whole requests, and costs another client nothing",
  () => {
    const framed = fc.tuple(byte, noise, fc.constantFrom(0, 0, 0, 250, 2030));
    const pieces = fc.oneof(
      framed.map(([fc, rest, filler]) => adu(1, 1, [fc, ...rest, ...new Array(filler).fill(7)])),
      requests.map((pdu) => adu(1, 1, pdu)),
      noise,
    );
    const property = fc.property(fc.boolean(), fc.array(pieces), fc.array(fc.nat()), (lenientFraming, sent, cuts) => {
      const { rig, plc, ask } = line({ connection: { lenientFraming } }, ({ frame, fc, address }) => [
        frame(fc === 3 && address === 777 ? registers([777]) : [fc | 0x80, 1]),
      ]);
      const noisy = rig.client();
      for (const chunk of splitAt(sent.flat(), cuts)) noisy.sendRaw(chunk);
      rig.advance(1000);
      const whole = cutAll(lenientFraming ? mbapOfAnySize : mbap, [sent.flat()]).filter((frame) => frame !== "broken");
      expect(noisy.replies.map(({ tx }) => tx)).toEqual(whole.map(({ transactionId }) => transactionId));
      for (const pdu of plc.pdus) expect(whole.map((frame) => frame.pdu)).toContainEqual(pdu);
      expect([ask(read(777)), plc.sockets.length]).toEqual([registers([777]), 1]);
    });
    fc.assert(property, SEEDED);
  },
  LONG,
);

test.each(Object.entries({ mbap, mbapOfAnySize, mbapReplies, mbapRepliesByFunction, rtu }))(
  "%s never holds or gives more than 2,048 bytes",
  (_, framing) => {
    const header = fc.tuple(fc.nat(0x900), byte).map(([length, fc]) => [1, 1, 0, 0, length >> 8, length & 0xff, 1, fc]);
    const property = fc.property(header, noise, requests, (start, junk, asked) => {
      const inbox = new Inbox();
      const stream = [...start, ...junk, ...new Array(2400).fill(1)];
      for (const chunk of splitAt(stream, [9, 300, 2047, 2049])) {
        inbox.push(Uint8Array.from(chunk));
        let cut;
        for (cut = framing.cut(inbox, Uint8Array.from(asked)); cut.pdu; cut = framing.cut(inbox)) {
          expect(cut.pdu.length).toBeWithin(1, 2042);
        }
        if (cut === "broken") break;
        expect(inbox.length).toBeLessThan(2048);
      }
    });
    fc.assert(property, SEEDED);
  },
  LONG,
);

test(
  "RTU replies with any zeros between them, split anywhere, come out as they went in",
  () => {
    const reply = fc.record({ unit: fc.integer({ min: 1, max: 247 }), values: fc.array(byte), zeros: fc.nat(3) });
    const property = fc.property(fc.array(reply), fc.array(fc.nat()), (replies, cuts) => {
      const stream = replies.flatMap(({ unit, values, zeros }) => [
        ...new Array(zeros).fill(0),
        ...withCrc([unit, ...registers(values)]),
      ]);
      expect(cutAll(rtu, splitAt(stream, cuts))).toEqual(
        replies.map(({ unit, values }) => ({ transactionId: 0, unit, pdu: registers(values) })),
      );
    });
    fc.assert(property, SEEDED);
  },
  LONG,
);
