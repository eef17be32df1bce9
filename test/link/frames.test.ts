// Frames that bend the rules, in both directions.
import { describe, expect, test } from "bun:test";
import { adu, exception, hex, read, registers, writeRegister, writeRegisters } from "../support/wire.ts";
import { cached, everySplit, failed, line, RTU, SILENCE, UNTROUBLED } from "./line.ts";

const BY_FUNCTION = { connection: { lenientFraming: true } };
const vendor = (fc, size) => Array.from({ length: size }, (_, i) => (i === 0 ? fc : i & 0xff));

describe("an exception is nine bytes", () => {
  const cases = [
    ...[0, 1, 2, 6, 0x300].map((length) => [`a length field of ${length}`, "83 02", length]),
    ...["00", "0000", "000100", "000000", "00000000", "FFFFFFFFFFFFFFFFFF"].map((padding) => [
      `the padding ${padding}`,
      `83 02 ${padding}`,
      undefined,
    ]),
  ];
  test.each(cases)("with %s, however it is split, and the write behind it lands", (_, pdu, length) => {
    for (const connection of [{}, { lenientReplies: true }, { lenientFraming: true }]) {
      for (const cuts of everySplit(7 + hex(pdu).length)) {
        const { rig, client } = line({ cuts, connection }, ({ frame, fc }) =>
          fc === 3 ? [frame(hex(pdu), { length })] : [30, frame()],
        );
        client.send(read(0), writeRegister(1, 2));
        rig.advance(100);
        expect(client.pdus).toEqual([exception(3, 2), writeRegister(1, 2)]);
        expect(rig.backend).toMatchObject(UNTROUBLED);
      }
    }
  });

  test.each(cases)("with %s, when another reply follows in the same chunk", (_, pdu, length) => {
    for (const cuts of everySplit(18 + hex(pdu).length)) {
      const { rig, plc, client } = line({ cuts, connection: { pipelineDepth: 2 } }, ({ frame, n }) =>
        n === 0 ? SILENCE : [[...plc.requests[0].frame(hex(pdu), { length }), ...frame()]],
      );
      client.send(read(0), read(1));
      rig.advance(100);
      expect(client.pdus).toEqual([exception(3, 2), registers([1])]);
      expect(rig.backend).toMatchObject(UNTROUBLED);
    }
  });
});

