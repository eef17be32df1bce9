import { expect, test } from "bun:test";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { Audit, MAX_UNSENT_LINES, MAX_WAITING_LINES } from "../../src/observe/audit.ts";
import { append } from "../../src/observe/audit-file.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { scratch } from "../support/process.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import {
  exception,
  hex,
  maskWrite,
  read,
  readWrite,
  writeCoil,
  writeRegister,
  writeRegisters,
} from "../support/wire.ts";

function audited(plc = {}, name = "audit.jsonl") {
  const folder = scratch();
  const file = join(folder.path, name);
  const rig = new WatchedRig({ auditFile: file, plc });
  const lines = async () => {
    await rig.monitor.audit.flush();
    return existsSync(file) ? Bun.JSONL.parse(readFileSync(file, "utf8")) : [];
  };
  return { ...folder, rig, file, lines };
}

test("each kind of write has one line with the client's own unit and values, and reads have none", async () => {
  using site = audited({ unitIdMap: { 1: 5 }, bcdTags: { add: [{ address: 1072 }] } });
  site.rig
    .client(5020, "10.0.0.7")
    .send(read(0), writeRegister(1072, 1234), writeRegisters(10, [1, 2]), writeCoil(3, true), hex("0F 0008 0003 01 05"))
    .send(maskWrite(4, 0xf0, 1), readWrite(0, 1, 20, [9]), hex("41 AB"), hex("03 0000"), hex("11"));
  const [first, ...rest] = await site.lines();
  expect(first).toEqual({
    timeUtc: "2026-01-01T00:00:00.000Z",
    plc: "p0",
    client: "10.0.0.7",
    unit: 1,
    fc: 6,
    address: 1072,
    values: [1234],
    outcome: "acknowledged",
  });
  expect(rest.map(({ fc, address, values, pdu }) => [fc, address, values, pdu])).toEqual([
    [16, 10, [1, 2], undefined],
    [5, 3, [1], undefined],
    [15, 8, [1, 0, 1], undefined],
    [22, 4, [0xf0, 1], undefined],
    [23, 20, [9], undefined],
    [0x41, null, [], "41ab"],
  ]);
  expect(statSync(site.file).mode & 0o777).toBe(0o600);
});

test("the outcome is what became of the write, also when its client has gone or the proxy stops", async () => {
  using site = audited({
    allowWriters: ["127.0.0.1"],
    units: [0, 1],
    broadcast: "acknowledge",
    bcdTags: { add: [{ address: 9 }] },
  });
  const { rig } = site;
  const client = rig.client();
  rig.client(5020, "10.0.0.2").send(writeRegister(0, 1));
  client.sendTo(2, writeRegister(0, 2)).send(writeRegister(9, 10_000));
  rig.plc.hold();
  client.send(writeRegister(0, 3));
  rig.plc.step(exception(6, 4));
  rig.client().send(writeRegister(0, 4)).reset();
  rig.plc.step();
  client.sendTo(0, writeRegister(0, 5)).send(writeRegister(0, 6));
  rig.advance(4000);
  client.send(writeRegister(0, 7), writeRegister(0, 8), writeRegister(0, 9));
  rig.stop();
  rig.plc.switchOff();
  rig.advance(20_000);
  expect(
    (await site.lines()).map(({ values, outcome, reason, exceptionCode }) => [
      ...values,
      outcome,
      reason,
      exceptionCode,
    ]),
  ).toEqual([
    [1, "denied", undefined, 1],
    [2, "denied", undefined, 10],
    [10_000, "not_sent", "invalid", 3],
    [3, "exception", undefined, 4],
    [4, "acknowledged", undefined, undefined],
    [5, "unknown", "broadcast", undefined],
    [6, "unknown", "timeout", 11],
    [7, "unknown", "cut-off", 11],
    [8, "not_sent", "unreachable", 11],
    [9, "not_sent", "earlier-write-failed", 11],
  ]);
  expect(rig.plc.pdus.map((pdu) => pdu[4])).toEqual([3, 4, 5, 6, 7]);
});

test("a file that cannot be written costs lines, loudly, and no request; then it recovers", async () => {
  using site = audited({}, "missing/audit.jsonl");
  const { rig } = site;
  await site.lines();
  expect(rig.events("audit.write_failed")).toHaveLength(1);
  const client = rig.client();
  for (const value of [1, 2]) expect(client.ask(writeRegister(0, value))).toEqual(writeRegister(0, value));
  await site.lines();
  expect((await rig.json("/status.json")).audit).toEqual({
    linesWritten: 0,
    linesLost: 2,
    lastError: "no such file (ENOENT)",
  });
  expect(await rig.text("/metrics")).toContain("mbproxy_audit_lines_lost_total 2\n");
  expect(await rig.text("/")).toContain("The audit file cannot be written");
  mkdirSync(join(site.path, "missing"));
  client.ask(writeRegister(0, 3));
  expect(await site.lines()).toMatchObject([{ values: [3] }]);
  expect([rig.monitor.audit.status.lastError, rig.events("audit.recovered")]).toMatchObject([null, [{ linesLost: 2 }]]);
});

