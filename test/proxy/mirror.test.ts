// Under onFailure: mirror, a client sees of a failure what it would see on a direct connection.
import { describe, expect, test } from "bun:test";
import { failed, HANG_UP, line, RTU, SILENCE, TIMEOUT_MS } from "../link/line.ts";
import { BlockRig, pairs } from "../support/blocks.ts";
import { adu, exception, read, registers, writeRegister } from "../support/wire.ts";

const MIRROR = { onFailure: "mirror" };
const firstIs = (steps) => (request) => (request.n === 0 ? steps(request) : undefined);
const late = ({ frame }) => [TIMEOUT_MS + 600, frame()];

describe.each([
  ["TCP", MIRROR],
  ["RTU over TCP", { ...MIRROR, ...RTU }],
])("on %s", (_, keys) => {
  test("a request that times out gets no reply, is counted, and the next is answered", () => {
    const { rig, client, ask } = line(
      keys,
      firstIs(() => SILENCE),
    );
    client.send(read(1));
    rig.advance(20_000);
    expect([client.pdus, rig.status.plcs[0].pdus.failed, ask(read(2))]).toEqual([[], 1, registers([2])]);
  });

  test("a late reply is passed on, converted, and once", () => {
    const tagged = { ...keys, bcdTags: { add: [{ address: 0x12 }] } };
    const { rig, client } = line(tagged, ({ frame }) => [...late({ frame }), 10, frame()]);
    client.send(read(0x12));
    rig.advance(10_000);
    expect(client.pdus).toEqual([registers([12])]);
  });

  test("but not once the client has asked something else", () => {
    const { rig, client } = line({ ...keys, isInOrder: true }, firstIs(late));
    client.send(read(1));
    rig.advance(TIMEOUT_MS + 100);
    client.send(read(2, 2));
    rig.advance(10_000);
    expect(client.pdus).toEqual([registers([2, 3])]);
  });

  test("nor if it is not the reply that was called for", () => {
    const { rig, client } = line(keys, ({ frame }) => [TIMEOUT_MS + 600, frame(registers([1, 2]))]);
    client.send(read(1));
    rig.advance(10_000);
    expect(client.pdus).toEqual([]);
  });

  test("a client's own retry of a lost write lands, though it came before the timeout", () => {
    const { rig, plc, client } = line(
      keys,
      firstIs(() => SILENCE),
    );
    for (let i = 0; i < 2; i++, rig.advance(2000)) client.send(writeRegister(1, 9));
    expect([client.replies, plc.registers[1]]).toEqual([[{ tx: 2, unit: 1, pdu: writeRegister(1, 9) }], 9]);
  });
});

test("writes that were pipelined behind a lost one still do not land", () => {
  const { rig, plc, client } = line(
    MIRROR,
    firstIs(() => SILENCE),
  );
  client.send(writeRegister(1, 9), writeRegister(2, 9));
  rig.advance(10_000);
  expect([client.pdus, plc.requests.length]).toEqual([[], 1]);
});

test("by default a late reply is not passed on", () => {
  const { rig, client } = line({}, late);
  client.send(read(1));
  rig.advance(10_000);
  expect(client.pdus).toEqual([failed(3)]);
});

describe("a client that gives up a read after a second, and asks the next", () => {
  function pollEverySecond({ rig, client }, addresses, tx = undefined) {
    for (const address of addresses) {
      client.sendRaw(adu(tx ?? address, 1, read(address)));
      rig.advance(1000);
    }
    rig.advance(10_000);
    return client.pdus.map((pdu) => pdu[3]);
  }

  test.each([
    ["the first that the proxy ever sends", 1, [2, 3]],
    ["a later one of its first round", 2, [1, 3]],
  ])("loses only the one that is lost, if that is %s", (_, lost, got) => {
    const { rig, client } = line({ ...MIRROR, isFresh: true }, ({ address }) =>
      address === lost ? SILENCE : undefined,
    );
    const inTime = [1, 2, 3].flatMap((address) => {
      const count = client.pdus.length;
      client.send(read(address));
      rig.advance(1000);
      return client.pdus.slice(count).map((pdu) => pdu[3]);
    });
    expect(inTime).toEqual(got);
  });

  test("from one ignored address to the next is tried once, and other reads still pass", () => {
    const site = line(MIRROR, ({ address }) => (address >= 900 ? SILENCE : undefined));
    const passes = (addresses) => {
      const count = () => site.rig.status.plcs[0].backend.passingReads;
      const before = count();
      pollEverySecond(site, addresses);
      return count() - before;
    };
    expect([passes([1, 900, 901]), passes([1, 902, 903]), passes([904, 1])]).toEqual([1, 0, 1]);
  });

  test.each([
    ["gets the old read's reply too, if its ids differ", undefined, [2, 1, 2]],
    ["does not get the old read's reply, if its id is always 0", 0, [2, 2]],
  ])("%s", (_, tx, got) => {
    const slow = ({ address, frame }) => (address === 1 ? [1500, frame()] : undefined);
    expect(pollEverySecond(line({ ...MIRROR, isInOrder: true }, slow), [2, 1, 2], tx)).toEqual(got);
  });
});