describe("under lenientFraming", () => {
  const exchanges = [
    ["03 0000 0001", "03 02 002A"],
    ["04 0000 0003", "04 06 0001 0000 0003"],
    ["01 0000 0009", "01 02 FF 01"],
    ["06 0001 0002", "06 0001 0002"],
    ["10 0001 0001 02 0005", "10 0001 0001"],
    ["16 0004 00F2 0025", "16 0004 00F2 0025"],
    ["07", "07 6D"],
    ["08 0000 A537", "08 0000 A537"],
    ["0B", "0B 0000 0108"],
    ["0C", "0C 08 0000 0108 0121 2000"],
    ["11", "11 02 07 FF"],
    ["14 07 06 0004 0001 0001", "14 04 03 06 0DFE"],
    ["15 09 06 0004 0007 0001 06AF", "15 09 06 0004 0007 0001 06AF"],
    ["18 04DE", "18 0006 0002 01B8 1284"],
    ["2B 0E 01 00", "2B 0E 01 01 00 00 02 00 03 414243 01 01 58"],
  ].map((pair) => pair.map(hex));

  test.each([
    ["always 6", () => 6],
    ["always 0", () => 0],
    ["one short", (size) => size],
    ["the size of the whole frame", (size) => size + 7],
    ["low byte first", (size) => (size + 1) << 8],
  ])("a length field that is %s is ignored, however the reply is split", (_, lengthOf) => {
    for (const cuts of everySplit(22)) {
      const { rig, ask } = line({ ...BY_FUNCTION, cuts }, ({ frame, n }) => {
        const [, reply] = exchanges[n];
        return [frame(reply, { length: lengthOf(reply.length) })];
      });
      expect(exchanges.map(([request]) => ask(request))).toEqual(exchanges.map(([, reply]) => reply));
      expect(rig.backend).toMatchObject(UNTROUBLED);
    }
  });

  test.each([
    ["06 1B59 42C80000", "06 1B59 42C80000"],
    ["06 1B59 42C80000", "06 1B59 42C8"],
    ["05 0001 FF", "05 0001 FF"],
    ["03 0000 0001 00", "03 02 0001"],
    ["03 0000", "03 04 0001 0002"],
    ["41 01", "41 01 02 03"],
    ["2B 0D 01", "2B 0D 01 02"],
    ["C1 01", "C1 01 02 03"],
  ])("%s is forwarded and gets %s, however that is split", (request, reply) => {
    for (const cuts of everySplit(7 + hex(reply).length)) {
      const { rig, plc, ask } = line({ ...BY_FUNCTION, cuts }, ({ frame }) => [frame(hex(reply))]);
      expect([ask(hex(request)), plc.pdus]).toEqual([hex(reply), [hex(request)]]);
      expect(rig.backend).toMatchObject({ ...UNTROUBLED, oddReplies: 0 });
    }
  });

  test("a reply that is longer than its function says, as its length field bears out, is whole", () => {
    const counters = hex("08 0015 0003 0004 0001 0002");
    expect(line(BY_FUNCTION, ({ frame }) => [frame(counters)]).ask(hex("08 0015 0003"))).toEqual(counters);
  });

  test("127 registers are written and read", () => {
    const values = Array.from({ length: 127 }, (_, i) => i);
    const { ask } = line(BY_FUNCTION, ({ frame, fc }) => (fc === 3 ? [frame(registers(values))] : undefined));
    expect([ask(writeRegisters(0, values)), ask(read(0, 127))]).toEqual([read(0, 127, 16), registers(values)]);
  });

  test("a reply that states more than 2,048 bytes is not waited for", () => {
    const { ask } = line(BY_FUNCTION, ({ frame }) => [frame(hex("18 07F7 0000"))]);
    expect([ask(hex("18 0000")), ask.tookMs]).toEqual([failed(0x18), 2]);
  });

  test("a read of the wrong size counts as a write to its whole unit", () => {
    const odd = hex("03 0050 0001 00");
    expect(line({ ...BY_FUNCTION, readOnly: true }).ask(odd)).toEqual(exception(3, 1));
    const { plc, ask } = line({ ...BY_FUNCTION, ...cached() });
    for (const pdu of [read(0), odd, read(0)]) ask(pdu);
    expect(plc.requests).toHaveLength(3);
  });

  test("a read of the wrong size is neither a hit nor a miss", () => {
    const odd = hex("03 0000 0001 00");
    const { rig, plc, ask } = line({ ...BY_FUNCTION, ...cached() });
    for (const pdu of [read(0), odd]) ask(pdu);
    expect(plc.pdus).toEqual([read(0), odd]);
    expect(rig.backend).toMatchObject({ cacheHitCount: 0, cacheMissCount: 1 });
  });
});

describe("a vendor's function", () => {
  test.each([254, 255, 2041])("passes both ways with a PDU of %d bytes", (size) => {
    for (const keys of [{}, BY_FUNCTION, RTU]) {
      for (const cuts of [[], [5], [6], [7], [8], [260], [size + 1]]) {
        const { plc, ask } = line({ ...keys, cuts });
        expect([ask(vendor(0x5a, size)), plc.pdus]).toEqual([vendor(0x5a, size), [vendor(0x5a, size)]]);
      }
    }
  });

  test("may be split anywhere by the client", () => {
    const frame = adu(1, 1, vendor(0x5a, 254));
    const { rig, client } = line();
    for (let cut = 1; cut < frame.length; cut++, rig.advance(1))
      client.sendRaw(frame.slice(0, cut)).sendRaw(frame.slice(cut));
    expect(client.pdus).toEqual(new Array(frame.length - 1).fill(vendor(0x5a, 254)));
  });

  test.each([{}, BY_FUNCTION, RTU])("is no longer than that, either way: %j", (keys) => {
    const { plc, client, ask } = line(keys, ({ frame }) => [frame(vendor(0x5a, 2042))]);
    expect([ask([0x5a]), ask.tookMs]).toEqual([failed(0x5a), 1]);
    client.send(vendor(0x5a, 2042));
    expect([client.socket.closed, plc.requests.length]).toEqual([true, 1]);
  });

  test("may have the exception bit", () => {
    expect(line().ask(hex("C1 01 02 03"))).toEqual(hex("C1 01 02 03"));
  });

  test("has a long reply taken for a frame when it follows another in one chunk", () => {
    const { rig, plc, client } = line({ connection: { pipelineDepth: 2 } }, ({ frame, n }) =>
      n === 0 ? SILENCE : [[...plc.requests[0].frame(), ...frame(vendor(0x2b, 9), { length: 0x2ff }).slice(0, 7)]],
    );
    client.send(read(0), hex("2B 0E 01 00"));
    rig.advance(10);
    expect(client.pdus).toEqual([registers([0])]);
  });
});

