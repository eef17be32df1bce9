// Which reads and units count as silent, and what becomes of their requests.
import { describe, expect, test } from "bun:test";
import { FAILED_READ, FAILED_WRITE, gatewayRig, poll } from "../support/traffic.ts";
import { exception, read, registers, writeRegister, writeRegisters } from "../support/wire.ts";

test("a unit whose first request was a merged read that it ignored gets the reads singly", () => {
  const rig = gatewayRig("tcp", { plc: { mergeReads: true } });
  rig.ignores = ({ unit, pdu }) => unit === 2 || pdu[4] > 1;
  poll(rig, 1, read(0));
  poll(rig, 2, read(0), 1000);
  rig.advance(8000);
  const client = rig.client().sendTo(3, read(0), read(1));
  rig.advance(4000);
  expect(client.pdus).toEqual([registers([0]), registers([0])]);
});

const WRITE = writeRegister(5, 1);

/** Unit 9 is live, and is asked before each request. `ask` says what became of the request, once it has ended. */
function site(kind = "tcp", config = {}) {
  const rig = gatewayRig(kind, config, 0);
  const [live, client] = rig.clients(2);
  const lose = (pdu, unit = 1) => {
    rig.ignores = (request) => request.unit === unit;
    const fate = ask(pdu, unit);
    rig.ignores = () => false;
    return fate;
  };
  const ask = (pdu, unit = 1) => {
    live.sendTo(9, read(0));
    const before = rig.plc.requests.length;
    client.sendTo(unit, pdu);
    while (client.replies.length < client.tx) rig.advance(100);
    if (rig.plc.requests.length === before) return "refused";
    return client.pdus.at(-1)[0] & 0x80 ? "lost" : "served";
  };
  /** Has unit 8 fall silent, then use up a try and the extra try, so that for 10.5 s every suspect is refused. */
  const startRest = () => {
    for (const address of [0, 0, 1]) lose(read(address), 8);
  };
  return { rig, live, client, ask, lose, startRest };
}

describe("a read is suspect", () => {
  test.each([
    ["after one silence if it was never answered", false, 1, "refused"],
    ["not after one if it was", true, 1, "served"],
    ["but after two running", true, 2, "refused"],
  ])("%s", (_, wasAnswered, silences, fate) => {
    const { ask, lose, startRest } = site();
    if (wasAnswered) ask(read(0));
    for (let i = 0; i < silences; i++) {
      ask(read(1));
      lose(read(0));
    }
    startRest();
    expect([ask(read(0)), ask(read(1)), ask(WRITE)]).toEqual([fate, "served", "served"]);
  });

  test("not after two with an answer between", () => {
    const { ask, lose, startRest } = site();
    for (const step of [ask, lose, ask, lose]) step(read(0));
    startRest();
    expect(ask(read(0))).toBe("served");
  });

  test("not after one, if it was answered as part of a merged read", () => {
    const { rig, ask, lose, startRest } = site("tcp", { plc: { mergeReads: true } });
    rig.client().send(read(0), read(1));
    lose(read(1));
    startRest();
    expect(ask(read(1))).toBe("served");
  });
});

test.each([
  [4, "served"],
  [5, "refused"],
])("a write that a live unit has ignored %d times running is %s, whatever its value", (count, fate) => {
  const { ask, lose, startRest } = site();
  ask(read(0));
  for (let i = 0; i < count; i++) lose(writeRegister(5, 10 + i));
  startRest();
  expect([ask(WRITE), ask(writeRegister(6, 1))]).toEqual([fate, "served"]);
});

describe("a unit is silent, so that even a write is refused,", () => {
  test.each([
    ["after one silence if it has never answered", [], [0], "refused"],
    ["not for reads that it never answered", [0], [1, 2, 3, 4], "served"],
    ["not after one silence of what it answered", [0], [0], "served"],
    ["but when that is suspect", [0], [0, 0], "refused"],
    ["not after two different reads", [0, 1, 2], [0, 1], "served"],
    ["but after three", [0, 1, 2], [0, 1, 2], "refused"],
  ])("%s", (_, answered, lost, fate) => {
    const { ask, lose, startRest } = site();
    for (const address of answered) ask(read(address));
    for (const address of lost) lose(read(address));
    startRest();
    expect(ask(WRITE)).toBe(fate);
  });

  test("not for a read that was suspect already", () => {
    const { rig, ask, lose, startRest } = site();
    for (const step of [ask, lose]) step(read(0));
    ask(read(1));
    lose(read(0));
    ask(read(1));
    for (let i = 0; i < 3; i++, rig.advance(15_000)) expect(lose(read(0))).toBe("lost");
    startRest();
    expect(ask(WRITE)).toBe("served");
  });

  test("not again, once it is back, for a read that it has stopped answering", () => {
    const { rig, ask, lose, startRest } = site();
    for (const address of [0, 1]) ask(read(address));
    for (const address of [0, 1, 0]) lose(read(address));
    expect(ask(read(2))).toBe("served");
    for (const address of [0, 0]) expect(lose(read(address))).toBe("lost");
    rig.advance(14_000);
    startRest();
    expect([ask(WRITE), ask(read(1))]).toEqual(["served", "served"]);
  });

  test("and the writes behind that one fail too", () => {
    const { rig, startRest } = site();
    startRest();
    const client = rig.client().sendTo(8, WRITE, WRITE);
    expect([client.pdus, rig.plc.pdus.at(-1)]).toEqual([[FAILED_WRITE, FAILED_WRITE], read(1)]);
  });
});

