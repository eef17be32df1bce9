import { expect, test } from "bun:test";
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { entryFor, MBPROXY, ProxyProcess } from "../support/process.ts";
import { freePort, TcpPlc, until } from "../support/tcp.ts";
import { read, registers, writeRegister } from "../support/wire.ts";

test.concurrent("a reload follows a save in place, a rename, a swapped symlink and SIGHUP", async () => {
  using plc = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc)] });
  using client = await proxy.connect();
  const named = (name) => ({ ...proxy.config, plcs: [{ ...proxy.config.plcs[0], name }] });
  const becomes = (name) => until(async () => (await proxy.status()).plcs[0].name === name);
  const at = (name) => join(proxy.folder.path, name);
  const link = (target, name) => {
    symlinkSync(target, at("link"));
    renameSync(at("link"), at(name));
  };

  writeFileSync(proxy.file, JSON.stringify(named("saved")));
  await becomes("saved");
  await proxy.reload(named("renamed"));
  for (const version of ["v1", "v2"]) {
    mkdirSync(at(version));
    proxy.folder.write(`${version}/config`, JSON.stringify(named(version)));
    link(version, "data");
    if (version === "v1") link("data/config", "mbproxy.json");
    await becomes(version);
  }
  proxy.process.kill("SIGHUP");
  await proxy.printed("config.reload.applied", 5);
  expect([await client.ask(read(0)), plc.connectionCount]).toEqual([registers([0]), 1]);
}, 20_000);

test.concurrent("a broken or missing file is rejected, and the status port and log level follow a good one", async () => {
  using plc = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc)] });
  writeFileSync(proxy.file, '{"plcs": [');
  await proxy.printed("config.reload.rejected");
  rmSync(proxy.file);
  await proxy.printed("config.reload.rejected", 2);
  expect((await proxy.status()).service.configLastError).toContain("no such file");

  const { adminPort, plcs } = proxy.config;
  await proxy.reload({
    adminPort: plcs[0].listenPort,
    logLevel: "debug",
    plcs: [{ ...plcs[0], listenPort: adminPort }],
  });
  using client = await proxy.connect();
  expect(await client.ask(read(0))).toEqual(registers([0]));
  expect((await proxy.status()).service.configReloadRejectedCount).toBe(2);
  await proxy.printed("mbproxy.client.connected");
}, 20_000);

test("SIGTERM with a write on the wire delivers its reply and exits 0", async () => {
  using plc = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc)] });
  using client = await proxy.connect();
  const held = new Promise((resolve) => Object.assign(plc, { onRequest: resolve }));
  const reply = client.ask(writeRegister(1, 2));
  await held;
  const exited = proxy.stop();
  await proxy.printed("shutdown.begin");
  await expect(proxy.connect()).rejects.toThrow();
  plc.reply(await held);
  expect([await reply, await exited]).toEqual([writeRegister(1, 2), 0]);
});

test("SIGINT with the PLC unreachable exits 0 without waiting out the shutdown timeout", async () => {
  const connection = { gracefulShutdownTimeoutMs: 600_000 };
  await using proxy = await ProxyProcess.start({ connection, plcs: [entryFor({ port: freePort() })] });
  using _client = await proxy.connect();
  expect(await proxy.stop("SIGINT")).toBe(0);
});

test.each([
  ["blocked", "exec sleep 30"],
  ["closed", "exec true"],
])("with standard output %s, proxying goes on and shutdown still works", async (_, reader) => {
  using plc = await TcpPlc.start();
  const config = {
    logLevel: "debug",
    bcdTags: { global: [{ address: 0, cacheTtlMs: 60_000 }] },
    plcs: [entryFor(plc)],
  };
  const command = ["bash", "-c", `exec 3> >(exec 2>&-; ${reader}); echo $! >&2; exec "$@" >&3`, "-", ...MBPROXY];
  await using proxy = new ProxyProcess(config, { command, stdout: "ignore" });
  using client = await until(() => proxy.connect().catch(() => undefined));
  client.send(new Array(10_000).fill(read(0)));
  for (let i = 0; i < 10_000; i++) await client.next();
  expect((await proxy.status()).totals.cacheHitCount).toBeGreaterThan(9000);
  expect(await proxy.stop()).toBe(0);
  if (reader.includes("sleep")) process.kill(Number(proxy.stderr));
});

test("a warning that repeats is logged once", async () => {
  using plc = await TcpPlc.start();
  plc.registers[0] = 0xffff;
  await using proxy = await ProxyProcess.start({ bcdTags: { global: [{ address: 0 }] }, plcs: [entryFor(plc)] });
  using client = await proxy.connect();
  for (let i = 0; i < 50; i++) await client.ask(read(0));
  await proxy.stop();
  expect(proxy.events("rewrite.invalid_bcd")).toMatchObject([{ level: 40, plc: `plc-${plc.port}`, address: 0 }]);
});
