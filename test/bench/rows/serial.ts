// Serial ports, on pseudo-terminals: how much of a paced line is used, and what idle ports cost.
import { join } from "node:path";
import { cpuMeter, memoryOf } from "../../support/proc.ts";
import { scratch } from "../../support/process.ts";
import { Pty } from "../../support/pty.ts";
import { freePort, LOOPBACK, TcpClient } from "../../support/tcp.ts";
import { read, registers } from "../../support/wire.ts";
import { Program } from "../processes.ts";
import { median } from "../race.ts";
import { megabytes, number, percent, printTable, verdict } from "../report.ts";

const [CLIENTS, REGISTERS, IDLE_PORTS] = [4, 10, 32];
/** A request, and a reply with its data. */
const CHARACTERS = 8 + 5 + 2 * REGISTERS;
const WARM_UP_SECONDS = 2;

const worker = (name, ...args) =>
  new Program([process.execPath, join(import.meta.dir, `../workers/${name}.ts`), ...args.map(String)]);

async function start({ path }, folder, serials) {
  const plcs = serials.map((serial, i) => ({ name: `bus${i}`, listenPort: freePort(), serial }));
  const config = folder.write("mbproxy.json", JSON.stringify({ listenHost: LOOPBACK, adminPort: 0, plcs }));
  const program = new Program([path, "run", "-c", config]);
  await program.printed("backend.connected", plcs.length);
  return Object.assign(program, { port: plcs[0].listenPort });
}

/** Each client reads its own registers, so every reply is a round trip. */
async function poll(clients, seconds) {
  const startedAt = performance.now();
  const times = [];
  const run = async (client, index) => {
    const expected = registers(Array.from({ length: REGISTERS }, (_, i) => index * 100 + i));
    for (; performance.now() < startedAt + seconds * 1000; times.push(performance.now())) {
      if (!Bun.deepEquals(await client.ask(read(index * 100, REGISTERS)), expected)) throw new Error("a wrong reply");
    }
  };
  await Promise.all(clients.map(run));
  const rate = times.length / ((performance.now() - startedAt) / 1000);
  return { rate, medianRate: 1000 / median(times.slice(1).map((time, i) => time - times[i])) };
}

/** A paced line with one unit, linked in `folder`, which ends with `cleanup`. */
export async function startWire(cleanup, folder, baud, lostEvery = "") {
  const path = join(folder.path, "tty");
  const gapMs = Math.max(1.75, 38_500 / baud);
  const wire = cleanup.use(worker("wire", path, baud, gapMs, lostEvery));
  // The line's link must not outlive it, since the next pseudo-terminal may be anyone's.
  wire.exited.then(() => folder[Symbol.dispose]());
  await wire.printed("ready");
  return { wire, path, gapMs };
}

async function paced(build, baud, seconds) {
  await using cleanup = new AsyncDisposableStack();
  const folder = cleanup.use(scratch());
  const { wire, path, gapMs } = await startWire(cleanup, folder, baud);
  await using bare = worker("bare-master", path, gapMs, seconds, REGISTERS);
  if ((await bare.exited) !== 0) throw new Error(bare.stderr + wire.stderr);
  await using proxy = await start(build, folder, [{ path, baud }]);
  const clients = await Promise.all(Array.from({ length: CLIENTS }, () => TcpClient.connect(proxy.port)));
  try {
    await poll(clients, WARM_UP_SECONDS);
    const meter = cpuMeter(proxy.pid);
    const rates = await poll(clients, seconds);
    const limit = 1000 / ((CHARACTERS * 10_000) / baud + 2 * gapMs);
    return { name: build.name, baud, ...rates, bareRate: Number(bare.stdout), limit, cpu: meter() / 1e6 / seconds };
  } catch ({ message }) {
    throw new Error(`${build.name}: ${message}\n${wire.stderr}`);
  }
}

async function idle(build, seconds) {
  using folder = scratch();
  using ptys = new DisposableStack();
  const paths = Array.from({ length: IDLE_PORTS }, (_, i) => ptys.use(new Pty(join(folder.path, `tty${i}`))).path);
  await using proxy = await start(
    build,
    folder,
    paths.map((path) => ({ path })),
  );
  await Bun.sleep(WARM_UP_SECONDS * 1000);
  const meter = cpuMeter(proxy.pid);
  await Bun.sleep(seconds * 1000);
  return { name: build.name, cpu: meter() / 1e6 / seconds, ...memoryOf(proxy.pid) };
}

/** Only the first build, since an older one may have no serial ports. */
export async function serial({ builds: [build], longSeconds = 10 }) {
  const lines = [await paced(build, 9600, longSeconds), await paced(build, 115_200, longSeconds)];
  const note = `${CLIENTS} clients each read their own ${REGISTERS} registers. The wire allows both frames and two gaps: 3.5 characters, or 1.75 ms above 19,200 baud.`;
  printTable("A paced serial line", note, lines, {
    Baud: ({ baud }) => number(baud),
    "Round trips a second": ({ rate }) => number(rate),
    "The wire allows": ({ limit }) => number(limit),
    Share: ({ rate, limit }) => percent(rate / limit),
    "Share at the median round trip": ({ medianRate, limit }) => percent(medianRate / limit),
    "Share of a loop that only writes, reads and sleeps": ({ bareRate, limit }) => percent(bareRate / limit),
    "Of a core": ({ cpu }) => percent(cpu),
  });
  const rest = await idle(build, longSeconds);
  printTable("Idle serial ports", `${IDLE_PORTS} open ports, and no client.`, [rest], {
    "Of a core": ({ cpu }) => percent(cpu),
    Resident: ({ residentBytes }) => megabytes(residentBytes),
  });
  const target = (work, goal, isMet, share) => ({
    work,
    goal,
    judge: (other) => (other === build ? verdict(isMet, percent(share)) : "–"),
  });
  return [
    ...lines.map(({ baud, rate, limit }) =>
      target(`Serial line at ${number(baud)} baud`, "90% of what the wire allows", rate / limit >= 0.9, rate / limit),
    ),
    target(`${IDLE_PORTS} idle serial ports`, "under 0.5% of a core", rest.cpu < 0.005, rest.cpu),
  ];
}