test("another unit's return does not clear a suspect", () => {
  const { ask, lose, startRest } = site();
  ask(read(1));
  lose(read(0));
  lose(read(0), 2);
  ask(read(0), 2);
  startRest();
  expect(ask(read(0))).toBe("refused");
});

test("a write to unit 0 is never refused for silence, and does not make unit 0 silent", () => {
  const { ask, lose, startRest } = site();
  lose(WRITE, 0);
  startRest();
  expect([lose(read(0), 0), ask(read(0), 0), lose(WRITE, 0)]).toEqual(["lost", "refused", "lost"]);
});

test.each([
  [0x0b, 100, "refused"],
  [0x0a, 100, "refused"],
  [0x0b, 99, "served"],
  [0x04, 1000, "served"],
])("after exception %d in %d ms, the unit's next read in a rest is %s", (code, waitMs, fate) => {
  const { rig, ask, startRest } = site();
  const { onRequest } = rig.plc;
  rig.plc.onRequest = (request) => rig.clock.after(waitMs, () => rig.plc.reply(request, exception(3, code)));
  const client = rig.client().send(read(0));
  rig.advance(waitMs);
  rig.plc.onRequest = onRequest;
  startRest();
  expect([client.pdus, ask(read(0))]).toEqual([[exception(3, code)], fate]);
});

test("a gateway's prompt 0B is no sign of life", () => {
  const { rig, ask, startRest } = site();
  startRest();
  rig.advance(14_000);
  const { onRequest } = rig.plc;
  rig.plc.onRequest = (request) => rig.plc.reply(request, FAILED_READ);
  rig.client().sendTo(8, read(0));
  rig.plc.onRequest = onRequest;
  expect([rig.backend.suspendedUnits, ask(read(0), 8), rig.backend.suspendedUnits]).toEqual([[8], "served", []]);
});

test("a dropped connection is not silence", () => {
  const { rig, ask, startRest } = site();
  rig.ignores = () => true;
  rig.client().send(read(0));
  rig.plc.hangUp();
  rig.plc.hangUp();
  rig.advance(1000);
  rig.ignores = () => false;
  startRest();
  expect(ask(read(0))).toBe("served");
});

test("nothing is refused once no other request has been answered for 30 s", () => {
  const { rig, client, startRest } = site();
  startRest();
  rig.ignores = () => true;
  rig.advance(23_000);
  client.sendTo(8, read(0));
  rig.advance(3999);
  expect(client.ask(read(0), 8)).toEqual(FAILED_READ);
  rig.advance(1);
  expect(client.ask(read(0), 8)).toBeUndefined();
});

test("nor when all that was answered came before the silence", () => {
  const { rig, client, ask } = site();
  ask(read(0));
  rig.ignores = () => true;
  for (let i = 0; i < 6; i++, rig.advance(3000)) expect(client.ask(read(0))).toBeUndefined();
  expect(rig.events("multiplex.unit.suspended")).toEqual([]);
});

test.each([1, 4])(
  "during a try at depth %d, that unit's requests await it and other suspects fail",
  (pipelineDepth) => {
    const { rig, live, lose } = site("tcp", { connection: { pipelineDepth } });
    for (const unit of [1, 2]) lose(read(0), unit);
    live.sendTo(9, read(0));
    rig.plc.hold();
    rig.client().send(read(0));
    const [same, other] = [rig.client().send(WRITE), rig.client().sendTo(2, read(0))];
    expect([same.pdus, other.pdus, rig.plc.pending.length]).toEqual([[], [FAILED_READ], 1]);
    rig.plc.release();
    expect(same.pdus).toEqual([WRITE]);
  },
);

test("during a try of one suspect read, another of the same live unit fails at once", () => {
  const { rig, ask, lose } = site();
  ask(read(5));
  for (const address of [0, 1]) lose(read(address));
  ask(read(5));
  rig.plc.hold();
  rig.client().send(read(0));
  expect(rig.client().ask(read(1))).toEqual(FAILED_READ);
});

