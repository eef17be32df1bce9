// Who wrote what, the last values, and who may see them.
import { expect, test } from "bun:test";
import { RECENT_WRITES } from "../../src/observe/recent-writes.ts";
import { plcEntry } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { exception, read, writeCoil, writeRegister, writeRegisters } from "../support/wire.ts";

const words = (page) => page.replace(/<(style|script)>.*?<\/\1>/gs, "").replace(/<.*?>/g, "");

test.each([
  ["a heartbeat of its own", "10.0.0.7", (i) => writeRegister(100, i)],
  ["another's heartbeat", "10.0.0.8", (i) => writeRegister(1072, i)],
  ["another's sweep", "10.0.0.8", (i) => writeRegister(i, i)],
])("a write outlasts %s", async (_, address, pduOf) => {
  const rig = new WatchedRig({ adminToken: "t" });
  rig.client(5020, "10.0.0.7").ask(writeRegister(1072, 9999));
  const other = rig.client(5020, address);
  for (let i = 0; i < 1000; i++) other.ask(pduOf(i));
  const all = await rig.json("/plcs/p0/writes.json");
  expect(all.at(-1)).toMatchObject({ client: "10.0.0.7", values: [9999], timeUtc: "2026-01-01T00:00:00.000Z" });
  expect(all.length).toBeLessThanOrEqual(RECENT_WRITES.inAll);
  expect(words(await rig.text("/plcs/p0"))).toContain("write holding 1072 = 9999110.0.0.72026-01-01 00:00:00 UTC");
});

test("it is found by table and address, inside a long write and behind corrections", async () => {
  const rig = new WatchedRig({ adminToken: "t", bcdTags: { global: [{ address: 1072, name: "Setpoint" }] } });
  const client = rig.client();
  const long = (value) => writeRegisters(1047, [...Array(25).fill(1), value]);
  for (const pdu of [long(9999), ...Array(12).fill(long(5)), writeCoil(1072, true), writeRegister(1073, 1)])
    client.ask(pdu);
  const found = await rig.json("/plcs/p0/writes.json?table=holding&address=V2060");
  expect([found.length, found.at(-1)]).toMatchObject([13, { table: "holding", quantity: 26, tags: ["Setpoint"] }]);
  expect(await rig.json("/plcs/p0/writes.json?address=1072")).toHaveLength(14);
  const page = words(await rig.text("/plcs/p0?table=holding&address=1072"))
    .split("Recent writes")
    .at(-1);
  expect([page.includes("1072 = 9999 in write holding 1047-1072"), page.includes("write coil")]).toEqual([true, false]);
  for (const query of ["address=V9", "table=input"])
    expect((await rig.get(`/plcs/p0/writes.json?${query}`)).status).toBe(400);
});

test.each([
  [{}, undefined],
  [{ monitorToken: "m" }, "m"],
  [{ monitorToken: "m", adminToken: "t" }, "m"],
])("under %j, token %p shows who and when, and no value, trace or flush", async (tokens, token) => {
  const rig = new WatchedRig({ ...tokens, bcdTags: { global: [{ address: 0, name: "Level" }] } });
  rig.client(5020, "10.0.0.7").send(writeRegister(0, 8642), read(0), [0x41, 0x86, 0x42]);
  const ask = (path, method) =>
    rig.app.request(path, { method, headers: token && { Authorization: `Bearer ${token}` } });
  const open = [
    "/",
    "/status.json",
    "/metrics",
    "/history.json",
    "/readyz",
    "/plcs/p0",
    "/plcs/p0?address=0",
    "/plcs/p0/writes.json",
  ];
  // An admin who asks at the same moment must not share a reply with them.
  const [, ...replies] = await Promise.all([rig.get("/plcs/p0/writes.json"), ...open.map((path) => ask(path))]);
  for (const reply of replies)
    expect([reply.status, /\b(41)?86 ?42\b/.test(words(await reply.text()))]).toEqual([200, false]);
  expect((await (await ask("/plcs/p0/writes.json")).json()).at(-1)).toMatchObject({
    client: "10.0.0.7",
    address: 0,
    quantity: 1,
  });
  const closed = [ask("/plcs/p0/values.json"), ask("/plcs/p0/trace"), ask("/plcs/p0/cache", "DELETE")];
  expect((await Promise.all(closed)).map(({ status }) => status)).toEqual([403, 403, 403]);
  expect((await rig.app.request("/history.json")).status).toBe(token ? 401 : 200);
});

test("the two tokens must differ", () => {
  expect(new WatchedRig().load({ adminToken: "t", monitorToken: "t" }).errors.join()).toContain("must differ");
});

