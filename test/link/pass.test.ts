// One read may be sent behind an overdue one, and a client may give a read up.
import { describe, expect, test } from "bun:test";
import { exception, read, registers, writeRegister } from "../support/wire.ts";
import { cached, failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS, withNewestId } from "./line.ts";

const [A, ALIKE, B] = [read(1), read(2), read(5, 2)];
const [A_VALUE, B_VALUE] = [registers([1]), registers([5, 6])];
const lose = () => SILENCE;
const after =
  (ms, pdu) =>
  ({ frame }) => [ms, frame(pdu)];

/** The device has answered A, ALIKE and B. `script` has what it does with its next requests. */
function site(keys = {}) {
  const script = [];
  const base = line(keys, (request) => script.shift()?.(request));
  const { rig, plc, ask } = base;
  for (const pdu of [A, ALIKE, B, writeRegister(9, 9)]) ask(pdu);
  const [before, start] = [plc.requests.length, rig.clock.now()];
  /** Sends each from a client of its own, the later ones once the first is overdue. */
  const send = (first, ...later) => {
    const clients = [rig.client().send(first)];
    rig.advance(100);
    return [...clients, ...later.map((pdu) => rig.client().send(pdu))];
  };
  /** Whether a read still passes an ignored one. */
  const passes = () => {
    rig.advance(10_000);
    ask(B);
    script.push(lose);
    const [, second] = send(read(77), B);
    rig.advance(1500);
    return second.pdus.length === 1;
  };
  const sent = () => plc.requests.slice(before).map(({ pdu, at }) => [pdu, at - start]);
  return { ...base, play: (...steps) => script.push(...steps), send, passes, sent };
}

test("its answer frees the line, and the first waits on until its own timeout", () => {
  const { rig, ask, play, sent } = site();
  play(lose);
  const [first, second] = [A, B].map((pdu) => rig.client().send(pdu));
  rig.advance(101);
  expect([second.pdus, ask(writeRegister(9, 1)), first.pdus]).toEqual([[B_VALUE], writeRegister(9, 1), []]);
  rig.advance(TIMEOUT_MS - 102);
  expect([first.pdus, sent().slice(0, 2), rig.backend.passingReads]).toEqual([
    [failed(3)],
    [
      [A, 0],
      [B, 100],
    ],
    1,
  ]);
});

test.each([
  ["differs in size", {}, A, B, true],
  ["is the very same request", {}, A, A, true],
  ["has a reply of the same shape", {}, A, ALIKE, false],
  ["has never been answered", {}, A, read(5, 3), false],
  ["is a write", {}, A, writeRegister(9, 9), false],
  ["is behind a write", {}, writeRegister(9, 9), B, false],
  ["is not to be shared", { shareReads: false }, A, B, false],
  ["is on RTU", RTU, A, B, false],
  ["is matched by order", { connection: { lenientReplies: true } }, A, B, false],
])("whether a request passes that %s", (_, keys, first, second, passes) => {
  const { rig, play, send, sent } = site(keys);
  play(lose);
  send(first, second);
  rig.advance(1000);
  expect(sent()).toHaveLength(passes ? 2 : 1);
});

test("one that got an exception last time does not pass", () => {
  const { rig, ask, play, send, sent } = site();
  play(after(0, exception(3, 2)), lose);
  ask(B);
  send(A, B);
  rig.advance(1000);
  expect(sent()).toHaveLength(2);
});

test("nothing passes a passing read", () => {
  const { rig, ask, play, send, sent } = site();
  ask(read(0, 3));
  play(lose, lose);
  send(A, B, read(0, 3));
  rig.advance(1000);
  expect(sent()).toHaveLength(3);
});

test("a slow device gets a whole timeout for each, and goes on being passed", () => {
  const { rig, play, send, passes, sent } = site({ isInOrder: true });
  play(after(2500), after(2500));
  const clients = send(A, B);
  rig.advance(5000);
  expect([clients.map(({ pdus }) => pdus), sent().length, passes()]).toEqual([[[A_VALUE], [B_VALUE]], 2, true]);
});

test.each([
  ["drops the second", [after(300), lose]],
  ["drops both", [lose, lose]],
  ["answers the second with busy", [after(300), after(0, exception(3, 6))]],
  ["hangs up", [lose, () => [HANG_UP]]],
  ["labels the first's reply with the second's id", [lose, ({ frame }) => [200, frame(A_VALUE), 20, frame()]]],
])("a device that %s fails neither, and is not passed for an hour", (_, steps) => {
  const { rig, play, send, passes } = site();
  play(...steps);
  const clients = send(A, B);
  rig.advance(TIMEOUT_MS + 400);
  expect([clients.map(({ pdus }) => pdus), passes()]).toEqual([[[A_VALUE], [B_VALUE]], false]);
  rig.advance(3_600_000);
  expect(passes()).toBe(true);
});

