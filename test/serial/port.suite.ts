// The binary on pseudo-terminals: unplugging, reloading, locking and each error.
import { expect, setDefaultTimeout, test } from "bun:test";
import { chmodSync, copyFileSync, existsSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { Child, entryFor, execute, MBPROXY, ProxyProcess, requireProgram, scratch } from "../support/process.ts";
import { SerialPlc } from "../support/pty.ts";
import { freePort, LOOPBACK, TcpClient, TcpPlc, until } from "../support/tcp.ts";
import { exception, read, registers, rtuFrame, writeRegister } from "../support/wire.ts";

setDefaultTimeout(30_000);

const AS_NOBODY = process.getuid() === 0 ? ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] : [];
const entry = (serial, name = "bus") => ({ name, listenPort: freePort(), serial });
const backendOf = async (proxy, index = 0) => (await proxy.status()).plcs[index].backend;
const errorOf = (proxy, index) => until(async () => (await backendOf(proxy, index)).lastError);

test("the port vanishes and returns 100 times under load: no wrong reply, repeated write or leaked descriptor", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  for (let i = 0; i < 1000; i++) plc.registers[i] = 5000 + i;
  await using proxy = await ProxyProcess.start({ plcs: [entry({ path: plc.path, baud: 115_200 })] });
  const descriptors = () => readdirSync(`/proc/${proxy.process.pid}/fd`).length;
  const [wrong, acknowledged] = [[], []];
  let [isRunning, answered, failed, writes] = [true, 0, 0, 0];
  const poll = async (client, index) => {
    for (let turn = 0; isRunning; turn++) {
      const address = (index * 250 + turn) % 1000;
      const value = turn % 3 === 0 ? ++writes : undefined;
      const pdu = value ? writeRegister(2000 + (value >> 16), value) : read(address);
      const reply = await client.ask(pdu);
      if (Bun.deepEquals(reply, exception(pdu[0], 0x0b))) await Bun.sleep(5).then(() => failed++);
      else if (!Bun.deepEquals(reply, value ? pdu : registers([5000 + address]))) wrong.push({ pdu, reply });
      else if (++answered && value) acknowledged.push(String(pdu));
    }
  };
  const clients = await Promise.all([0, 1, 2, 3].map(() => proxy.connect()));
  const load = Promise.all(clients.map(poll));
  const served = (target = answered + 8) => until(() => answered >= target, "service to return");
  await served();
  const before = descriptors();
  for (let round = 0; round < 100; round++) {
    // At any moment, or with a request carried out and its reply not begun or half sent.
    if (round % 3 > 0) {
      const request = await new Promise((resolve) => Object.assign(plc, { onRequest: resolve }));
      if (round % 3 === 2) plc.pty.write([request.unit, ...plc.answer(request.pdu)]);
    }
    plc.unplug();
    plc.onRequest = (request) => plc.reply(request);
    await Bun.sleep(round % 40);
    plc.plug();
    await served();
  }
  const after = descriptors();
  isRunning = false;
  await load;

  const landed = plc.requests.filter(({ pdu }) => pdu[0] === 6).map(({ pdu }) => String(pdu));
  console.log(`${answered} answered, ${failed} failed, ${landed.length} writes; descriptors ${before}, then ${after}`);
  expect(wrong).toEqual([]);
  expect(new Set(landed).size).toBe(landed.length);
  expect(new Set(acknowledged).difference(new Set(landed)).size).toBe(0);
  expect(after).toBeLessThanOrEqual(before);
  expect((await backendOf(proxy)).connectsSuccess).toBe(101);
}, 180_000);

test("a reload changes the baud rate and keeps the clients", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  const bus = entry({ path: plc.path });
  await using proxy = await ProxyProcess.start({ plcs: [bus] });
  using client = await proxy.connect();
  for (const baud of [9600, 115_200, 14_400, 1200]) {
    await proxy.reload({ plcs: [{ ...bus, serial: { path: plc.path, baud } }] });
    expect(await client.ask(writeRegister(0, baud))).toEqual(writeRegister(0, baud));
    // stty knows only the rates that have a code.
    if (baud !== 14_400) expect((await execute(["stty", "speed"], { stdin: plc.pty.keeper })).stdout).toBe(`${baud}\n`);
  }
  expect(await backendOf(proxy)).toMatchObject({ connectsSuccess: 4, connectsFailed: 0 });
});

test("a port that is in use is named so, and is taken once it is free", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  const alias = join(folder.path, "alias");
  symlinkSync(plc.path, alias);
  await using first = await ProxyProcess.start({ plcs: [entry({ path: plc.path }), entry({ path: alias }, "alias")] });
  expect(await errorOf(first, 1)).toContain(`this proxy has it open as ${plc.path}`);
  await using second = await ProxyProcess.start({ plcs: [entry({ path: plc.path })] });
  expect(await errorOf(second)).toContain("in use by another program");
  expect(await first.stop()).toBe(0);
  using client = await second.connect();
  await until(async () => (await client.ask(read(0)))[0] === 3, "the second proxy to take the port");
});

test("read takes neither an adapter's echo nor noise for the reply", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  plc.onRequest = ({ unit, pdu }) =>
    plc.pty.write([...rtuFrame(unit, pdu), 0xff, ...rtuFrame(unit, registers([0xbeef]))]);
  const result = await execute([...MBPROXY, "read", plc.path, "7", "--timeout", "500"]);
  expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining("0xBEEF") });
});