test("a silent unit is reported until nobody has asked for it for five minutes, under the entries that reach it", () => {
  const entry = (n, keys) => ({ name: `p${n}`, listenPort: 5020 + n, host: "plc", ...keys });
  const plcs = [entry(0), entry(1, { units: [1], unitIdMap: { 1: 8 } }), entry(2, { units: [9] })];
  const { rig, startRest } = site("tcp", { plcs });
  startRest();
  rig.advance(296_999);
  expect(rig.status.plcs.map(({ backend }) => backend.suspendedUnits)).toEqual([[8], [8], []]);
  rig.advance(1);
  expect(rig.backend.suspendedUnits).toEqual([]);
});

test("a scan of absent units keeps a live client waiting for one timeout, and costs no connection", () => {
  const { rig, live } = site();
  live.sendTo(9, read(0));
  rig.ignores = ({ unit }) => unit !== 9;
  for (let unit = 10; unit < 15; unit++) rig.client().sendTo(unit, read(0));
  for (let i = 0; i < 3; i++) {
    live.sendTo(9, read(i));
    rig.advance(3000);
    expect(live.pdus.slice(1)).toEqual(Array(i + 1).fill(registers([0])));
  }
  expect([rig.plc.sockets.length, rig.events("device.disappeared")]).toEqual([1, []]);
});

test("after a silence, a suspect goes behind the healthy reads that were waiting", () => {
  const { rig, ask, lose } = site();
  ask(read(5));
  lose(read(0));
  ask(read(5));
  rig.ignores = ({ pdu }) => pdu[2] === 1;
  for (const address of [1, 0, 5]) rig.client().send(read(address));
  rig.advance(3000);
  expect(rig.plc.pdus.slice(-2)).toEqual([read(5), read(0)]);
});

test("a silent unit's try is not merged", () => {
  const { rig, live, lose } = site("tcp", { plc: { mergeReads: true } });
  lose(read(9));
  live.sendTo(9, read(0));
  rig.client().send(read(0), read(1));
  expect(rig.plc.pdus.slice(-2)).toEqual([read(0), read(1)]);
});

test("an exception to a merged read does not count as an answer to its parts", () => {
  const { rig, ask, startRest } = site("tcp", { plc: { mergeReads: true } });
  const { onRequest } = rig.plc;
  rig.plc.onRequest = (request) => (request.pdu[4] > 1 ? rig.plc.reply(request, exception(3, 2)) : onRequest(request));
  rig.ignores = ({ pdu }) => pdu[2] === 1;
  rig.client().send(read(0), read(1));
  rig.advance(3000);
  startRest();
  expect(ask(read(1))).toBe("refused");
});

test.each([
  ["a register with another value", WRITE, writeRegister(5, 2), "refused"],
  ["registers with another count", writeRegisters(5, [1]), writeRegisters(5, [1, 2]), "served"],
  ["coils with another count", [15, 0, 5, 0, 1, 1, 1], [15, 0, 5, 0, 2, 1, 1], "served"],
])("only the same write, lost twice, makes its unit silent: %s", (_, first, next, fate) => {
  const { ask, lose, startRest } = site();
  ask(first);
  lose(next);
  lose(next);
  startRest();
  expect(ask(read(0))).toBe(fate);
});

describe("on RTU, while a reply is missing,", () => {
  test("nothing of that unit is merged", () => {
    const { rig, ask, lose } = site("rtu", { plc: { mergeReads: true } });
    ask(read(5));
    lose(read(9, 2));
    rig.client().send(read(0), read(1));
    rig.advance(3000);
    expect(rig.plc.pdus.slice(-2)).toEqual([read(0), read(1)]);
  });

  test("a priority read waits for that unit's quiet like any other", () => {
    const { rig, ask, lose } = site("rtu", { plc: { priorityClients: ["10.0.0.1"] } });
    ask(read(5));
    lose(read(9, 2));
    expect(rig.client(5020, "10.0.0.1").ask(read(0))).toBeUndefined();
  });

  test("a suspect read's try outlasts the read that gets back in step", () => {
    const { ask, lose } = site("rtu");
    ask(read(5));
    lose(read(9));
    expect(ask(read(9))).toBe("served");
  });
});

test("a silent unit's try is not a block", () => {
  const { rig, ask, lose } = site("tcp", {
    plc: { cacheRanges: [{ address: 1, count: 2, cacheTtlMs: 1 }], blockReads: true },
  });
  for (const address of [1, 2, 9]) ask(read(address));
  for (const address of [9, 9]) lose(read(address));
  ask(read(1));
  expect(rig.plc.pdus.at(-1)).toEqual(read(1));
});

test("a gateway's own 0B is charged for the time that it took", () => {
  const { rig, ask, lose } = site("0B");
  for (let i = 0; i < 2; i++) lose(read(0));
  rig.advance(4499);
  expect(ask(read(0))).toBe("refused");
  rig.advance(1);
  expect(ask(read(0))).toBe("served");
});
