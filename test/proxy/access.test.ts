import { describe, expect, test } from "bun:test";
import { loadValue } from "../../src/config/load.ts";
import { plcEntry, Rig } from "../support/rig.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

const WRITE = writeRegister(0, 1);

test.each([
  ["10.1.0.0/16", "10.1.255.7", true],
  ["10.1.0.0/16", "::ffff:10.1.0.7", true],
  ["::ffff:10.1.0.0/112", "10.1.0.7", true],
  ["10.1.0.9/16", "10.1.3.3", true],
  ["10.1.0.7", "10.1.0.7", true],
  ["fe80::/10", "fe80::1%eth0", true],
  ["10.1.0.0/16", "10.2.0.7", false],
  ["10.1.0.7", "10.1.0.70", false],
  ["::/0", "unknown", false],
  ["::/0", "10.1.0.7", false],
  ["0.0.0.0/0", "2001:db8::1", false],
])("allowClients %s lets %s in: %p", (allowed, address, admitted) => {
  const rig = new Rig({ plc: { allowClients: [allowed] } });
  expect(rig.client(5020, address).socket.closed).toBe(!admitted);
  expect(rig.status.plcs[0].clients).toMatchObject({ connected: +admitted, connectionsRefused: +!admitted });
  expect(rig.events("client.refused").map(({ message }) => message.includes(address))).toEqual(admitted ? [] : [true]);
});

test.each(["10.0.0.0/33", "10.0.0.0/", "10.0.0", "scada.example", "::ffff:10.0.0.0/8", ""])(
  "%p is no subnet",
  (entry) => {
    expect(loadValue({ plcs: [plcEntry(0, { allowWriters: [entry] })] }).errors).toHaveLength(1);
  },
);

test("a refused client does not push an idle one out", () => {
  const rig = new Rig({ plc: { allowClients: ["127.0.0.1"] }, connection: { maxClientsPerPlc: 1 } });
  const idle = rig.client();
  rig.advance(61_000);
  rig.client(5020, "127.0.0.2");
  expect(idle.socket.closed).toBe(false);
});

test("under readOnly, of all 256 functions only the reading ones reach the PLC", () => {
  const rig = new Rig({ plc: { readOnly: true, allowWriters: ["127.0.0.1"] } });
  const client = rig.client();
  rig.plc.onRequest = (request) => rig.plc.reply(request, exception(request.pdu[0], 4));
  const bodies = { 7: [], 11: [], 12: [], 17: [], 20: [0], 24: [0, 0], 43: [14, 1, 0] };
  for (let fc = 0; fc < 256; fc++) client.ask([fc, ...(bodies[fc] ?? [0, 0, 0, 1])]);
  expect(client.ask([43, 13, 0, 0])).toEqual(exception(43, 1));
  expect(rig.plc.pdus.map(([fc]) => fc)).toEqual([1, 2, 3, 4, 7, 11, 12, 17, 20, 24, 43]);
  expect(rig.status.plcs[0].pdus.writesRefused).toBe(246);
});

test("a reload applies both lists to the clients that are already connected", () => {
  const rig = new Rig({ plc: { allowWriters: ["127.0.0.1"] } });
  const [first, second, third] = [1, 2, 3].map((n) => rig.client(5020, `127.0.0.${n}`));
  expect([first.ask(WRITE), second.ask(WRITE)]).toEqual([WRITE, exception(6, 1)]);
  expect(rig.events("client.write_refused")[0].message).toContain("127.0.0.2");
  rig.reload({ plc: { allowWriters: ["127.0.0.2"], allowClients: ["127.0.0.1", "127.0.0.2"] } });
  expect([first.ask(WRITE), second.ask(WRITE), third.socket.closed]).toEqual([exception(6, 1), WRITE, true]);
});

test("a client that follows its port to another device comes under that device's rules", () => {
  const rig = new Rig();
  const client = rig.client();
  rig.reload({ plc: { port: 503, readOnly: true } });
  expect(client.ask(WRITE)).toEqual(exception(6, 1));
});

describe("unitIdMap", () => {
  test("sends the PLC its id, and gives each client back its own", () => {
    const rig = new Rig({ plc: { unitIdMap: { 1: 0 } } });
    const client = rig.client().sendTo(1, read(0)).sendTo(0, read(0)).sendTo(2, read(0));
    expect(rig.plc.requests.map(({ unit }) => unit)).toEqual([0, 0, 2]);
    expect(client.replies.map(({ unit }) => unit)).toEqual([1, 0, 2]);
  });

  test("keeps two aliases of one unit coherent in the cache", () => {
    const rig = new Rig({
      plc: { unitIdMap: { 1: 9, 2: 9 }, cacheRanges: [{ address: 0, count: 1, cacheTtlMs: 999 }] },
    });
    const client = rig.client().sendTo(1, read(0)).sendTo(2, read(0)).sendTo(2, WRITE);
    expect([client.ask(read(0), 1), rig.backend.cacheHitCount]).toEqual([registers([1]), 1]);
  });

  test.each([[{ 256: 1 }], [{ 1: 256 }], [{ x: 1 }], [[1]]])("%j is an error", (unitIdMap) => {
    expect(loadValue({ plcs: [plcEntry(0, { unitIdMap })] }).errors).toEqual([expect.stringContaining("unitIdMap")]);
  });
});
