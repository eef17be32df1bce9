// What the link remembers, for how long, and how it keeps time.
import { describe, expect, test } from "bun:test";
import { Timeout } from "../../src/base/clock.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { read, registers, writeRegister } from "../support/wire.ts";
import { cached, failed, line, RTU, SILENCE, TIMEOUT_MS } from "./line.ts";

test("a write that is acknowledged late drops what was cached meanwhile", () => {
  const { rig, plc, ask } = line({ ...cached(), ...RTU }, ({ fc }) => (fc === 6 ? SILENCE : undefined));
  expect([ask(writeRegister(1, 9), 0), ask(read(1))]).toEqual([failed(6), registers([1])]);
  plc.sendRaw(plc.requests[0].frame());
  expect([ask(read(1)), rig.backend.discardedReplies]).toEqual([registers([9]), 1]);
});

describe("a stall of the process", () => {
  /** Time passes with no timer rung and no socket read. Then the timers ring first, as they do in Bun. */
  function stall({ clock }, ms, readSockets) {
    const end = clock.time + ms;
    for (const timer of clock.timers) timer.at = Math.max(timer.at, end);
    clock.time = end;
    clock.after(0, readSockets);
    clock.advance(0);
  }

  test("fails no request whose reply is waiting", () => {
    const { rig, plc, client } = line({}, () => SILENCE);
    client.send(writeRegister(1, 2));
    stall(rig, 2 * TIMEOUT_MS, () => plc.socket.deliver(plc.requests[0].frame()));
    expect(client.pdus).toEqual([writeRegister(1, 2)]);
  });

  test.each([
    ["is dated from before a stall", 0, 800, 1000],
    ["is dated from the last look at the socket", 500, 800, 1500],
    ["of a slow device is dated from when it came", 810, 0, 1810],
  ])("a cached reply %s", (_, waitMs, stallMs, expiresAt) => {
    const cacheRanges = [{ table: "holding", address: 0, count: 1, cacheTtlMs: 1000 }];
    const { rig, plc, client } = line({ cacheRanges }, () => SILENCE);
    client.send(read(0));
    rig.advance(waitMs);
    stall(rig, stallMs, () => plc.socket.deliver(plc.requests[0].frame()));
    rig.advance(expiresAt - 1 - rig.clock.now());
    expect(client.ask(read(0))).toEqual(registers([0]));
    rig.advance(2);
    expect(client.ask(read(0))).toBeUndefined();
  });

  test("is watched for only while a cacheable read is on the wire", () => {
    const { rig, client, ask } = line(cached(), ({ address }) => (address === 0 ? undefined : SILENCE));
    const soonest = () => rig.clock.timers[0].at - rig.clock.now();
    ask(read(0));
    rig.advance(100);
    client.send(read(500));
    expect(soonest()).toBeGreaterThan(1000);
  });

  test("is not watched for after a shutdown", () => {
    const { rig, ask } = line(cached());
    ask(read(0));
    rig.stop();
    expect([rig.stopped, rig.clock.timers]).toEqual([true, []]);
  });

  test("leaves a timeout that is cleared meanwhile silent", () => {
    const [clock, rung] = [new FakeClock(), []];
    const timeout = new Timeout(clock, (asOf) => rung.push(asOf));
    timeout.ringIn(10);
    clock.after(10, () => timeout.clear());
    clock.advance(20);
    timeout.ringIn(10);
    clock.advance(20);
    expect(rung).toEqual([30]);
  });
});
