import { describe, expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { adu, exception, hex, read, registers, writeRegister } from "../support/wire.ts";

function held(config) {
  const rig = new Rig(config);
  rig.plc.hold();
  return rig;
}

describe("transparency", () => {
  test.each([
    ["a vendor's login", "41 05 01 00", "41 05 11 22 33 44"],
    ["diagnostics", "08 0000 A537", "08 0000 A537"],
    ["device identification", "2B 0E 01 00", "2B 0E 01 01 00 00 01 00 01 41"],
    ["an exception", "03 0000 0001", "83 02"],
    ["an illegal quantity, which is the PLC's to judge", "03 0000 0000", "83 03"],
  ])("%s passes both ways untouched", (_, request, reply) => {
    const rig = held();
    const client = rig.client().sendRaw(adu(0xbeef, 9, hex(request)));
    rig.plc.step(hex(reply));
    expect(rig.plc.requests).toMatchObject([{ unit: 9, pdu: hex(request) }]);
    expect(client.replies).toEqual([{ tx: 0xbeef, unit: 9, pdu: hex(reply) }]);
  });

  test.each([
    "03 0000 00",
    "03 0000 0001 00",
    "05 0000",
    "07 00",
    "0F 0000 0009 02 FF",
    "10 0000 0002 04 0001",
    "10 0000 0001 02 0001 00",
    "16 0000 FFFF",
    "17 0000 0001 0000 0001 02 00",
    "2B 0E 01",
  ])("%s contradicts its function code: exception 03, and it is not forwarded", (request) => {
    const rig = new Rig();
    const client = rig.client().send(hex(request), read(0));
    expect(client.pdus).toEqual([exception(hex(request)[0], 3), registers([0])]);
    expect(rig.plc.pdus).toEqual([read(0)]);
  });
});

describe("order", () => {
  test("clients take turns, each in its own order", () => {
    const rig = held();
    rig.client().send(read(1), read(2), read(3), read(4));
    rig.client().send(read(11), read(12));
    expect(rig.backend).toMatchObject({ inFlight: 1, queueDepth: 5 });
    rig.plc.release();
    expect(rig.plc.pdus).toEqual([1, 2, 11, 3, 12, 4].map((address) => read(address)));
    expect(rig.backend).toMatchObject({ inFlight: 0, maxInFlight: 1, queueDepth: 0 });
  });

  test("replies that the PLC reorders reach the client in the order asked", () => {
    const rig = held({ connection: { pipelineDepth: 3 } });
    rig.plc.registers.set([10, 11, 12, 13]);
    const client = rig.client().send(read(0), read(1), read(2), read(3));
    expect(rig.plc.pending).toHaveLength(3);
    rig.plc.pending.reverse();
    rig.plc.release();
    expect(client.pdus).toEqual([10, 11, 12, 13].map((value) => registers([value])));
  });

  test("a write never shares the wire with a read that it overlaps", () => {
    const rig = held({ connection: { pipelineDepth: 8 } });
    rig.client().send(read(9), writeRegister(0, 1), read(0));
    expect(rig.plc.pdus).toEqual([read(9), writeRegister(0, 1)]);
  });
});

describe("coalescing", () => {
  test("identical reads, on the wire or queued, share one round trip", () => {
    const rig = held();
    rig.plc.registers.set([7, 8]);
    const clients = rig.clients(6).map((client, i) => client.sendRaw(adu(100 + i, 1, read(i % 2))));
    rig.plc.release();
    expect(clients.map(({ replies }) => replies)).toEqual(
      clients.map((_, i) => [{ tx: 100 + i, unit: 1, pdu: registers([7 + (i % 2)]) }]),
    );
    expect(rig.backend).toMatchObject({ requestsSent: 2, coalescedHitCount: 4, coalescedMissCount: 2 });
  });

  test.each([
    [{ maxParties: 2 }, 3],
    [{ enabled: false }, 5],
  ])("%j makes five reads cost %d round trips", (readCoalescing, trips) => {
    const rig = held({ resilience: { readCoalescing } });
    for (const client of rig.clients(5)) client.send(read(0));
    rig.plc.release();
    expect(rig.plc.requests).toHaveLength(trips);
  });

  test("identical writes are all sent", () => {
    const rig = held();
    for (const client of rig.clients(3)) client.send(writeRegister(0, 1));
    rig.plc.release();
    expect(rig.plc.requests).toHaveLength(3);
  });

  test("a read does not join one from before a write, even a write elsewhere", () => {
    const rig = held();
    rig.client().send(read(0));
    rig.client().send(writeRegister(50, 1), read(0));
    rig.plc.release();
    expect(rig.plc.pdus).toEqual([read(0), writeRegister(50, 1), read(0)]);
  });

  test("a read that has joined another is not overtaken by its own client's write", () => {
    const rig = held();
    rig.client().send(read(8), read(0));
    const client = rig.client().send(read(0), writeRegister(0, 5));
    rig.plc.release();
    expect(client.pdus[0]).toEqual(registers([0]));
  });

  test("a client's counter, data, counter is three reads, so that it can detect a torn block", () => {
    const rig = held({ connection: { pipelineDepth: 4 } });
    rig.client().send(read(0), read(1, 10), read(0));
    expect(rig.plc.requests).toHaveLength(3);
  });

  test("the others still get a shared reply when the client that asked first has left", () => {
    const rig = held();
    const [first, second] = rig.clients(2).map((client) => client.send(read(0)));
    first.reset();
    rig.plc.release();
    expect(second.pdus).toEqual([registers([0])]);
    expect(rig.backend.coalescedResponseToDeadUpstream).toBe(1);
  });
});