test("where the same read has passed, the reply that is left over reaches no other read", () => {
  const { rig, plc, play, send } = site();
  play(...[300, 210, 30].map((ms) => withNewestId(rig.clock, plc, ms)));
  const clients = send(A, A, ALIKE);
  rig.advance(400);
  expect(clients.map(({ pdus }) => pdus)).toEqual([[A_VALUE], [A_VALUE], [registers([2])]]);
});

test("reads that were passed and are lost cost neither the connection nor their unit a rest", () => {
  const { rig, plc, ask, play, send } = site();
  ask(read(3));
  for (const pdu of [A, ALIKE, read(3)]) {
    play(lose);
    send(pdu, B);
    rig.advance(10);
  }
  rig.advance(TIMEOUT_MS);
  rig.client().sendTo(2, A);
  rig.advance(10);
  expect([ask(B), plc.sockets.length]).toEqual([B_VALUE, 1]);
});

test("the late reply of a read that was passed does not replace a newer value in the cache", () => {
  const { rig, plc, ask } = line(cached(), ({ n, frame }) => (n === 1 ? [500, frame()] : undefined));
  ask(A);
  rig.advance(60_000);
  rig.client().send(A);
  rig.advance(100);
  plc.registers[1] = 9;
  ask(A);
  rig.advance(500);
  expect(ask(A)).toEqual(registers([9]));
});

test("a client's own later requests stay behind its overdue read, which may have to go again", () => {
  const { rig, plc, play, sent } = site();
  play(lose);
  const client = rig.client().send(A, B);
  rig.advance(200);
  rig.client().send(read(1));
  rig.advance(200);
  plc.hangUp();
  rig.advance(10);
  expect([client.pdus, sent().map(([pdu]) => pdu)]).toEqual([
    [A_VALUE, B_VALUE],
    [A, A, A, B],
  ]);
});

describe("a client that asks again after 400 ms", () => {
  const replyIds = ({ replies }) => replies.map(({ tx }) => tx);
  function pollEverySecond({ rig }, pdus) {
    const client = rig.client();
    for (const pdu of pdus) {
      client.send(pdu);
      rig.advance(1000);
    }
    return client;
  }

  test.each([
    ["the same read", A],
    ["another of that size", ALIKE],
    ["one that is new", read(9, 3)],
  ])("for %s loses only the poll that was lost, and gets no 0B for it", (_, next) => {
    const stage = site();
    stage.play(lose);
    expect(replyIds(pollEverySecond(stage, [A, next, A, A, A]))).toEqual([2, 3, 4, 5]);
    expect(stage.rig.status.plcs[0].pdus.failed).toBe(0);
  });

  test("does not pass from one ignored address to the next, which would end passing for everyone", () => {
    const stage = site();
    stage.play(lose, lose);
    pollEverySecond(stage, [read(900), read(901)]);
    expect([stage.sent().length, stage.passes()]).toEqual([1, true]);
  });

  test("loses two if two are lost in a row, and passing goes on", () => {
    const stage = site();
    stage.play(lose, lose);
    expect([replyIds(pollEverySecond(stage, [A, A, A, A, A, A])), stage.passes()]).toEqual([[3, 4, 5, 6], true]);
  });

  test("gets the old read's real reply if one comes, also after its FIN", () => {
    const stage = site();
    stage.play(after(2500));
    const client = pollEverySecond(stage, [A, B]).sendRaw(null);
    stage.rig.advance(1000);
    expect([client.pdus, client.socket.closed]).toEqual([[B_VALUE, A_VALUE], true]);
  });

  test.each([
    ["has been seen to pipeline", A, (client) => client.send(A, B)],
    ["is waiting for a write", writeRegister(9, 9), () => {}],
  ])("has not moved on if it %s", (_, first, before) => {
    const { rig, play } = site();
    const client = rig.client();
    before(client);
    rig.advance(10);
    play(lose);
    client.send(first);
    rig.advance(1000);
    client.send(B);
    rig.advance(TIMEOUT_MS);
    expect(client.pdus.slice(-2)).toEqual([failed(first[0]), B_VALUE]);
  });
});
