// The proxy itself stands still: SIGSTOP, or a long reload.
import { expect, test } from "bun:test";
import { Rig } from "../support/rig.ts";
import { answering, busyRig, FAILED_WRITE, gatewayRig, poll, reads, stall } from "../support/traffic.ts";
import { read, registers, writeRegister } from "../support/wire.ts";

test("a stall during a silent unit's try is not charged to that unit", () => {
  const rig = gatewayRig();
  rig.ignores = ({ unit }) => unit === 2;
  poll(rig, 1, read(0));
  const dead = poll(rig, 2, read(0), 1000);
  while (rig.plc.requests.filter(({ unit }) => unit === 2).length < 3) rig.advance(100);
  stall(rig, 60_000);
  rig.ignores = () => false;
  rig.advance(20_000);
  expect(dead.served).not.toBeEmpty();
});

test("a client that read its replies during a stall is not closed for leaving them unread", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.room = 0;
  client.send(read(0));
  client.socket.room = Infinity;
  rig.clock.after(31_000, () => client.socket.handler.onDrain());
  stall(rig, 40_000);
  expect([client.pdus, client.socket.closed]).toEqual([[registers([0])], false]);
});

test("a write whose reply came during a stall past its timeout is acknowledged", () => {
  const rig = gatewayRig("tcp", {}, 3500);
  const client = rig.client().send(writeRegister(0, 1));
  stall(rig, 4000);
  expect([client.pdus, rig.backend.timeouts]).toEqual([[writeRegister(0, 1)], 0]);
});

test("a write that outlasted maxQueueWaitMs during a stall is not sent, though the line is free first", () => {
  const rig = busyRig({ connection: { maxQueueWaitMs: 1000, pipelineDepth: 1 } });
  const client = rig.client().send(writeRegister(0, 1));
  rig.clock.after(10, () => rig.plc.reply(rig.plc.pending.shift()));
  const reader = rig.client().send(read(0));
  stall(rig, 1000);
  expect([client.pdus, reader.pdus.length, rig.sent()]).toEqual([[FAILED_WRITE], 1, []]);
});

test.each([
  ["a read", [read(0)]],
  ["a block", [read(0), read(1)]],
])("the TTL of %s runs from before a stall in which its reply came, and else from the reply", (_, pdus) => {
  const isHitAfter = (wait) => {
    const rig = gatewayRig("tcp", { plc: { cacheRanges: "all", defaultCacheTtlMs: 1000, blockReads: true } }, 900);
    for (const pdu of pdus) rig.client().send(pdu);
    rig.plc.registers.set([5, 6]);
    rig.advance(5000);
    const client = rig.client().send(...pdus);
    wait(rig, 900);
    rig.advance(100);
    return [client.pdus.length, client.ask(read(0)) !== undefined];
  };
  expect(isHitAfter(stall)).toEqual([pdus.length, false]);
  expect(isHitAfter((rig, ms) => rig.advance(ms))).toEqual([pdus.length, true]);
});

test("a read that outlasted maxQueueWaitMs during a stall is not sent, alone or merged", () => {
  const plc = { mergeReads: true, priorityClients: ["10.0.0.1"] };
  const rig = busyRig({ plc, connection: { maxQueueWaitMs: 1000 } }, answering(reads(2)));
  rig.clock.after(900, () => rig.plc.reply(rig.plc.pending.shift()));
  rig.client().send(read(0));
  rig.advance(500);
  rig.client(5020, "10.0.0.1").send(read(1));
  stall(rig, 500);
  expect(rig.sent()).toEqual([read(1)]);

  const alone = busyRig({ connection: { maxQueueWaitMs: 1000 } });
  alone.clock.after(10, () => alone.plc.reply(alone.plc.pending.shift()));
  alone.client().send(read(0));
  stall(alone, 1000);
  expect(alone.sent()).toEqual([]);
});
