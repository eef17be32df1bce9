// Which requests and units rest, and for how long.
import { describe, expect, test } from "bun:test";
import { FAILED_READ, FAILED_WRITE, gatewayRig, poll, times } from "../support/traffic.ts";
import { exception, read, registers, writeRegister, writeRegisters } from "../support/wire.ts";

const WRITE = writeRegister(5, 1);

/** Unit 9 is live, and is asked before each request. `ask` says what became of the request, once it has ended. */
function site(kind = "tcp", config = {}) {
  const rig = gatewayRig(kind, config, 0);
  const [live, client] = rig.clients(2);
  const ask = (pdu, unit = 1, asker = client) => {
    live.sendTo(9, read(0));
    const before = rig.plc.requests.length;
    asker.sendTo(unit, pdu);
    while (asker.replies.length < asker.tx) rig.advance(100);
    if (rig.plc.requests.length === before) return "refused";
    return asker.pdus.at(-1)[0] & 0x80 ? "lost" : "served";
  };
  const lose = (pdus, unit = 1, asker = client) => {
    rig.ignores = (request) => request.unit === unit;
    for (const pdu of pdus) ask(pdu, unit, asker);
    rig.ignores = () => false;
  };
  return { rig, live, client, ask, lose };
}
const thrice = (pdu) => [pdu, pdu, pdu];
const THREE_READS = [read(0), read(1), read(2)];

describe.each(["tcp", "rtu", "0B"])("on %s", (kind) => {
  test.each([
    [2, "served"],
    [3, "refused"],
  ])("a read that has been silent %d times running is %s, and its unit's others are served", (count, fate) => {
    const { ask, lose } = site(kind);
    ask(read(7, 3));
    lose(times(count, () => read(0)));
    expect([ask(read(0)), ask(read(7, 3)), ask(WRITE)]).toEqual([fate, "served", "served"]);
  });

  test("a unit that has never answered rests after three different reads, and is still written to", () => {
    const { rig, ask, lose } = site(kind);
    lose(THREE_READS);
    expect([ask(read(7)), rig.backend.suspendedUnits]).toEqual(["refused", [1]]);
    expect([ask(WRITE), ask(read(7)), rig.backend.suspendedUnits]).toEqual(["served", "served", []]);
  });
});

test.each([
  ["three that it answered last time", THREE_READS, "refused"],
  ["two of those, twice", [read(0), read(1), read(0), read(1)], "served"],
  ["three that it was never asked", [read(4), read(5), read(6)], "served"],
  ["three writes", [0, 1, 2].map((address) => writeRegister(address, 1)), "served"],
])("a unit that has answered is silent to %s, and its next read is %s", (_, lost, fate) => {
  const { ask, lose } = site();
  for (const pdu of [...THREE_READS, ...lost.filter(([fc]) => fc === 6)]) ask(pdu);
  lose(lost);
  expect(ask(read(7))).toBe(fate);
});

test("an answer between ends the row", () => {
  const { ask, lose } = site("0B");
  for (let i = 0; i < 2; i++, ask(read(0))) lose([read(0), read(0)]);
  expect(ask(read(0))).toBe("served");
});

test("a write rests by its address, whatever its values", () => {
  const { ask, lose } = site();
  lose([[1], [2], [1, 2]].map((values) => writeRegisters(5, values)));
  expect([ask(writeRegisters(5, [9])), ask(writeRegisters(6, [9]))]).toEqual(["refused", "served"]);
});

test("a write to unit 0 never rests", () => {
  const { ask, lose } = site();
  lose(thrice(WRITE), 0);
  expect(ask(WRITE, 0)).toBe("served");
});

test("nothing rests unless something else was answered since its last silence", () => {
  const { rig, client, live, lose } = site();
  lose(thrice(read(0)));
  rig.ignores = ({ unit }) => unit === 1;
  for (let i = 0; i < 3; i++, rig.advance(3000)) expect(client.ask(read(0))).toBeUndefined();
  live.sendTo(9, read(0));
  expect(client.ask(read(0))).toEqual(FAILED_READ);
});

