// Connecting, backing off and watching the device's identity, apart from Modbus.
import { expect, test } from "bun:test";
import { newCounters } from "../../src/base/counters.ts";
import { DeviceWatch } from "../../src/device/watch.ts";
import { Connection } from "../../src/link/connection.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { FakeSocket } from "../support/fake-network.ts";

/** A started connection whose every attempt hangs until the test opens or fails it. */
function dialing(idleCloseMs = 0) {
  const [clock, dials, logs, reports] = [new FakeClock(), [], [], []];
  const network = {
    dial(_host, _port, handler) {
      const dial = { ...handler, at: clock.now(), isCancelled: false };
      dials.push(dial);
      return () => {
        dial.isCancelled = true;
      };
    },
  };
  const log = { emit: (_, message) => logs.push(message) };
  const settings = {
    host: "plc",
    port: 502,
    connection: { idleCloseMs, backendConnectTimeoutMs: 3000, keepalive: {} },
  };
  const context = { clock, network, log, settings, counters: newCounters(), random: () => 0 };
  const device = new DeviceWatch(context, ({ kind }) => reports.push(kind));
  const diagnosis = {};
  const connection = new Connection(context, device, diagnosis, { onConnected() {}, onAttemptFailed() {} });
  connection.start();
  connection.demand();
  const open = (ip = "192.0.2.1") => dials.at(-1).onOpen(new FakeSocket(clock, ip));
  const fail = (reason = "refused") => dials.at(-1).onFail(reason);
  /** The device ends a connection on which it has answered. */
  const hangUp = () => {
    connection.replies = 1;
    connection.replace(true);
  };
  const endThreeAtOnce = () => {
    for (let n = 0; n < 3; n++) {
      connection.demand();
      clock.advance(100);
      open();
      connection.replace(true);
    }
  };
  return { connection, diagnosis, hangUp, device, network, clock, dials, logs, reports, open, fail, endThreeAtOnce };
}

test("after stopDialing, a lost connection is not replaced, unless it is started again", () => {
  for (const isRestarted of [false, true]) {
    const { connection, dials, open, hangUp } = dialing();
    open();
    connection.stopDialing();
    if (isRestarted) connection.start();
    hangUp();
    expect([dials.length, connection.isStopping]).toEqual(isRestarted ? [2, false] : [1, true]);
  }
});

test("an attempt is cancelled when it is stopped or has failed, and not once it has succeeded", () => {
  for (const [action, isCancelled] of [
    [() => {}, true],
    [({ open }) => open(), false],
  ]) {
    const site = dialing();
    action(site);
    site.connection.stopDialing();
    site.clock.advance(60_000);
    expect(site.dials).toMatchObject([{ isCancelled }]);
  }
  const { dials, fail } = dialing();
  fail();
  expect(dials).toMatchObject([{ isCancelled: true }]);
});

test("the back-off starts afresh after a connection", () => {
  const { hangUp, clock, dials, open, fail } = dialing();
  for (const waitMs of [100, 200, 400]) {
    fail();
    clock.advance(waitMs);
  }
  open();
  hangUp();
  fail();
  clock.advance(100);
  expect(dials.map(({ at }) => at)).toEqual([0, 100, 300, 700, 700, 800]);
});

test("a request cuts a back-off short, and its attempt gets the whole timeout", () => {
  const { connection, diagnosis, clock, endThreeAtOnce } = dialing();
  endThreeAtOnce();
  connection.demand();
  clock.advance(2999);
  expect([connection.state, diagnosis.lastError]).toEqual(["connecting", expect.stringContaining("soon ends")]);
});

test("under idleCloseMs, a device that ends one connection after another at once is down, and not idle", () => {
  const { connection, endThreeAtOnce } = dialing(500);
  endThreeAtOnce();
  expect(connection.state).toBe("down");
});

test("an outage is logged when it begins, and when its reason changes", () => {
  const { hangUp, clock, logs, open, fail } = dialing();
  for (const [n, reason] of ["refused", "refused", "no route"].entries()) {
    fail(reason);
    clock.advance(100 * 2 ** n);
  }
  open();
  hangUp();
  fail("no route");
  expect(logs).toEqual([
    "cannot reach plc:502: refused",
    "cannot reach plc:502: no route",
    "connected to plc:502",
    "cannot reach plc:502: no route",
  ]);
});

test("a device that stops answering, or changes, is described", () => {
  const { hangUp, device, network, logs, reports, open } = dialing();
  open();
  expect(reports).toEqual(["confidence"]);
  for (const kind of ["timeout", "connect"]) {
    device.onReply(0);
    for (let i = 0; i < 3; i++) device.onMiss(kind);
  }
  hangUp();
  network.macOf = () => "02:00:00:00:00:01";
  open("192.0.2.2");
  expect(logs.slice(1)).toEqual([
    "the device has disappeared: it does not answer",
    "the device answers again",
    "the device has disappeared: it cannot be reached",
    "the device changed, so its cache is flushed: 192.0.2.1 is now 192.0.2.2 (02:00:00:00:00:01)",
  ]);
});
