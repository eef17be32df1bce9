// Transaction ids, and what keeps a missing reply from being taken for another request's.
import { describe, expect, test } from "bun:test";
import { times } from "../support/traffic.ts";
import { exception, hex, read, registers, writeCoil, writeRegister, writeRegisters } from "../support/wire.ts";
import { failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS } from "./line.ts";

const ids = (plc) => plc.requests.map(({ tx }) => tx);

describe("transaction ids", () => {
  test("cycle through 1 to 255, past one whose reply may still come", () => {
    const { rig, plc, ask } = line({}, ({ n }) => (n === 1 ? SILENCE : undefined));
    for (let i = 0; i < 257; i++) ask(read(i));
    expect([ids(plc).slice(252), rig.backend.txIdWraps]).toEqual([[254, 255, 1, 2, 4], 1]);
  });

  test("go on across connections, none of which starts with the 1 that some dongles greet with", () => {
    const { rig, plc, ask } = line();
    for (let i = 0; i < 256; i++, rig.advance(1)) {
      ask(read(0));
      plc.hangUp();
    }
    expect(ids(plc)).toEqual(times(256, (n) => 2 + (n % 254)));
  });

  test("use all 16 bits for a deep pipeline", () => {
    const { rig, plc } = line({ connection: { pipelineDepth: 256 } }, () => SILENCE);
    for (const [n, client] of rig.clients(4).entries()) client.send(...times(64, (i) => read(n * 64 + i)));
    expect(new Set(ids(plc)).size).toBe(256);
  });
});

