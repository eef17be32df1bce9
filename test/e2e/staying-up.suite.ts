import { expect, setDefaultTimeout, test } from "bun:test";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Child, cli, entryFor, MBPROXY, ProxyProcess, scratch } from "../support/process.ts";
import { TcpPlc, until } from "../support/tcp.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

setDefaultTimeout(30_000);

test.concurrent("a second copy leaves the device alone, and takes over when the first stops", async () => {
  using plc = await TcpPlc.start();
  const plcs = [entryFor(plc)];
  await using first = await ProxyProcess.start({ plcs });
  await using second = await ProxyProcess.start({ plcs });
  await Bun.sleep(1500);
  expect(plc.connectionCount).toBe(1);
  await first.stop();
  await second.printed("listener.bound");
  using client = await second.connect();
  expect(await client.ask(read(0))).toEqual(registers([0]));
});

test.concurrent("a second copy with another file leaves the first one's last good config alone, and says so", async () => {
  using plc = await TcpPlc.start();
  using state = scratch();
  const options = { env: { STATE_DIRECTORY: state.path } };
  await using first = await ProxyProcess.start({ plcs: [entryFor(plc)] }, options);
  await using second = await ProxyProcess.start({ plcs: [entryFor(plc)] }, options);
  await Promise.all([first.stop(), second.stop()]);
  writeFileSync(first.file, "{");
  await using third = new Child([...MBPROXY, "run", "-c", first.file], options);
  await third.printed("startup.ready");
  expect(second.stdout).toContain("another mbproxy keeps its own there");
});

test.concurrent("a start with a rejected file runs the last good config, and never a damaged one", async () => {
  using plc = await TcpPlc.start();
  using state = scratch();
  const env = { STATE_DIRECTORY: state.path, MBPROXY__AUDITMAXMEGABYTES: "77777" };
  const plcs = [entryFor(plc)];
  await using first = await ProxyProcess.start({ plcs }, { env });
  await first.reload({ plcs: [{ ...plcs[0], readOnly: true }] });
  await first.stop("SIGKILL");
  const good = readFileSync(first.file, "utf8");
  writeFileSync(first.file, good.replace("readOnly", "redOnly"));
  const run = ["run", "-c", first.file, "--state-dir", state.path];
  {
    await using second = new Child([...MBPROXY, ...run]);
    await second.printed("startup.ready");
    using client = await first.connect();
    expect([await client.ask(writeRegister(0, 1)), second.stdout]).toEqual([
      exception(6, 1),
      expect.stringContaining("config.reload.rejected"),
    ]);
    expect((await first.status()).service).toMatchObject({
      configIsSaved: true,
      configLastError: expect.stringContaining("redOnly"),
    });
    expect(await (await first.fetch("/metrics")).text()).toContain("mbproxy_config_valid 0");
    for (const args of [
      [...run, "--check"],
      ["check", "-c", first.file],
    ])
      expect((await cli(args, { env })).code).toBe(2);
    writeFileSync(first.file, good);
    await second.printed("config.reload.applied");
    expect((await first.status()).service).toMatchObject({ configIsSaved: false, configLastError: null });
  }

  writeFileSync(first.file, "{");
  const path = join(state.path, "last-good-config.json");
  const saved = JSON.parse(readFileSync(path, "utf8"));
  expect([atob(saved.base64), statSync(path).mode & 0o777]).toEqual([good, 0o600]);
  for (const text of [
    "",
    JSON.stringify({ ...saved, base64: btoa(good.replace("true", "null")) }),
    JSON.stringify({ ...saved, format: 2 }),
  ]) {
    writeFileSync(path, text);
    expect(await cli(run)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("last-good-config.json, cannot stand in"),
    });
  }
  writeFileSync(path, JSON.stringify(saved));
  expect((await cli(run.with(2, state.write("other.json", "{")))).code).toBe(2);
});

test.concurrent("under a limit of 64 descriptors and with 80 clients, a PLC returns, the status answers and a reload works", async () => {
  using first = await TcpPlc.start();
  using state = scratch();
  const config = { auditFile: join(state.path, "audit"), plcs: [entryFor(first)] };
  const command = ["sh", "-c", 'ulimit -n 64 && exec "$@"', "sh", ...MBPROXY];
  await using proxy = await ProxyProcess.start(config, { command, env: { STATE_DIRECTORY: state.path } });
  using early = await proxy.connect();
  using crowd = new DisposableStack();
  const press = async () => {
    for (let n = 0; n < 80; n++) crowd.use(await proxy.connect().catch(() => undefined));
  };
  await press();
  first[Symbol.dispose]();
  await proxy.printed("backend.unreachable");
  await press();
  using _again = await TcpPlc.start(first.port);
  await until(async () => (await early.ask(writeRegister(0, 1)))[0] === 6, "the PLC to be served");
  expect((await proxy.fetch("/healthz")).status).toBe(200);
  await proxy.reload({ ...config, bcdTags: { global: Array.from({ length: 400 }, (_, address) => ({ address })) } });
  expect(await proxy.status()).toMatchObject({
    audit: { lastError: null },
    history: { lastError: null },
    service: { configReloadRejectedCount: 0 },
  });
});

test.concurrent("reload gives the running proxy's own verdict", async () => {
  using runtime = scratch();
  const env = { RUNTIME_DIRECTORY: runtime.path };
  await using proxy = await ProxyProcess.start({ plcs: [] }, { env });
  const reload = () => cli(["reload", `${proxy.process.pid}`], { env });
  expect((await reload()).code).toBe(0);
  writeFileSync(proxy.file, '{"plcs": 5}');
  expect(await reload()).toMatchObject({ code: 2, stderr: expect.stringContaining("must be a list") });
});
