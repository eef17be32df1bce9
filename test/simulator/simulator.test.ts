import { expect, test } from "bun:test";
import { Dl205 } from "../../src/simulator/dl205.ts";
import { Simulator } from "../../src/simulator/server.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { FakeNetwork, FakeSocket } from "../support/fake-network.ts";
import { adu, exception, read, registers, writeCoil, writeRegisters } from "../support/wire.ts";

test("it takes four connections, and answers one request per scan among them", () => {
  const clock = new FakeClock();
  const network = new FakeNetwork(clock);
  new Simulator(clock, 10).listen(network, "127.0.0.1", 502);
  const answeredAt = [];
  const sockets = Array.from({ length: 5 }, () => new FakeSocket(clock, "127.0.0.1"));
  clock.advance(3);
  for (const socket of sockets) {
    socket.onWrite = () => answeredAt.push(clock.now());
    socket.handler = network.listeners.get(502)(socket);
    socket.deliver([...adu(1, 1, read(0)), ...adu(2, 1, read(0))]);
  }
  clock.advance(1000);
  expect(sockets.map(({ closed }) => closed)).toEqual([false, false, false, false, true]);
  expect(answeredAt).toEqual([10, 20, 30, 40, 50, 60, 70, 80]);
});

test("its values move and are always BCD, and the setpoint stays as written", () => {
  const plc = new Dl205();
  const seen = new Set();
  for (let elapsedMs = 0; elapsedMs < 20_000; elapsedMs += 100) {
    plc.scan(elapsedMs);
    const block = Buffer.from(plc.answer(Uint8Array.from(read(1072, 10)))).toString("hex", 2);
    expect(block).toMatch(/^1234\d+$/);
    seen.add(block);
  }
  expect(seen.size).toBe(200);
});

test("it keeps coils, and takes 100 registers in a write but not 101", () => {
  const plc = new Dl205();
  const ask = (pdu) => [...plc.answer(Uint8Array.from(pdu))];
  ask(writeCoil(9, true));
  ask([15, 0, 16, 0, 2, 1, 0b10]);
  expect(ask(read(8, 10, 1))).toEqual([1, 2, 0b10, 0b10]);
  expect(ask(writeRegisters(0, new Array(100).fill(7)))).toEqual(read(0, 100, 16));
  expect(ask(writeRegisters(0, new Array(101).fill(8)))).toEqual(exception(16, 3));
  expect([ask(read(99, 2)), ask(read(65535, 2)), ask([0x41])]).toEqual([
    registers([7, 0]),
    exception(3, 2),
    exception(0x41, 1),
  ]);
});