describe("on RTU, after a lost request", () => {
  const afterLoss = (keys, lost, behave = () => {}) => {
    const site = line({ ...RTU, isInOrder: true, ...keys }, (request) => (request.n === 0 ? SILENCE : behave(request)));
    site.ask(lost);
    return site;
  };

  test.each([
    ["a read of the same size", read(1), read(7), [read(7, 2)]],
    ["a read of input registers", read(1, 2, 4), read(7, 2, 4), [read(7, 1, 4)]],
    ["a read of as many bytes of coils", read(1, 3, 1), read(7, 8, 1), [read(7, 9, 1)]],
    ["other values for the same registers", writeRegisters(7, [1]), writeRegisters(7, [2]), [read(7)]],
    ["other values for the same coils", hex("0F 0007 0001 01 01"), hex("0F 0007 0001 01 00"), [read(7, 1, 1)]],
    ["a vendor's function", hex("41 0007"), hex("41 0009"), [read(0)]],
    ["the same read", read(1), read(1), []],
    ["the same write", writeCoil(7, true), writeCoil(7, true), []],
    ["a read of another size", read(1), read(1, 2), []],
    ["a write of the same value elsewhere", writeRegister(1, 1), writeRegister(7, 1), []],
  ])("what goes ahead of %s", (_, lost, next, resyncs) => {
    const { plc, ask } = afterLoss({}, lost);
    expect([ask(next), plc.pdus.slice(1)]).toEqual([plc.answer(next), [...resyncs, next]]);
  });

  test.each([
    ["another unit's read needs nothing ahead of it", {}, 2],
    ["unless unit ids are not believed", { connection: { lenientReplies: true } }, 3],
  ])("%s", (_, keys, count) => {
    const { plc, ask } = afterLoss(keys, read(1));
    ask(read(2), 2);
    expect(plc.requests).toHaveLength(count);
  });

  test.each([
    [9999, 3],
    [10_000, 2],
  ])("%d ms later, a read of that size makes it %d requests", (ms, count) => {
    const { rig, plc, ask } = afterLoss({}, read(1));
    rig.advance(ms);
    ask(read(2));
    expect(plc.requests).toHaveLength(count);
  });

  test("under shareReads: false, the proxy reads nothing extra at an address that may change when read", () => {
    const { plc, ask } = afterLoss({ shareReads: false }, read(1));
    ask(read(7));
    expect(plc.pdus.slice(1)).toEqual([read(0, 2), read(7)]);
  });

  test("an exception that may be the lost one's has the read sent again, and is then believed", () => {
    const { plc, ask } = afterLoss({}, read(1), ({ frame }) => [frame(exception(3, 2))]);
    expect([ask(read(7, 3)), plc.pdus.slice(1)]).toEqual([exception(3, 2), [read(7, 3), read(7, 3)]]);
  });

  test("a retry that was answered leaves one reply missing still", () => {
    const { plc, ask } = line({ ...RTU, isInOrder: true }, ({ n, frame }) => [[TIMEOUT_MS + 10, 50][n] ?? 0, frame()]);
    expect([ask(read(1)), ask(read(1)), ask(read(2))]).toEqual([failed(3), registers([1]), registers([2])]);
    expect(plc.requests).toHaveLength(4);
  });

  test("a retry does not get the late exception of another read that came between", () => {
    const { ask } = afterLoss({}, read(1), ({ n, frame }) =>
      n === 1 ? [TIMEOUT_MS + 10, frame(exception(3, 2))] : undefined,
    );
    expect([ask(read(7, 3)), ask(read(1))]).toEqual([failed(3), registers([1])]);
  });

  test("a retry does not get a late reply from before a write", () => {
    const { ask } = line({ ...RTU, isInOrder: true }, ({ n, frame }) => [n === 0 ? 2 * TIMEOUT_MS + 10 : 0, frame()]);
    expect([ask(read(1)), ask(writeRegister(1, 9)), ask(read(1))]).toEqual([failed(3), failed(6), registers([9])]);
  });

  test("a drive that ignores reads gets every write, and acknowledges them again within 10 s", () => {
    const { plc, ask } = afterLoss({}, writeRegisters(7, [0]), ({ fc }) => (fc === 3 ? SILENCE : undefined));
    const replies = [1, 2, 3].map((value) => ask(writeRegisters(7, [value])));
    expect([plc.pdus.filter(([fc]) => fc === 16).length, replies.at(-1)]).toEqual([4, read(7, 1, 16)]);
  });

  test("a setpoint that is written again and again does not hold up its next value for long", () => {
    const { rig, ask } = afterLoss({}, writeRegisters(7, [0]), ({ fc }) => (fc === 3 ? SILENCE : undefined));
    for (let i = 0; i < 12; i++, rig.advance(1000)) ask(writeRegisters(7, [0]));
    expect([ask(writeRegisters(7, [1])), ask.tookMs]).toEqual([read(7, 1, 16), 1]);
  });

  test("a slow unit's late acknowledgements do not stand in for a write that is lost", () => {
    const { ask } = line({ ...RTU, isInOrder: true }, ({ fc, pdu, frame }) => {
      const delayMs = fc === 16 ? [7000, 7000, undefined][pdu[7]] : 0;
      return delayMs === undefined ? SILENCE : [delayMs, frame()];
    });
    expect([0, 1, 2].map((value) => ask(writeRegisters(7, [value])))).toEqual(times(3, () => failed(16)));
  });

  test("a resync read that makes the device hang up is tried twice, and no more", () => {
    const { plc, ask } = afterLoss({}, read(1), () => [HANG_UP]);
    expect([ask(read(7)), plc.requests.length]).toEqual([failed(3), 3]);
  });

  test("a unit that is far behind is still reckoned with for as long as its replies keep coming", () => {
    const { rig, ask } = line({ ...RTU, isInOrder: true }, ({ n, frame }) => [n < 2 ? 9000 : 0, frame()]);
    for (const pdu of [read(1, 3), read(1)]) ask(pdu);
    rig.advance(10_500);
    expect(ask(read(2))).toEqual(registers([2]));
  });
});

test("a device that forgets idle connections costs two writes, and then the hint names idleCloseMs, which cures it", () => {
  let lastAt = 0;
  const { rig, plc, ask } = line({}, ({ at }) => (at - lastAt > 5000 ? [HANG_UP] : undefined));
  const { accept } = plc;
  plc.accept = (socket) => {
    lastAt = rig.clock.now();
    accept(socket);
  };
  const writeLater = () => {
    rig.advance(6000);
    return [ask(writeRegister(0, 1))[0], rig.backend.hint];
  };
  expect([writeLater(), writeLater()]).toEqual([
    [0x86, null],
    [0x86, expect.stringContaining("idleCloseMs")],
  ]);
  rig.reload({ connection: { idleCloseMs: 2000 } });
  expect(writeLater()).toEqual([6, null]);
});
