import { expect, test } from "bun:test";
import { Child, cli, entryFor, MBPROXY, ProxyProcess, scratch } from "../support/process.ts";
import { freePort, TcpClient, TcpPlc, until } from "../support/tcp.ts";
import { read, registers } from "../support/wire.ts";

test.concurrent("what init prints passes check, and serves the simulator", async () => {
  using folder = scratch();
  const file = folder.write("mbproxy.json", (await cli(["init"])).stdout);
  expect(await cli(["check", "-c", file])).toMatchObject({ code: 0, stderr: "" });
  const [port, listenPort] = [freePort(), freePort()];
  await using simulator = new Child([...MBPROXY, "simulate", "--port", String(port)]);
  await simulator.printed("listening");
  const env = {
    MBPROXY__ADMINPORT: "0",
    MBPROXY__LISTENHOST: "127.0.0.1",
    MBPROXY__PLCS__0__PORT: String(port),
    MBPROXY__PLCS__0__LISTENPORT: String(listenPort),
  };
  await using proxy = new Child([...MBPROXY, "run", "-c", file], { env });
  await proxy.printed("startup.ready");
  using client = await TcpClient.connect(listenPort);
  expect(await client.ask(read(1072))).toEqual(registers([1234]));
}, 20_000);

test.concurrent("run --plc needs no file, caches all four tables, and opens no status port", async () => {
  using plc = await TcpPlc.start();
  const port = freePort();
  const flags = `--plc 127.0.0.1:${plc.port} --listen 127.0.0.1:${port} --cache-ttl 60000`.split(" ");
  await using proxy = new Child([...MBPROXY, "run", ...flags]);
  await proxy.printed("startup.ready");
  using client = await TcpClient.connect(port);
  for (const fc of [1, 2, 3, 4, 1, 2, 3, 4]) await client.ask(read(65535, 1, fc));
  expect(plc.requests).toHaveLength(4);
  expect(proxy.stdout).not.toContain("mbproxy.admin");
});

test.concurrent("status prints a table, asks for the token, and fails plainly with nobody there", async () => {
  using plc = await TcpPlc.start();
  const plcs = [entryFor(plc, { name: "up" }), entryFor({ port: freePort() }, { name: "off" })];
  await using proxy = await ProxyProcess.start({ adminToken: "sésame", plcs });
  const url = `127.0.0.1:${proxy.config.adminPort}`;
  expect(await cli(["status", url, "--token", "sésame"])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/\nup .* connected .* OK: Not proved.*\noff .*connection refused/),
  });
  expect(await cli(["status", url])).toMatchObject({ code: 1, stderr: expect.stringContaining("--token") });
  await proxy.stop();
  expect(await cli(["status", url])).toMatchObject({ code: 1, stderr: expect.stringContaining("no answer from") });
}, 20_000);

test.concurrent("convert prints a config on standard output, and what it left on standard error", async () => {
  using folder = scratch();
  const old = folder.write("old.yaml", "logging: {}\ndevices: [{modbus: {url: 'a:1'}, listen: {bind: '0:2'}}]");
  const { code, stdout, stderr } = await cli(["convert", old]);
  expect([code, JSON.parse(stdout).plcs[0].listenPort, stderr]).toEqual([0, 2, expect.stringContaining("logging")]);
});

test.concurrent("a taken status port, and then a stalled HTTP client, leave Modbus alone", async () => {
  using plc = await TcpPlc.start();
  const squatter = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ adminPort: squatter.port, plcs: [entryFor(plc)] });
  using client = await proxy.connect();
  expect(await client.ask(read(0))).toEqual(registers([0]));
  expect(proxy.events("admin.bind_failed")).toHaveLength(1);
  squatter[Symbol.dispose]();
  await proxy.printed("admin.bound");

  using stalled = await TcpClient.connect(squatter.port);
  stalled.socket.pause().write(`${"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n".repeat(50)}GET /sta`);
  expect(await client.ask(read(0))).toEqual(registers([0]));
  expect((await proxy.fetch("/readyz")).status).toBe(200);
  expect(await proxy.stop()).toBe(0);
}, 20_000);

test.concurrent("on a terminal the log is plain words", async () => {
  let shown = "";
  const terminal = {
    data(_, bytes) {
      shown += Buffer.from(bytes);
    },
  };
  const flags = ["--plc", `127.0.0.1:${freePort()}`, "--listen", `127.0.0.1:${freePort()}`];
  await using _proxy = Bun.spawn([...MBPROXY, "run", ...flags], { terminal, env: { ...process.env, NO_COLOR: "1" } });
  await until(() => shown.includes("backend.unreachable"));
  expect(shown).toMatch(/^\d\d:\d\d:\d\d WARN {2}plc: cannot reach 127.0.0.1:\d+: connection refused/m);
});
