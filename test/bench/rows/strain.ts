// A small box under strain: what one client, a crowd of scrapers or a hung PLC costs the others, and how cost grows with size.
import { once } from "node:events";
import net from "node:net";
import { join } from "node:path";
import { cpuMeter, memoryOf } from "../../support/proc.ts";
import { entryFor, ProxyProcess, scratch } from "../../support/process.ts";
import { freePort, LOOPBACK, TcpPlc, until } from "../../support/tcp.ts";
import { adu, read, registers, writeRegister } from "../../support/wire.ts";
import { Program } from "../processes.ts";
import { blocks, median } from "../race.ts";
import { duration, megabytes, number, printTable, verdict } from "../report.ts";
import { Stage } from "../stage.ts";

const startOf = async (stack, { path }, config) => stack.use(await ProxyProcess.start(config, { command: [path] }));
const devices = (stack, count) =>
  Promise.all(Array.from({ length: count }, async () => stack.use(await TcpPlc.start())));

/** The longest that a client of the first PLC waits while another process runs this script. */
async function longestWaitBeside(proxy, script) {
  using client = await proxy.connect();
  await using other = new Program([process.execPath, "--eval", script]);
  let longest = 0;
  while (other.process.exitCode === null) {
    const askedAt = performance.now();
    if (!Bun.deepEquals(await client.ask(read(0)), registers([0]))) throw new Error("a wrong reply");
    longest = Math.max(longest, performance.now() - askedAt);
    await Bun.sleep(2);
  }
  if ((await other.exited) !== 0) throw new Error(other.stderr);
  return longest;
}

async function flood(build, pdu) {
  await using stack = new AsyncDisposableStack();
  const auditFile = join(stack.use(scratch()).path, "audit.jsonl");
  const plcs = (await devices(stack, 2)).map((plc) => entryFor(plc, { units: [1] }));
  const script = `const chunk = Buffer.alloc(12 * 40000, Buffer.from([${adu(1, 9, pdu)}]));
    await Promise.all(Array.from({ length: 50 }, () => new Promise((done) => {
      let left = 9 * 40000;
      const socket = require("node:net").connect(${plcs[1].listenPort}, "${LOOPBACK}");
      socket.on("data", ({ length }) => (left -= length) === 0 && done(socket.destroy())).write(chunk);
    })));`;
  return await longestWaitBeside(await startOf(stack, build, { plcs, auditFile }), script);
}

async function scrapes(build, count) {
  await using stack = new AsyncDisposableStack();
  const proxy = await startOf(stack, build, { plcs: (await devices(stack, 54)).map((plc) => entryFor(plc)) });
  for (let i = 0; i < 5; i++) await (await proxy.fetch("/metrics")).text();
  const one = `fetch("http://${LOOPBACK}:${proxy.config.adminPort}/metrics").then((reply) => reply.bytes())`;
  return await longestWaitBeside(proxy, `await Promise.all(Array.from({ length: ${count} }, () => ${one}))`);
}

/** From a healthy PLC's last reply to the end of the process. */
async function stop(build) {
  await using stack = new AsyncDisposableStack();
  const [healthy, hung] = await devices(stack, 2);
  hung.onRequest = () => {};
  const proxy = await startOf(stack, build, { plcs: [entryFor(healthy), entryFor(hung)] });
  for (let i = 0; i < 3; i++) stack.use(await proxy.connect(1)).send([read(i)]);
  await until(() => hung.requests.length > 0);
  const socket = net.connect(proxy.config.plcs[0].listenPort, LOOPBACK).on("error", () => {});
  let servedAt = 0;
  socket.on("data", () => (servedAt = performance.now()));
  const timer = setInterval(() => socket.write(Buffer.from(adu(1, 1, read(0)))), 20);
  await once(socket, "data");
  await proxy.stop().finally(() => clearInterval(timer));
  return performance.now() - servedAt;
}

/** The proxy's processor time, in microseconds, for a connect and for a reload, with 240 clients on one port. */
async function sharedPort(build, count) {
  await using stack = new AsyncDisposableStack();
  const [plc] = await devices(stack, 1);
  const listenPort = freePort();
  const plcs = Array.from({ length: count }, (_, unit) =>
    entryFor(plc, { name: `u${unit}`, listenPort, units: [unit + 1] }),
  );
  const proxy = await startOf(stack, build, { plcs, connection: { maxClientsPerPlc: 2000 } });
  const connect = async (into) => into.use(await proxy.connect()).ask(read(0));
  for (let i = 0; i < 240; i++) await connect(stack);
  const meter = cpuMeter(proxy.process.pid);
  for (let i = 0; i < 1000; i++) {
    using one = new DisposableStack();
    await connect(one);
  }
  const connectUs = meter() / 1000;
  const reloads = [];
  for (let i = 1; i <= 7; i++) {
    const since = cpuMeter(proxy.process.pid);
    await proxy.reload({ ...proxy.config, auditMaxMegabytes: i });
    await Bun.sleep(100);
    reloads.push(since());
  }
  return { connectUs, reloadUs: median(reloads) };
}

