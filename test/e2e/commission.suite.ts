// scan, check --live and UDP, as a process on real sockets and pseudo-terminals.
import { expect, setDefaultTimeout, test } from "bun:test";
import { join } from "node:path";
import { Child, cli, entryFor, MBPROXY, ProxyProcess, scratch } from "../support/process.ts";
import { SerialPlc } from "../support/pty.ts";
import { freePort, LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { adu, exception, read, registers } from "../support/wire.ts";

setDefaultTimeout(60_000);

async function gateway() {
  const plc = await TcpPlc.start();
  plc.onRequest = (request) => [3, 17].includes(request.unit) && plc.reply(request);
  return plc;
}

test.concurrent("scan shows progress, and ends with a config that check --live passes", async () => {
  using plc = await gateway();
  using folder = scratch();
  const { code, stdout, stderr } = await cli(["scan", `${plc.port}`, "--units", "2-4,17", "--timeout", "300"]);
  expect([code, stderr]).toEqual([0, "asking unit 2 (1 of 4)\nfound unit 3\nfound unit 17\n"]);
  const file = folder.write("found.json", stdout.slice(stdout.indexOf("{")));
  expect(await cli(["check", "-c", file, "--live"])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/OK +answers as unit 3, 17\n/),
    stderr: expect.stringContaining("takes a connection"),
  });
});

test.concurrent("Ctrl-C stops a scan, which prints what it has", async () => {
  using plc = await gateway();
  await using scan = new Child([...MBPROXY, "scan", `${plc.port}`, "--units", "3-247", "--json"]);
  await until(() => scan.stderr.includes("found unit 3"), "unit 3", 20_000);
  expect([await scan.stop("SIGINT"), JSON.parse(scan.stdout)]).toMatchObject([
    0,
    { complete: false, units: [{ unit: 3 }] },
  ]);
});

test.concurrent("scan finds a port's rate, and explains a busy port, a refused connection and a network", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  const rate = () => Bun.spawnSync(["stty", "speed"], { stdin: plc.pty.keeper }).stdout.toString().trim();
  plc.onRequest = (request) => request.unit === 2 && rate() === "38400" && plc.reply(request);
  const { stdout } = await cli(["scan", plc.path, "--units", "2", "--json"]);
  expect(JSON.parse(stdout).units).toMatchObject([{ unit: 2, baud: 38_400, mode: "8N1" }]);

  await using proxy = await ProxyProcess.start({
    plcs: [{ name: "bus", listenPort: freePort(), serial: { path: plc.path } }],
  });
  await proxy.printed("backend.connected");
  const results = await Promise.all([plc.path, `${freePort()}`, "127.0.0.0/30"].map((target) => cli(["scan", target])));
  expect(results.map(({ code, stderr }) => `${code} ${stderr.trim().split("\n").at(-1)}`)).toEqual([
    expect.stringMatching(/^1 .*in use by another program/),
    expect.stringMatching(/^1 .*connection refused/),
    expect.stringMatching(/^2 .*is a network/),
  ]);
});

test.concurrent("check --live fails on a mute PLC, and needs no listening port", async () => {
  using plc = await gateway();
  using folder = scratch();
  const entry = entryFor(plc, {
    name: "Mixer",
    listenHost: "127.0.0.2",
    listenPort: plc.port,
    connection: { backendRequestTimeoutMs: 200 },
  });
  const { code, stdout } = await cli([
    "check",
    "--live",
    "-c",
    folder.write("c.json", JSON.stringify({ plcs: [entry] })),
  ]);
  expect([code, stdout]).toEqual([1, expect.stringMatching(/Mixer .* FAIL +unit 1 does not answer/)]);
});

test.concurrent("on UDP a stranger's datagram is not heard, and a device that starts late is served", async () => {
  const port = freePort();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor({ port }, { protocol: "udp" })] });
  using client = await proxy.connect();
  expect(await client.ask(read(0))).toEqual(exception(3, 0x0b));
  expect((await proxy.status()).plcs[0].backend.lastError).toContain("nothing listens");
  const stranger = await Bun.udpSocket({ hostname: LOOPBACK, socket: { error() {} } });
  const data = (socket, bytes, to) => {
    stranger.send(Buffer.from(adu(bytes.readUInt16BE(0), 1, registers([666]))), to, LOOPBACK);
    socket.send(Buffer.from(adu(bytes.readUInt16BE(0), 1, registers([7]))), to, LOOPBACK);
  };
  const device = await Bun.udpSocket({ hostname: LOOPBACK, port, socket: { data } });
  expect(await client.ask(read(0))).toEqual(registers([7]));
  for (const socket of [stranger, device]) socket.close();
});
