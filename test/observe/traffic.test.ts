import { expect, test } from "bun:test";
import { withDotsInQuery } from "../../src/admin/paths.ts";
import { MAX_BLOCK_ROWS, MAX_CLIENT_ROWS } from "../../src/observe/traffic.ts";
import { plcEntry } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { exception, read, writeRegister } from "../support/wire.ts";

const TRAFFIC = "/plcs/p0/traffic.json";
const total = (rows, other) => rows.reduce((sum, { requests }) => sum + requests, other.requests);

test("a client is one row across reconnects, and a shared round trip is split between those that waited", async () => {
  const rig = new WatchedRig();
  rig.answerAfter(100);
  const steady = rig.client(5020, "10.0.0.1");
  for (let i = 0; i < 10; i++) {
    steady.send(read(0, 4));
    const visitor = rig.client(5020, "::ffff:10.0.0.2").send(read(0, 4), read(50, 2, 4));
    rig.advance(1000);
    visitor.reset();
  }
  expect(await rig.json(TRAFFIC)).toMatchObject({
    windowSeconds: 10,
    clients: [
      {
        address: "10.0.0.2",
        connections: 10,
        requests: 20,
        shared: 10,
        lineShare: 0.15,
        meanWaitMs: 150,
        maxWaitMs: 200,
      },
      { address: "10.0.0.1", connections: 1, requests: 10, shared: 0, lineShare: 0.05, requestsPerSecond: 1 },
    ],
    blocks: [
      { unit: 1, fc: 3, address: 0, count: 4, requests: 20, lineShare: 0.1, clients: ["10.0.0.1", "10.0.0.2"] },
      { unit: 1, fc: 4, address: 50, count: 2, requests: 10, lineShare: 0.1, clients: ["10.0.0.2"] },
    ],
  });
});

test("hits, exceptions, refusals and failures are told apart, and writes are one block whatever their value", async () => {
  const plc = {
    unitIdMap: { 1: 7 },
    cacheRanges: [{ address: 0, count: 1, cacheTtlMs: 1000 }],
    bcdTags: { add: [{ address: 9 }] },
  };
  const rig = new WatchedRig({ plc });
  rig.answerAfter(0, ({ pdu }) => (pdu[2] === 5 ? exception(3, 2) : undefined));
  const client = rig.client();
  for (const pdu of [read(0), read(0), read(5), writeRegister(9, 1), writeRegister(9, 10_000)]) client.ask(pdu);
  rig.plc.hold();
  client.send(read(6));
  rig.advance(3000);
  const blocks = Object.fromEntries((await rig.json(TRAFFIC)).blocks.map((block) => [block.address, block]));
  expect(blocks).toMatchObject({
    0: { unit: 1, requests: 2, hits: 1, exceptions: 0 },
    5: { exceptions: 1, failed: 0, exceptionsByCode: { code02: 1 } },
    6: { exceptions: 0, failed: 1, exceptionsByCode: { code0B: 1 }, lineShare: 1 },
    9: { fc: 6, count: 1, requests: 2, refused: 1, exceptionsByCode: { code03: 1 } },
  });
});

test("it forgets after a quarter of an hour, and not at a reload", async () => {
  const rig = new WatchedRig();
  const client = rig.client().send(read(0), read(1));
  rig.reload({ plc: { mergeReads: true } });
  rig.advance(14.5 * 60_000);
  client.send(read(1));
  const counts = async () => (await rig.json(TRAFFIC)).blocks.map(({ address, requests }) => [address, requests]);
  expect(await counts()).toEqual([
    [1, 2],
    [0, 1],
  ]);
  rig.advance(60_000);
  expect(await counts()).toEqual([[1, 1]]);
  expect((await rig.json(TRAFFIC)).windowSeconds).toBe(870);
});

test("a scan from many addresses fills no table, loses no count, and leaves the steady client its row", async () => {
  const rig = new WatchedRig();
  const steady = rig.client(5020, "10.9.9.9");
  for (let i = 0; i < 3000; i++) {
    if (i % 20 === 0) steady.send(read(60_000));
    rig
      .client(5020, `10.0.${i >> 8}.${i & 255}`)
      .send(read(i), read(60_001))
      .reset();
    rig.advance(50);
  }
  const { clients, blocks, otherClients, otherBlocks } = await rig.json(TRAFFIC);
  expect([clients.length <= MAX_CLIENT_ROWS, blocks.length <= MAX_BLOCK_ROWS]).toEqual([true, true]);
  expect([total(clients, otherClients), total(blocks, otherBlocks)]).toEqual([6150, 6150]);
  expect([clients[0], blocks[0].clients.length, blocks[1]]).toMatchObject([
    { address: "10.9.9.9", requests: 150 },
    17,
    { address: 60_000, requests: 150 },
  ]);
  expect(Buffer.byteLength(await rig.text("/plcs/p0"))).toBeLessThan(100_000);
}, 30_000);

test("with no status port and no audit file, an entry has no observer and no timer is set", () => {
  const rig = new WatchedRig();
  const timers = rig.clock.timers.length;
  rig.reload({ adminPort: 0 });
  expect([rig.gateway.service.running[0].plc.observer, rig.clock.timers.length]).toEqual([undefined, timers - 1]);
});

test("a PLC's page has its own events, with repeats counted", async () => {
  const rig = new WatchedRig({ plcs: [plcEntry(0, { readOnly: true }), plcEntry(1)] });
  rig.client().send(writeRegister(0, 1), writeRegister(0, 2));
  expect(await rig.text("/plcs/p0")).toMatch(/may only read.*client.write_refused.*?Times">2/);
  expect(await rig.text("/plcs/p1")).not.toContain("write_refused");
});

test("PLCs named . and .. are linked to, and reached", async () => {
  const rig = new WatchedRig({ plcs: [".", "..", "-"].map((name, n) => plcEntry(n, { name })) });
  const links = [...(await rig.text("/")).matchAll(/<th><a href="(.*?)"/g)].map(([, link]) => `/${link}`);
  const paths = [...links, withDotsInQuery("/plcs/%2E"), withDotsInQuery("/plcs/..?x=1")];
  const names = await Promise.all(paths.map(async (path) => /<h1>(.*?)</.exec(await rig.text(path))[1]));
  expect(names).toEqual([".", "..", "-", ".", ".."]);
});

test("the address space shows a read that only ever fails as one that gets exceptions", async () => {
  const rig = new WatchedRig({}, ({ plc }) => Object.assign(plc, { mode: "off" }));
  rig.client().send(read(0, 10));
  rig.advance(30_000);
  expect((await rig.text("/plcs/p0")).match(/<rect class="\w+"/g)).toEqual(['<rect class="refused"']);
});