test.each([
  ["a timeout", "tcp", 1, 12_000],
  ["a gateway's wait", "0B", 1, 4000],
  ["a timeout, for each of two that rest", "tcp", 2, 24_000],
])("a rest lasts four times %s", (_, kind, count, restMs) => {
  const { rig, ask, lose } = site(kind);
  for (let unit = count; unit > 0; unit--) lose(thrice(read(0)), unit);
  rig.advance(restMs - 1);
  expect(ask(read(0))).toBe("refused");
  rig.advance(1);
  expect(ask(read(0))).toBe("served");
});

test("what has not been asked for in a minute lengthens no rest", () => {
  const { rig, ask, lose } = site();
  lose(thrice(read(0)), 2);
  rig.advance(60_000);
  lose(thrice(read(0)));
  rig.advance(12_000);
  expect(ask(read(0))).toBe("served");
});

test("an answer to something that rested ends every rest on its unit, and on no other", () => {
  const { rig, ask, lose } = site("0B");
  ask(read(7));
  lose([...thrice(read(0)), ...thrice(read(1))]);
  rig.advance(5000);
  lose(thrice(read(0)), 2);
  expect([ask(read(7)), ask(read(1))]).toEqual(["served", "refused"]);
  rig.advance(1000);
  expect([ask(read(0)), ask(read(1)), ask(read(0), 2)]).toEqual(["served", "served", "refused"]);
});

test("while a unit is tried, its other reads wait for the outcome", () => {
  const { rig, live, lose } = site("tcp", { connection: { pipelineDepth: 4 } });
  lose(THREE_READS);
  rig.advance(12_000);
  live.sendTo(9, read(0));
  rig.plc.hold();
  const client = rig.client().send(read(0), read(1));
  expect([client.pdus, rig.plc.pending.length]).toEqual([[], 1]);
  rig.plc.release();
  expect(client.pdus).toEqual([registers([0]), registers([0])]);
});

test("silence under one entry's short timeout refuses nothing for another's long one", () => {
  const entry = (n, backendRequestTimeoutMs) => ({
    name: `p${n}`,
    listenPort: 5020 + n,
    host: "plc",
    connection: { backendRequestTimeoutMs },
  });
  const { rig, ask, lose } = site("tcp", { plcs: [entry(0, 500), entry(1, 3000)] });
  lose(thrice(read(0)));
  expect([ask(read(0)), ask(read(0), 1, rig.client(5021))]).toEqual(["refused", "served"]);
});

test.each([
  [0x0b, 100, "refused"],
  [0x0a, 100, "refused"],
  [0x0b, 99, "served"],
  [0x04, 1000, "served"],
])("after three times exception %d in %d ms, a read is %s", (code, waitMs, fate) => {
  const { rig, client, ask } = site();
  const { onRequest } = rig.plc;
  rig.plc.onRequest = (request) => rig.clock.after(waitMs, () => rig.plc.reply(request, exception(3, code)));
  for (let i = 0; i < 3; i++, rig.advance(waitMs)) client.send(read(0));
  rig.plc.onRequest = onRequest;
  expect(ask(read(0))).toBe(fate);
});

test.each([
  ["replies that fail their CRC are silence", "rtu", [1, 3, 2, 0, 0, 0xff, 0xff], "refused"],
  ["hang-ups are not", "tcp", null, "served"],
])("%s", (_, kind, bytes, fate) => {
  const { rig, ask } = site(kind);
  const { onRequest } = rig.plc;
  rig.plc.onRequest = (request) =>
    request.unit === 1 ? rig.clock.after(1, () => rig.plc.socket.deliver(bytes)) : onRequest(request);
  for (let i = 0; i < 2; i++) ask(read(0));
  rig.plc.onRequest = onRequest;
  expect(ask(read(0))).toBe(fate);
});