test("after a pass that times out neither read goes again, since their clients may have given them up", () => {
  let isSilent = false;
  const { rig, plc, client, ask } = line(MIRROR, () => (isSilent ? SILENCE : undefined));
  for (const pdu of [read(1), read(2, 2)]) ask(pdu);
  isSilent = true;
  client.send(read(1));
  const other = rig.client().send(read(2, 2));
  rig.advance(TIMEOUT_MS - 100);
  isSilent = false;
  rig.advance(10_000);
  expect([rig.backend.passingReads, plc.requests.length, client.pdus.length, other.pdus]).toEqual([1, 4, 2, []]);
});

test("a retry under the same id gets the reply to its first try", () => {
  const { rig, client } = line(MIRROR, ({ n, frame }) => (n === 0 ? [1500, frame()] : SILENCE));
  for (let i = 0; i < 2; i++, rig.advance(1000)) client.sendRaw(adu(7, 1, read(1)));
  expect(client.pdus).toEqual([registers([1])]);
});

test("while the device is off, a client that needs it is closed, after its hits, and one that does not stays", () => {
  const { rig, plc, client, ask } = line({ ...MIRROR, cacheRanges: [{ address: 1, count: 1, cacheTtlMs: 60_000 }] });
  ask(read(1));
  plc.switchOff();
  const other = rig.client().send(read(1), read(2));
  rig.advance(100);
  expect([other.pdus, other.socket.closed]).toEqual([[registers([1])], true]);
  expect([ask(read(1)), client.socket.closed]).toEqual([registers([1]), false]);
});

test("a client whose write the device hangs up on is closed", () => {
  const { rig, client } = line(MIRROR, () => [HANG_UP]);
  client.send(writeRegister(1, 9));
  rig.advance(10);
  expect([client.pdus, client.socket.closed]).toEqual([[], true]);
});

test.each([
  ["the device's own exception", {}, read(1), exception(3, 0x0b)],
  ["a refusal by the write rules", { readOnly: true }, writeRegister(1, 9), exception(6, 1)],
  ["a broadcast's exception", { broadcast: "exception" }, writeRegister(1, 9), failed(6)],
])("%s still reaches the client", (_, keys, pdu, reply) => {
  const { ask } = line({ ...MIRROR, ...keys }, ({ fc, frame }) => (fc === 3 ? [frame(reply)] : SILENCE));
  expect(ask(pdu, keys.broadcast ? 0 : 1)).toEqual(reply);
});

describe("a block", () => {
  const polled = (onRequest) => {
    const rig = new BlockRig(MIRROR).learn(pairs(3, 1)).learn(pairs(3, 1));
    rig.plc.onRequest = (request) => {
      rig.plc.release();
      onRequest(rig, request);
    };
    const client = rig.client().send(read(3, 2));
    rig.advance(10_000);
    return { rig, client };
  };

  test("that is lost leaves its client with no reply, rather than with one that it has given up", () => {
    const { rig, client } = polled(() => {});
    expect([client.pdus, client.ask(read(3, 2)), rig.plc.pdus.slice(-2)]).toEqual([
      [],
      registers([3, 4]),
      [read(1, 6), read(3, 2)],
    ]);
  });

  test.each([
    ["gives its client the slice", undefined, [registers([3, 4])]],
    ["with an exception gives it nothing", exception(3, 2), []],
  ])("that comes late %s", (_, reply, got) => {
    const { client } = polled((rig, request) => rig.clock.after(3600, () => rig.plc.reply(request, reply)));
    expect(client.pdus).toEqual(got);
  });
});