describe("a write whose quantity disagrees with its byte count", () => {
  test.each([
    ["10 0010 0001 04 00010002", read(17), read(18)],
    ["10 0010 0003 02 0001", read(18), read(19)],
    ["10 0010 0001 03 000100", read(17), read(18)],
    ["17 0050 0001 0010 0001 04 00010002", read(17), read(18)],
    ["17 0050 0001 0010 0003 02 0001", read(18), read(19)],
    ["0F 0010 0001 02 FFFF", read(31, 1, 1), read(32, 1, 1)],
    ["0F 0010 0010 01 FF", read(31, 1, 1), read(32, 1, 1)],
    ["0F 0010 0003 01 07", read(18, 1, 1), read(19, 1, 1)],
  ])("%s is forwarded, and counts as the wider range", (write, last, beyond) => {
    const { plc, ask } = line(cached(last[0] === 1 ? "coil" : "holding"));
    for (const pdu of [last, beyond, hex(write), last, beyond]) ask(pdu);
    expect(plc.pdus).toEqual([last, beyond, hex(write), last]);
  });

  test.each([
    ["10 0004 0001 04 00010002", 3],
    ["10 0003 0003 02 0001", 3],
    ["10 0003 0001 04 00010002", undefined],
    ["17 0050 0001 0004 0001 04 00010002", 3],
    ["17 0005 0001 0050 0001 04 00010002", 3],
    ["17 0050 0001 0001 0005 02 00", 3],
    ["17 0050 0001 0000 0009 02 00", 3],
    ["10 0000 0009 02 00", 3],
    ["06 0004 00010002", 3],
    ["16 0005 0001", 3],
    ["03 0005 0001 00", 3],
    ["06 0006 00010002", undefined],
    ["05 0005 FF00 00", undefined],
  ])("%s beside a tag at 5 gets exception %p", (write, code) => {
    const { plc, ask } = line({ ...BY_FUNCTION, bcdTags: { add: [{ address: 5, width: 16 }] } });
    const reply = ask(hex(write));
    if (code) expect([reply, plc.pdus]).toEqual([exception(hex(write)[0], code), []]);
    else expect(plc.pdus).toEqual([hex(write)]);
  });
});

test("on TCP a write answered with the whole request is acknowledged", () => {
  const { ask } = line({}, ({ frame, pdu }) => [frame(pdu)]);
  expect(ask(writeRegisters(1, [5]))).toEqual(read(1, 1, 16));
});

test("a late reply behind another frame does not cost the connection", () => {
  const late = [];
  const { plc, ask } = line({}, ({ n, frame }) => {
    if (n > 0) return [[...frame(registers([7]), { tx: 999 }), ...late, ...frame()]];
    late.push(...frame(exception(3, 2), { length: 0 }));
    return SILENCE;
  });
  ask(read(0));
  expect([ask(read(1)), plc.sockets.length]).toEqual([registers([1]), 1]);
});

describe("under lenientFraming, a client's write whose length field is too small", () => {
  const WRITE = writeRegisters(1, [11, 22]);

  test.each([6, 9])("goes on whole if that says %d, however it is split", (length) => {
    const bytes = [...adu(1, 1, WRITE).with(5, length), ...adu(2, 1, read(1, 2))];
    for (let cut = 1; cut < bytes.length; cut++) {
      const { rig, plc, client } = line(BY_FUNCTION);
      client.sendRaw(bytes.slice(0, cut)).sendRaw(bytes.slice(cut));
      rig.advance(10);
      expect([plc.pdus, client.pdus[1]]).toEqual([[WRITE, read(1, 2)], registers([11, 22])]);
    }
  });

  test("does not take the start of the next request for its data, if it really is short", () => {
    const { rig, plc, client } = line(BY_FUNCTION);
    client.send(WRITE.slice(0, -2)).send(read(1));
    rig.advance(10);
    expect(plc.pdus).toEqual([WRITE.slice(0, -2), read(1)]);
  });
});