test("values are those that clients last read, as old as the device's reply, and cost no request", async () => {
  const add = [
    { address: 0, name: "<Level>", cacheTtlMs: 5000 },
    { address: 2, width: 32, name: "Words" },
    { address: 4, width: 32, format: "uint32", name: "Total" },
    { address: 9, name: "Unread" },
  ];
  const rig = new WatchedRig({ adminToken: "t", plc: { bcdTags: { add } } });
  rig.plc.registers.set([0x1234, 0, 0x5678, 0x1234, 0x5678, 0x1234]);
  const client = rig.client().send(read(0));
  rig.advance(3000);
  client.send(read(0), read(2, 4));
  rig.advance(1000);
  expect((await rig.json("/plcs/p0/values.json")).values).toEqual(
    [
      ["<Level>", 0, 1234, 4000],
      ["Words", 2, 12_345_678, 1000],
      ["Total", 4, 12_345_678, 1000],
    ].map(([name, address, value, ageMs]) => ({ name, unit: 1, table: "holding", address, value, ageMs })),
  );
  expect([rig.plc.requests.length, await rig.text("/plcs/p0")]).toEqual([2, expect.not.stringContaining("<Level>")]);
  rig.reload({ adminToken: "t", plc: { bcdTags: { add: [{ address: 3 }] } } });
  expect(await rig.json("/plcs/p0/values.json")).toEqual({ values: [] });
});

test.each([
  [{}, [0x000a], [0x0010]],
  [{ width: 32 }, [0x0010, 0x000a], [0x0010, 0]],
  [{ width: 32, format: "uint32" }, [0x000a, 0], [0x0010, 0]],
])("a tag %j that holds no BCD has no value, until it holds some", async (tag, bad, good) => {
  const rig = new WatchedRig({ adminToken: "t", plc: { bcdTags: { add: [{ address: 0, ...tag }] } } });
  const values = [];
  for (const words of [bad, good]) {
    rig.plc.registers.set(words);
    rig.client().send(read(0, 2));
    values.push((await rig.json("/plcs/p0/values.json")).values[0].value);
  }
  expect(values).toEqual([null, 10]);
});

const LIMITED = { writeLimits: [{ address: 10, count: 2, perHour: 2 }] };
const BUSY = exception(6, 6);

test("units 0 and 255 may be any unit, so they have no allowance of their own", () => {
  const client = new WatchedRig({ plc: LIMITED }).client();
  expect([1, 255, 1, 255, 0, 2].map((unit) => client.ask(writeRegister(10, 1), unit)[0])).toEqual([
    6, 6, 0x86, 0x86, 0x86, 6,
  ]);
});

test("each limited register has its own allowance in any hour, which a reload leaves as it is", async () => {
  const rig = new WatchedRig({ plc: LIMITED });
  const client = rig.client();
  const isTaken = (address) => client.ask(writeRegister(address, 1))[0] === 6;
  expect(isTaken(10)).toBe(true);
  rig.advance(1_800_000);
  rig.reload({ plc: { ...LIMITED, mergeReads: true } });
  expect([10, 10, 11, 12, 12, 12].map(isTaken)).toEqual([true, false, true, true, true, true]);
  expect([client.ask(writeRegisters(9, [7, 7, 7])), rig.plc.registers[9]]).toEqual([exception(16, 6), 0]);
  expect([client.ask(writeCoil(10, true))[0], client.ask(writeRegister(10, 1), 2)[0], isTaken(11)]).toEqual([
    5,
    6,
    true,
  ]);
  rig.advance(1_800_000);
  expect([10, 10].map(isTaken)).toEqual([true, false]);
  expect((await rig.json("/plcs/p0/writes.json"))[0]).toMatchObject({
    outcome: "denied",
    reason: "write-limit",
    exceptionCode: 6,
  });
  expect(rig.status.plcs[0].pdus.writesLimited).toBe(3);
});

test("writes that wait count, across the entries of a line, and one that never went does not", () => {
  const rig = new WatchedRig({ plcs: [0, 1].map((n) => plcEntry(n, { ...LIMITED, port: 502 })) });
  const [first, second] = [rig.client(5020), rig.client(5021)];
  rig.plc.switchOff();
  for (let i = 0; i < 3; i++, rig.advance(1000)) first.send(writeRegister(10, 1));
  expect(first.pdus).toEqual(Array(3).fill(exception(6, 11)));
  rig.plc.mode = "on";
  first.send(writeRegister(10, 1), writeRegister(10, 2));
  expect(second.ask(writeRegister(10, 3))).toEqual(BUSY);
});