export async function strain({ builds }) {
  const rows = [];
  for (const build of builds) {
    const [few, many] = [await sharedPort(build, 24), await sharedPort(build, 240)];
    const waits = {
      flood: await flood(build, read(0)),
      writes: await flood(build, writeRegister(0, 1)),
      one: await scrapes(build, 1),
      crowd: await scrapes(build, 120),
      stop: await stop(build),
    };
    rows.push({ build, ...waits, connect: many.connectUs / few.connectUs, reload: many.reloadUs / few.reloadUs });
  }
  const ms = (value) => duration(1000 * value);
  const times = (value) => `${number(value)}×`;
  const figures = [
    ["Another PLC's longest wait, while 50 clients pipeline 40,000 refused reads each", "flood", ms, 300],
    ["The same with writes, and an audit file", "writes", ms, 300],
    ["Longest wait during one scrape of 54 PLCs", "one", ms],
    ["During 120 at once", "crowd", ms],
    ["A healthy PLC's time out of service, at SIGTERM beside a hung one", "stop", ms, 1000],
    ["A connect's cost with 240 entries on the port, against 24", "connect", times, 4],
    ["A reload's", "reload", times, 6],
  ];
  printTable("Under strain", "One run each.", figures, {
    Work: ([work]) => work,
    ...Object.fromEntries(rows.map((row) => [row.build.name, ([, key, format]) => format(row[key])])),
  });
  const of = (build, key) => rows.find((row) => row.build === build)[key];
  return figures
    .filter(([, , , most]) => most)
    .map(([work, key, format, most]) => ({
      work,
      goal: `under ${format(most)}`,
      judge: (build) => verdict(of(build, key) < most, format(of(build, key))),
    }));
}

/** Four clients for each PLC, at one read a second. */
export async function scale({ builds: [build], longSeconds = 20 }) {
  const rows = [];
  for (const plcs of [54, 540]) {
    await using stage = await Stage.open({ plcs, scanMs: 10 });
    const entrant = await stage.enter(build, { adminPort: freePort() });
    await stage.connect(entrant, blocks(4));
    await stage.measure(entrant, 3, 1000);
    const busy = await stage.measure(entrant, longSeconds, 1000);
    const scrapeMs = [];
    for (let i = 0; i < 7; i++, await Bun.sleep(300)) {
      const askedAt = performance.now();
      await (await fetch(`http://${LOOPBACK}:${entrant.adminPort}/metrics`)).bytes();
      scrapeMs.push(performance.now() - askedAt);
    }
    rows.push({
      plcs,
      ...busy,
      startMs: entrant.listeningMs,
      scrapeMs: median(scrapeMs),
      scrapedBytes: memoryOf(entrant.program.pid).peakBytes,
    });
  }
  printTable("Ten times the plant", `Each client reads once a second, for ${longSeconds} s.`, rows, {
    PLCs: ({ plcs }) => plcs,
    Clients: ({ plcs }) => 4 * plcs,
    Start: ({ startMs }) => duration(1000 * startMs),
    "CPU per request": ({ cpuUsPerReply }) => duration(cpuUsPerReply),
    "Peak resident": ({ peakBytes }) => megabytes(peakBytes),
    "A scrape": ({ scrapeMs }) => duration(1000 * scrapeMs),
    "Peak after seven": ({ scrapedBytes }) => megabytes(scrapedBytes),
  });
  return [];
}

/** 54 PLCs, each asked 1,000 different reads a minute. The tables are full after 15 minutes, so give it --seconds 1200. */
export async function variety({ builds: [build], longSeconds = 60 }) {
  await using stack = new AsyncDisposableStack();
  const plcs = await devices(stack, 54);
  for (const plc of plcs) plc.onRequest = () => plc.reply(plc.requests.pop());
  const proxy = await startOf(stack, build, { plcs: plcs.map((plc) => entryFor(plc)) });
  const clients = await Promise.all(plcs.map(async (_, i) => stack.use(await proxy.connect(i))));
  const rows = [];
  for (let n = 1, startedAt = performance.now(); 60 * n <= 1000 * longSeconds; n++) {
    await Promise.all(clients.map((client) => client.ask(read(n % 1000, 2))));
    await Bun.sleep(startedAt + 60 * n - performance.now());
    if (n % 4000 === 0 || 60 * (n + 1) > 1000 * longSeconds)
      rows.push({ minutes: n / 1000, ...memoryOf(proxy.process.pid) });
  }
  printTable("1,000 different reads a minute, on each of 54 PLCs", "No cache.", rows, {
    Minutes: ({ minutes }) => number(minutes),
    Resident: ({ residentBytes }) => megabytes(residentBytes),
    Peak: ({ peakBytes }) => megabytes(peakBytes),
  });
  return [];
}