test("each error has its cure", async () => {
  using folder = scratch();
  using a = new SerialPlc(join(folder.path, "a"));
  using b = new SerialPlc(join(folder.path, "b"));
  const cases = [
    [{ path: join(folder.path, "absent") }, "no such device"],
    [{ path: folder.write("file", "") }, "not a serial port"],
    [{ path: a.path, mode: "8E1" }, "refuses mode 8E1"],
    [{ path: b.path, rs485: true }, "set rs485 to false"],
  ];
  await using proxy = await ProxyProcess.start({ plcs: cases.map(([serial], i) => entry(serial, `p${i}`)) });
  for (const [i, [, cure]] of cases.entries()) expect(await errorOf(proxy, i)).toContain(cure);
  expect(await (await proxy.fetch("/readyz")).text()).toContain(`Not connected to ${a.path}: `);
});

test("a user who may not open the port is told so", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  chmodSync(plc.path, 0);
  chmodSync(folder.path, 0o755);
  const binary = join(folder.path, "mbproxy");
  copyFileSync(MBPROXY[0], binary);
  const args = ["run", "--serial", plc.path, "--listen", `${LOOPBACK}:${freePort()}`];
  await using proxy = new Child([...AS_NOBODY, binary, ...args], { cwd: folder.path });
  await proxy.printed("backend.unreachable");
  expect(proxy.stdout).toMatch(/no permission; .*group/);
});

test.each(["rtu", "ascii"])(
  "read and run --serial reach simulate --serial in %s, with no file and no port",
  async (protocol) => {
    using folder = scratch();
    const [path, port] = [join(folder.path, "tty"), freePort()];
    const line = ["--serial", path, "--baud", "19200", "--protocol", protocol];
    await using simulator = new Child([...MBPROXY, "simulate", ...line]);
    await simulator.printed("listening");
    const readDirectly = () => execute([...MBPROXY, "read", path, "V2060", ...line.slice(2)]);
    expect(await readDirectly()).toMatchObject({ code: 0, stdout: expect.stringMatching(/0x1234 +1234/) });
    await using proxy = new Child([...MBPROXY, "run", ...line, "--listen", `${LOOPBACK}:${port}`]);
    await proxy.printed("backend.connected");
    expect(await readDirectly()).toMatchObject({ code: 1, stderr: expect.stringContaining("in use") });
    using client = await TcpClient.connect(port);
    expect(await client.ask(writeRegister(1074, 7))).toEqual(writeRegister(1074, 7));
    expect(await client.ask(read(1072))).toEqual(registers([0x1234]));
    expect([await proxy.stop(), await simulator.stop(), existsSync(path)]).toEqual([0, 0, false]);
  },
);

test("a pseudo-terminal that a killed proxy held opens for an ordinary user", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  chmodSync(plc.path, 0o666);
  chmodSync(folder.path, 0o755);
  const binary = join(folder.path, "mbproxy");
  copyFileSync(MBPROXY[0], binary);
  const command = [...AS_NOBODY, binary];
  await using proxy = new Child([...command, "run", "--serial", plc.path, "--listen", `${LOOPBACK}:${freePort()}`], {
    cwd: folder.path,
  });
  await proxy.printed("backend.connected");
  await proxy.stop("SIGKILL");
  expect(await execute([...command, "read", plc.path, "7"], { cwd: folder.path })).toMatchObject({
    code: 0,
    stderr: "",
  });
});

test("a port that is slow to open holds up no other PLC, and is not reopened for silence", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "slow-tty"));
  using other = await TcpPlc.start();
  plc.onRequest = () => {};
  const log = join(folder.path, "opens");
  const slowed = ["-D", "-f", "-qq", "-o", log, "-P", plc.path, "--trace=openat", "--inject=openat:delay_enter=4s"];
  const command = [requireProgram("strace", "apt-get install strace"), ...slowed, ...MBPROXY];
  const config = {
    connection: { backendRequestTimeoutMs: 100, backendConnectTimeoutMs: 20_000 },
    plcs: [entry({ path: plc.path }), entryFor(other)],
  };
  await using proxy = await ProxyProcess.start(config, { command });
  const opens = () => readFileSync(log, "utf8").split("openat(").length - 1;
  await until(opens, "the open to begin");
  using neighbour = await proxy.connect(1);
  expect([await neighbour.ask(read(0)), (await backendOf(proxy)).connectsSuccess]).toEqual([registers([0]), 0]);
  await proxy.printed("backend.connected", 2);
  using client = await proxy.connect();
  for (let i = 0; i < 6; i++) expect(await client.ask(writeRegister(0, i))).toEqual(exception(6, 0x0b));
  expect([plc.requests.length > 3, opens()]).toEqual([true, 1]);
});

test("with no JIT, the two causes and their cure are named", async () => {
  using folder = scratch();
  using plc = new SerialPlc(join(folder.path, "tty"));
  const { code, stderr } = await execute([...MBPROXY, "read", plc.path, "7"], { env: { BUN_JSC_useJIT: "0" } });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/ulimit -v.*MemoryDenyWriteExecute/)]);
});
