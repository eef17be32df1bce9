import { describe, expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { answering, busyRig, FAILED_READ, reads } from "../support/traffic.ts";
import { read, registers, writeCoil, writeRegister } from "../support/wire.ts";

function holding(config) {
  const rig = new Rig(config);
  rig.plc.hold();
  return rig;
}

describe.each([
  ["on the wire", holding],
  ["in the queue", busyRig],
])("a read %s", (_, start) => {
  test.each([
    ["overlap", writeRegister(1, 7), 1],
    ["overlap", writeRegister(0, 7), 2],
    ["overlap", writeCoil(0, true), 1],
    ["unit", writeCoil(9, true), 2],
  ])("under invalidate %j, then the write %j, then the same read, costs %d", (invalidate, write, count) => {
    const rig = start({ plc: { invalidate } });
    for (const pdu of [read(0), write, read(0)]) rig.client().send(pdu);
    rig.plc.release();
    expect(rig.plc.pdus.filter((pdu) => Bun.deepEquals(pdu, read(0)))).toHaveLength(count);
  });

  test("is not shared under shareReads: false", () => {
    const rig = start({ plc: { shareReads: false } });
    for (const client of rig.clients(2)) client.send(read(0));
    rig.plc.release();
    expect(rig.plc.pdus.slice(-2)).toEqual([read(0), read(0)]);
  });
});

test("queued reads that all came after a write share a round trip behind it", () => {
  const rig = busyRig();
  for (const pdu of [writeRegister(0, 7), read(0), read(0)]) rig.client().send(pdu);
  rig.plc.release();
  expect(rig.sent()).toEqual([writeRegister(0, 7), read(0)]);
});

test("once a full round trip has ended, the one that took its place can still be joined", () => {
  const rig = holding({ resilience: { readCoalescing: { maxParties: 2 } } });
  for (const client of rig.clients(3)) client.send(read(0));
  rig.plc.step();
  rig.client().send(read(0));
  rig.plc.release();
  expect(rig.plc.requests).toHaveLength(2);
});

test("a queued read whose client has left is not there to be joined", () => {
  const rig = busyRig();
  rig.client().send(read(0)).reset();
  const client = rig.client().send(read(0));
  rig.plc.release();
  expect(client.pdus).toEqual([registers([0])]);
});

test("on a pipelined line, a read after a write's acknowledgement joins none that was sent beside the write", () => {
  const rig = holding({ connection: { pipelineDepth: 4 } });
  const client = rig.client().send(writeRegister(9, 1));
  rig.client().send(read(0));
  rig.plc.step();
  client.send(read(0));
  expect(rig.plc.pdus).toEqual([writeRegister(9, 1), read(0), read(0)]);
});

test("a client that joins an old read still joins nothing older than its own last", () => {
  const rig = holding({ connection: { pipelineDepth: 4 } });
  rig.client().send(read(0));
  rig.client().send(read(1));
  rig.client().send(read(1), read(0));
  expect(rig.plc.pdus).toEqual([read(0), read(1), read(0)]);
});

describe("when a shared read times out", () => {
  test("one that joined it on the wire gets a try of its own, and one that waited with it does not", () => {
    const rig = busyRig();
    const [first, waited] = rig.clients(2).map((client) => client.send(read(0)));
    rig.plc.step();
    rig.advance(50);
    const joined = rig.client().send(read(0));
    rig.advance(2950);
    rig.plc.release();
    expect([first.pdus, waited.pdus, joined.pdus]).toEqual([[FAILED_READ], [FAILED_READ], [registers([0])]]);
    expect(rig.backend).toMatchObject({ coalescedHitCount: 2, coalescedMissCount: 2, disconnectCascades: 0 });
  });

  test("it gets only one", () => {
    const rig = holding();
    const [, joined] = rig.clients(2).map((client) => client.send(read(0)));
    rig.advance(6000);
    expect([joined.pdus, rig.plc.requests.length]).toEqual([[FAILED_READ], 2]);
  });

  test("it gets none if its client has gone, which counts as no failure", () => {
    const rig = holding();
    rig.client().send(read(0));
    rig.client().send(read(0)).reset();
    rig.advance(3000);
    expect([rig.plc.requests.length, rig.status.plcs[0].pdus.failed]).toEqual([1, 1]);
    rig.stop();
    expect(rig.stopped).toBe(true);
  });
});

test("a reply counts as going to a client that has left only if it was shared", () => {
  const rig = holding();
  rig.client().send(read(0)).reset();
  rig.plc.step();
  rig.client().send(read(0));
  rig.client().send(read(0)).reset();
  rig.client().send(read(0));
  rig.plc.step();
  expect(rig.backend.coalescedResponseToDeadUpstream).toBe(1);
});

test("a shared reply is decoded once", () => {
  const rig = holding({ bcdTags: { global: [{ address: 0 }] } });
  const clients = rig.clients(3).map((client) => client.send(read(0)));
  rig.plc.step(registers([0x12]));
  expect([clients[2].pdus, rig.status.plcs[0].pdus.rewrittenSlots]).toEqual([[registers([12])], 1]);
});

describe("merging", () => {
  const MERGE = { plc: { mergeReads: true } };

  test("is ended by a write only for the reads that it could change", () => {
    const rig = busyRig(MERGE, answering(reads(3)));
    for (const pdu of [writeRegister(50, 1), ...reads(3), writeRegister(2, 1)]) rig.client().send(pdu);
    rig.plc.release();
    expect(rig.sent()).toEqual([writeRegister(50, 1), read(0, 2), writeRegister(2, 1), read(2)]);
  });

  test("is off under shareReads: false", () => {
    const rig = busyRig({ plc: { mergeReads: true, shareReads: false } }, answering(reads(2)));
    rig.client().send(...reads(2));
    rig.plc.release();
    expect(rig.sent()).toEqual(reads(2));
  });

  test("takes no read of another entry", () => {
    const rig = busyRig({ plcs: [0, 1].map((n) => plcEntry(n, { port: 502, mergeReads: true })) }, answering(reads(2)));
    for (const n of [0, 1]) rig.client(5020 + n).send(read(n));
    rig.plc.release();
    expect(rig.sent()).toEqual(reads(2));
  });

  test("lets a later read join the merged one on the wire, but not once it has ended", () => {
    const rig = new Rig(MERGE);
    answering(reads(2))(rig);
    rig.plc.hold();
    rig.client().send(...reads(2));
    const client = rig.client().send(read(1));
    rig.plc.release();
    client.send(read(1));
    expect([client.pdus, rig.plc.pdus]).toEqual([
      [registers([6]), registers([6])],
      [read(0, 2), read(1)],
    ]);
  });
});

test("a request that is no read of a table is neither shared nor merged", () => {
  const fileRecord = (record) => [0x14, 7, 6, 0, 1, 0, record, 0, 1];
  const rig = busyRig({ plc: { mergeReads: true } });
  for (const record of [1, 2]) rig.client().send(fileRecord(record));
  rig.plc.release();
  expect(rig.sent()).toEqual([fileRecord(1), fileRecord(2)]);
});

test("reads merge within one unit, up to the last address, and never into one that is too long", () => {
  const rig = busyRig({ plc: { mergeReads: true } }, answering([...reads(3, 65_533), read(1)], { units: [1, 2] }));
  for (const [unit, pdu] of [
    [1, read(65_534)],
    [2, read(65_533)],
    [1, read(65_535)],
    [1, read(0, 126)],
    [1, read(1)],
  ])
    rig.client().sendTo(unit, pdu);
  rig.plc.release();
  expect([rig.sent(), rig.backend.mergedReadCount]).toEqual([
    [read(65_534, 2), read(65_533), read(0, 126), read(1)],
    1,
  ]);
});

test("on a pipelined line, a client that has only read joins what was sent after its read", () => {
  const rig = holding({ connection: { pipelineDepth: 4 } });
  const client = rig.client().send(read(9));
  rig.client().send(read(0));
  rig.plc.step();
  client.send(read(0));
  expect(rig.plc.pdus).toEqual([read(9), read(0)]);
});

test("a reply that is shared across a reload is decoded by each read's own tags", () => {
  const rig = busyRig();
  const before = rig.client().send(read(0));
  rig.reload({ bcdTags: { global: [{ address: 0 }] } });
  const after = rig.client().send(read(0));
  rig.plc.registers[0] = 0x12;
  rig.plc.release();
  expect([rig.sent(), before.pdus, after.pdus]).toEqual([[read(0)], [registers([0x12])], [registers([12])]]);
});

test("a read that is past its time in the queue does not join another round trip for its second try", () => {
  const connection = { pipelineDepth: 2, maxQueueWaitMs: 100, backendRequestTimeoutMs: 1000 };
  const rig = new Rig({ connection, resilience: { readCoalescing: { maxParties: 2 } } });
  rig.plc.hold();
  rig.client().send(read(0));
  const joiner = rig.client().send(read(0));
  rig.advance(900);
  rig.client().send(read(0));
  rig.advance(100);
  expect(joiner.pdus).toEqual([[0x83, 0x0b]]);
});