test("it rotates between whole lines, and keeps the newest within the total", async () => {
  using folder = scratch();
  const settings = { file: join(folder.path, "a"), maxBytes: 500 };
  const lines = Array.from({ length: 200 }, (_, n) => `line ${n}\n`);
  for (let n = 0; n < 200; n += 25) await append(settings, Buffer.from(lines.slice(n, n + 25).join("")));
  const names = readdirSync(folder.path).sort().reverse();
  const texts = names.map((name) => readFileSync(join(folder.path, name), "utf8"));
  expect(names).toEqual(["a.4", "a.3", "a.2", "a.1", "a"]);
  for (const text of texts) expect(text).toMatch(/^(line \d+\n){1,11}$/);
  expect(texts.join("").length).toBeWithin(390, 501);
  expect(lines.join("")).toEndWith(texts.join(""));
});

test("a disk that hangs costs bounded memory and a bounded wait at the end, and every line is counted", async () => {
  const clock = new FakeClock();
  const audit = new Audit({ file: "a", maxBytes: 1e6 }, clock, { emit() {} }, () => new Promise(() => {}));
  for (let n = 0; n < MAX_WAITING_LINES + 5; n++) audit.add({});
  expect(audit.status.linesLost).toBe(5);
  const flushed = audit.flush();
  clock.advance(2000);
  await flushed;
  expect(audit.status).toMatchObject({ linesWritten: 0, linesLost: MAX_WAITING_LINES + 5 });
});

test("heartbeats get one line a minute for each client, and every other write its own, which names its tags", async () => {
  using site = audited({
    heartbeatWrites: [{ address: 100, count: 2 }],
    bcdTags: { add: [{ address: 102, name: "Setpoint" }] },
  });
  const clients = ["10.0.0.7", "10.0.0.8"].map((address) => site.rig.client(5020, address));
  for (let i = 0; i < 90; i++, site.rig.advance(1000))
    for (const [n, client] of clients.entries()) client.send(writeRegister(100 + n, i));
  clients[0].send(writeRegisters(101, [1, 9999]), writeCoil(100, true));
  expect((await site.lines()).map(({ client, values, count, tags }) => [client.at(-1), values, count, tags])).toEqual([
    ["7", [59], 60, undefined],
    ["8", [59], 60, undefined],
    ["7", [1, 9999], undefined, ["Setpoint"]],
    ["7", [1], undefined, undefined],
    ["7", [89], 30, undefined],
    ["8", [89], 30, undefined],
  ]);
});

test("a flood of refused writes is counted in one line, and costs no other write its own", async () => {
  using site = audited({ allowWriters: ["10.0.0.7"] });
  const flood = site.rig.client(5020, "10.0.0.66");
  for (let i = 0; i < 50; i++) flood.send(...Array(500).fill(writeRegister(0, 1)));
  site.rig.client(5020, "10.0.0.7").send(writeRegister(1, 1));
  const lines = await site.lines();
  expect([lines.length, lines.reduce((sum, { count = 1 }) => sum + count, 0)]).toEqual([MAX_UNSENT_LINES + 2, 25_001]);
  expect(lines.filter(({ client }) => client === "10.0.0.7")).toHaveLength(1);
});

test("when the disk is too slow, the client that has filled the queue loses lines, and no other", () => {
  const audit = new Audit({ file: "a", maxBytes: 1e6 }, new FakeClock(), { emit() {} }, () => new Promise(() => {}));
  for (let i = 0; i <= MAX_WAITING_LINES; i++) audit.add({ client: "flood", outcome: "acknowledged" });
  audit.add({ client: "panel", outcome: "acknowledged" });
  expect(audit.status.linesLost).toBe(1);
});

test("after a line that a power cut tore, the next starts on a line of its own", async () => {
  using folder = scratch();
  const file = folder.write("audit.jsonl", '{"a":1}\n{"b"');
  await append({ file, maxBytes: 1e6 }, Buffer.from('{"c":3}\n'));
  expect(readFileSync(file, "utf8")).toBe('{"a":1}\n{"b"\n{"c":3}\n');
});

test("a rotation that keeps failing halfway costs no more old files than one that works", async () => {
  using folder = scratch();
  const file = folder.write("audit", "live\n");
  for (const n of [1, 2, 3]) folder.write(`audit.${n}`, `old ${n}\n`);
  mkdirSync(`${file}.4/occupied`, { recursive: true });
  const add = () => append({ file, maxBytes: 40 }, Buffer.from("later\n"));
  for (let i = 0; i < 6; i++) await add();
  rmSync(`${file}.4`, { recursive: true });
  await add();
  const texts = readdirSync(folder.path).map((name) => readFileSync(join(folder.path, name), "utf8"));
  expect(texts).toEqual(expect.arrayContaining(["live\n", "old 1\n", "old 2\n", "later\n"]));
});
