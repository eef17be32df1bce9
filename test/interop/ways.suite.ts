// Real peers on the other ways in and out.
import { expect, setDefaultTimeout, test } from "bun:test";
import { join } from "node:path";
import { Child, cli, entryFor, execute, ProxyProcess, scratch } from "../support/process.ts";
import { nullModem } from "../support/pty.ts";
import { freePort, LOOPBACK } from "../support/tcp.ts";
import { exception, read, registers, writeRegisters } from "../support/wire.ts";
import { Pymodbus } from "./clients.ts";
import { BCD16, BEYOND, plain, startPlant } from "./peers.ts";
import { MBPOLL, PYTHON, TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);
const CACHED = { defaultCacheTtlMs: 20_000, writeSettleMs: 0 };

test("mbpoll, as a serial master, reads and writes BCD through the cache, and hears nothing for another unit", async () => {
  using folder = scratch();
  const [ours, theirs] = ["ours", "theirs"].map((name) => join(folder.path, name));
  using _cable = nullModem(ours, theirs);
  await using plant = await startPlant({ ...CACHED, units: [1], listenSerial: { path: ours } });
  await plant.proxy.printed("mbproxy.listener.bound", 2);
  const mbpoll = (unit, ...values) =>
    execute([MBPOLL, ...`-m rtu -b 9600 -P none -0 -1 -o 0.5 -a ${unit} -r ${BCD16}`.split(" "), theirs, ...values]);
  for (let i = 0; i < 2; i++) expect((await mbpoll(1)).stdout).toMatch(/\[1072\]:\s+1234\b/);
  expect(await plant.takeRequests()).toHaveLength(1);
  expect(await mbpoll(1, "4321")).toMatchObject({ code: 0 });
  expect(await plant.direct.read("holding", BCD16)).toEqual([0x4321]);
  expect((await mbpoll(1)).stdout).toMatch(/\[1072\]:\s+4321\b/);
  expect((await mbpoll(2)).stderr).toContain("timed out");
});

test("pymodbus, as an RTU-over-TCP client, reads and writes BCD through the cache", async () => {
  await using plant = await startPlant({ ...CACHED, listenProtocol: "rtu-over-tcp" });
  await using client = new Pymodbus(plant.port, "rtu");
  for (let i = 0; i < 2; i++) expect(await client.read("holding", BCD16)).toEqual([1234]);
  expect(await plant.takeRequests()).toHaveLength(1);
  await client.write("holding", BCD16, [4321]);
  expect([await plant.direct.read("holding", BCD16), await client.read("holding", BCD16)]).toEqual([[0x4321], [4321]]);
});

test.each([
  ["udp", "udp"],
  ["ascii", "ascii-over-tcp"],
])("pymodbus's %s server is served, read and scanned", async (framer, protocol) => {
  const device = { port: freePort() };
  await using plc = new Child([PYTHON, "-u", join(import.meta.dir, "plc.py"), String(device.port), framer]);
  await plc.printed("ready");
  const bcdTags = { add: [{ address: BCD16 }] };
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(device, { protocol, bcdTags })] });
  using client = await proxy.connect();
  const replies = [];
  for (const pdu of [read(0, 125), read(BCD16), writeRegisters(BCD16, [77]), read(BCD16), read(BEYOND)])
    replies.push(await client.ask(pdu));
  expect(replies).toEqual([
    registers(plain(0, 125)),
    registers([1234]),
    read(BCD16, 1, 16),
    registers([77]),
    exception(3, 2),
  ]);
  const target = [`${LOOPBACK}:${device.port}`, "--protocol", protocol];
  expect((await cli(["read", ...target, `${BCD16}`])).stdout).toContain("0x0077");
  const { units } = JSON.parse((await cli(["scan", ...target, "--units", "2-3", "--json"])).stdout);
  expect(units).toMatchObject([{ unit: 2 }, { unit: 3 }]);
});
