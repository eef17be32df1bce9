// A serial master beside TCP clients, and how long commissioning takes.
import { join } from "node:path";
import { execute, scratch } from "../../support/process.ts";
import { Pty, SerialPlc } from "../../support/pty.ts";
import { freePort, LOOPBACK, TcpClient, TcpPlc } from "../../support/tcp.ts";
import { read, registers, rtuFrame } from "../../support/wire.ts";
import { Program } from "../processes.ts";
import { number, printTable, verdict } from "../report.ts";
import { startWire } from "./serial.ts";

const POLLS = 500;
const counting = (from) => registers(Array.from({ length: 10 }, (_, i) => from + i));
const only = (build, work, goal, isMet, figure) => ({
  work,
  goal,
  judge: (other) => (other === build ? verdict(isMet, figure) : "–"),
});

export async function master({ builds: [build] }) {
  await using cleanup = new AsyncDisposableStack();
  const folder = cleanup.use(scratch());
  const { path, gapMs } = await startWire(cleanup, folder, 9600);
  let onReply;
  const pty = cleanup.use(new Pty(join(folder.path, "master"), (bytes) => onReply([...bytes])));
  const cacheRanges = [{ address: 0, count: 10, cacheTtlMs: 60_000 }];
  const entry = {
    name: "meter",
    listenPort: freePort(),
    serial: { path },
    listenSerial: { path: pty.path },
    units: [1],
    cacheRanges,
  };
  const config = folder.write("mbproxy.json", JSON.stringify({ listenHost: LOOPBACK, adminPort: 0, plcs: [entry] }));
  await cleanup.use(new Program([build.path, "run", "-c", config])).printed("listener.bound", 2);

  let isRunning = true;
  const others = [100, 200].map(async (address) => {
    using client = await TcpClient.connect(entry.listenPort);
    while (isRunning)
      if (!Bun.deepEquals(await client.ask(read(address, 10)), counting(address))) throw new Error("a wrong reply");
  });
  const times = [];
  for (let i = 0; i <= POLLS; i++) {
    const askedAt = performance.now();
    pty.write(rtuFrame(1, read(0, 10)));
    const reply = await new Promise((resolve) => (onReply = resolve));
    if (!Bun.deepEquals(reply, rtuFrame(1, counting(0)))) throw new Error("a wrong reply");
    if (i > 0) times.push(performance.now() - askedAt - gapMs);
    await Bun.sleep(10);
  }
  isRunning = false;
  await Promise.all(others);
  times.sort((a, b) => a - b);
  const [median, p99, most] = [0.5, 0.99, 1].map((share) => times[Math.ceil(share * POLLS) - 1]);
  const note = `${POLLS} cached polls of a serial master, while two TCP clients keep the meter's 9,600 baud line busy. Milliseconds after the frame gap.`;
  printTable("A serial master", note, [{}], {
    Median: () => number(median),
    "99th percentile": () => number(p99),
    Longest: () => number(most),
  });
  return [only(build, "A serial master's cached poll", "within 10 ms of the frame gap", p99 < 10, `${number(p99)} ms`)];
}

export async function commission({ builds: [build] }) {
  using stack = new DisposableStack();
  const folder = stack.use(scratch());
  const timed = async (expected, ...args) => {
    const startedAt = performance.now();
    const { stdout } = await execute([build.path, ...args]);
    if (!expected.every((pattern) => pattern.test(stdout))) throw new Error(`a wrong result:\n${stdout}`);
    return (performance.now() - startedAt) / 1000;
  };
  const plcs = await Promise.all(Array.from({ length: 54 }, async () => stack.use(await TcpPlc.start())));
  const [gateway, mute, notBcd] = plcs;
  gateway.onRequest = (request) => [3, 17].includes(request.unit) && gateway.reply(request);
  mute.onRequest = () => {};
  notBcd.registers[1072] = 0xbeef;
  const entries = plcs.map(({ port }, i) => ({ name: `p${i}`, listenPort: 5000 + i, host: LOOPBACK, port }));
  const config = folder.write(
    "mbproxy.json",
    JSON.stringify({ bcdTags: { global: [{ address: 1072, name: "Level" }] }, plcs: entries }),
  );
  const meter = stack.use(new SerialPlc(join(folder.path, "tty")));
  const rate = () => Bun.spawnSync(["stty", "speed"], { stdin: meter.pty.keeper }).stdout.toString().trim();
  meter.onRequest = (request) => request.unit === 3 && rate() === "2400" && meter.reply(request);

  const rows = [
    [
      "`scan`, 32 ids on a gateway that ignores 30",
      40,
      await timed([/\[3, 17\]/], "scan", `${gateway.port}`, "--units", "1-32"),
    ],
    [
      "`scan`, four ids on a pseudo-terminal at every rate",
      90,
      await timed([/"baud": 2400/], "scan", meter.path, "--units", "1-4"),
    ],
    [
      "`check --live`, 54 PLCs with three at fault",
      10,
      await timed([/3 of 54/, /Level/], "check", "--live", "-c", config),
    ],
  ];
  printTable("Commissioning", "With the default timeouts.", rows, {
    Work: ([work]) => work,
    Seconds: ([, , seconds]) => number(seconds),
  });
  return rows.map(([work, most, seconds]) =>
    only(build, work, `under ${most} s`, seconds < most, `${number(seconds)} s`),
  );
}