test("a merged read that is ignored is no silence of its unit", () => {
  const { rig, ask } = site("tcp", { plc: { mergeReads: true } });
  rig.ignores = ({ pdu }) => pdu[4] > 1;
  for (const address of [0, 10, 20]) {
    const client = rig.client().send(read(address), read(address + 1));
    rig.advance(3000);
    expect(client.pdus).toEqual([registers([0]), registers([0])]);
  }
  expect(ask(read(7))).toBe("served");
});

test("a resting unit's try is not merged", () => {
  const { rig, live, lose } = site("tcp", { plc: { mergeReads: true } });
  lose([read(4), read(6), read(8)]);
  rig.advance(12_000);
  live.sendTo(9, read(0));
  rig.client().send(read(0), read(1));
  expect(rig.plc.pdus.slice(-2)).toEqual([read(0), read(1)]);
});

test("a unit is reported until nobody has asked for it for a minute, under the entries that reach it", () => {
  const entry = (n, keys) => ({ name: `p${n}`, listenPort: 5020 + n, host: "plc", ...keys });
  const plcs = [entry(0), entry(1, { units: [1], unitIdMap: { 1: 8 } }), entry(2, { units: [9] })];
  const { rig, ask, lose } = site("tcp", { plcs });
  lose(thrice(read(0)), 8);
  ask(read(0), 8);
  rig.advance(59_999);
  expect(rig.status.plcs.map(({ backend }) => backend.suspendedUnits)).toEqual([[8], [8], []]);
  rig.advance(1);
  expect(rig.backend.suspendedUnits).toEqual([]);
});

test("a live unit is not reported for an address that it ignores", () => {
  const { rig, ask, lose } = site();
  ask(read(7));
  lose(thrice(read(0)));
  expect([ask(read(0)), rig.backend.suspendedUnits]).toEqual(["refused", []]);
});

test("a write that rests takes its client's later writes to that unit along", () => {
  const { rig, live, lose } = site();
  lose(thrice(WRITE));
  live.sendTo(9, read(0));
  expect(rig.client().send(WRITE, writeRegister(6, 1)).pdus).toEqual([FAILED_WRITE, FAILED_WRITE]);
});

test("after a silence, what can expect an answer goes first, so a scan of absent units costs one timeout at a time", () => {
  const { rig, live } = site("rtu");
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

test("eight meters that lose power for two polls are all back by the second poll after", () => {
  const rig = gatewayRig("rtu", { connection: { backendRequestTimeoutMs: 500 } }, 20);
  const meters = times(8, (n) =>
    times(3, (address) => poll(rig, 1 + n, read(address), 10_000, 1 + 1000 * n + 300 * address)),
  );
  poll(rig, 9, read(0), 10_000);
  poll(rig, 10, read(0), 1000);
  rig.ignores = ({ unit }) => unit === 9 || (unit < 9 && rig.clock.time > 29_000 && rig.clock.time < 49_900);
  rig.advance(60_000);
  for (const { served, failed } of meters.flat()) served.length = failed.length = 0;
  rig.advance(9000);
  expect(meters.flat().map(({ served, failed }) => [served.length, failed.length])).toEqual(times(24, () => [1, 0]));
});

test("when a whole bus returns, every unit is tried at once", () => {
  const rig = gatewayRig("rtu", {}, 20);
  const pollers = times(4, (n) => poll(rig, 1 + n, read(0), 1000, 1 + n));
  rig.ignores = () => rig.clock.time > 5000 && rig.clock.time < 180_000;
  rig.advance(185_000);
  for (const { served, failed } of pollers) served.length = failed.length = 0;
  rig.advance(5000);
  expect(pollers.map(({ served, failed }) => [served.length > 3, failed])).toEqual(times(4, () => [true, []]));
});

test("a shutdown waits for one timeout, and not for each read of clients that have left", () => {
  const rig = gatewayRig();
  rig.ignores = () => true;
  for (let unit = 1; unit < 5; unit++) rig.client().sendTo(unit, read(0)).sendRaw(null);
  rig.stop();
  rig.advance(3000);
  expect(rig.stopped).toBe(true);
});
