// MBPROXY_BIN=dist/mbproxy bun test/soak/soak.ts [--minutes 60] [--seed N] [--no-reloads]
// A plant's worth of clients under PLC restarts, reloads and churn, a quarter of them impatient. The seed fixes the
// choices, not their timing.
import { join } from "node:path";
import { parseArgs } from "node:util";
import { ProxyProcess, scratch } from "../support/process.ts";
import { Random } from "../support/random.ts";
import { until } from "../support/tcp.ts";
import { judgeAudit } from "./audit.ts";
import { Device } from "./device.ts";
import { Judge } from "./judge.ts";
import { quit, requireBinary, trough, usage, verdict } from "./measure.ts";
import { CHANGES, Plant } from "./plant.ts";
import { Poller } from "./poller.ts";
import { Timeline } from "./timeline.ts";

const [PLCS, SPARE_DEVICES, CLIENTS] = [54, 6, 216];
/**
 * How far the troughs may rise from the first third after warm-up to the last. Resident memory is not the measure: it
 * includes pages of the binary, which the kernel drops when it likes, and that would hide as much growth.
 */
const FLAT = { allocatedMb: 3, descriptors: 5 };
/** The traffic tables fill for 15 minutes, and the JIT goes on for longer, so a short run may fail on memory alone. */
const WARM_UP_SHARE = 0.4;
const CLIENT_KINDS = ["staying", "impatient", "visiting", "visiting"];

const { values } = parseArgs({
  options: { minutes: { type: "string", default: "60" }, seed: { type: "string" }, "no-reloads": { type: "boolean" } },
});
const minutes = Number(values.minutes);
const seed = values.seed ?? String(Date.now() % 1e6);
if (!(minutes >= 1 && Number.isFinite(minutes))) quit("--minutes takes a number, 1 at least");
requireBinary();
console.log(`${PLCS} PLCs and ${CLIENTS} clients: --minutes ${minutes} --seed ${seed}`);

const seeded = new Random(Bun.hash.crc32(seed));
const timeline = new Timeline();
const judge = new Judge(timeline);
const devices = Array.from({ length: PLCS + SPARE_DEVICES }, (_, n) => new Device(n, judge, seeded.fork()));
const plant = new Plant(PLCS, devices, timeline, seeded.fork());
const pollers = Array.from({ length: CLIENTS }, (_, n) => new Poller(judge, seeded.fork(), CLIENT_KINDS[n % 4]));
const endAt = performance.now() + minutes * 60_000;
const running = () => performance.now() < endAt && judge.faultCount === 0;

async function restartPlcs() {
  const random = seeded.fork();
  const restarts = [];
  for (const how of random.deal(["close", "reset", "mid-request", "hang", "drop", "lose", "pause"])) {
    if (!running()) return Promise.all(restarts);
    const device = random.pick(
      devices.filter(({ state, faults }) => state === "up" && faults.at(-1)?.until !== Infinity),
    );
    const [forMs, downMs] = [random.int(200, 4000), random.int(0, 3000)];
    const lesser = { drop: device.dropWrites, lose: device.loseReply, pause: device.pause }[how];
    restarts.push(lesser ? lesser.call(device, forMs) : device.restart(how, forMs, downMs));
    judge.count(`PLC faults: ${how}`);
    await Bun.sleep(random.int(200, 1200));
  }
}

async function reloadConfig(proxy) {
  if (values["no-reloads"]) return;
  for (const change of plant.random.deal(Object.keys(CHANGES))) {
    if (!running()) return;
    await plant.reload(proxy, change);
    judge.count(`reloads: ${change}`);
    await Bun.sleep(plant.random.int(100, 1500));
  }
}

async function sample(proxy) {
  const samples = [];
  while (running()) {
    await Bun.sleep(1000);
    samples.push(usage(proxy));
    if (samples.length % 5 === 0) await proxy.status();
    if (samples.length % 30 > 0) continue;
    const { residentMb, allocatedMb, descriptors } = samples.at(-1);
    const clients = pollers.filter(({ connected }) => connected).length;
    const used = `${residentMb.toFixed(1)} MB resident, ${allocatedMb.toFixed(1)} allocated, ${descriptors} descriptors`;
    console.log(`     ${samples.length} s: ${used}, ${clients} clients, ${judge.counts.reads} reads`);
  }
  return samples;
}

/** With no clients and every PLC connected: the descriptors beyond each PLC's port and connection. */
async function overheadAtRest(proxy) {
  const atRest = ({ backend, clients }) => backend.state === "connected" && clients.connected === 0;
  await until(async () => (await proxy.status()).plcs.every(atRest), "every PLC to be connected and idle");
  // The audit file is open for a moment at each flush, while a leaked descriptor is in every sample.
  let least = Infinity;
  for (let sample = 0; sample < 10; sample++) {
    least = Math.min(least, usage(proxy).descriptors);
    await Bun.sleep(100);
  }
  return least - 2 * plant.plcs.length;
}

function judgeFlatness(samples) {
  const warm = samples.slice(Math.floor(samples.length * WARM_UP_SHARE));
  const third = Math.ceil(warm.length / 3);
  for (const [key, label] of Object.entries({ allocatedMb: "allocated MB", descriptors: "descriptors" })) {
    const [early, late] = [warm.slice(0, third), warm.slice(-third)].map((part) => trough(part.map((at) => at[key])));
    const figures = `${+early.toFixed(1)} after warm-up, ${+late.toFixed(1)} at the end`;
    verdict(late - early <= FLAT[key], `${label}: ${figures} (may rise by ${FLAT[key]})`);
  }
}

async function soak() {
  await Promise.all(devices.map((device) => device.start()));
  using folder = scratch();
  plant.auditFile = join(folder.path, "audit.jsonl");
  await using proxy = await ProxyProcess.start(plant.config);
  const overheadBefore = await overheadAtRest(proxy);
  const polling = Promise.all(pollers.map((poller) => poller.run()));
  const chaos = Promise.all([sample(proxy), restartPlcs(), reloadConfig(proxy)]).finally(() => {
    for (const poller of pollers) poller.stopping = true;
  });
  const died = proxy.exited.then((code) => Promise.reject(new Error(`the proxy exited with ${code}\n${proxy.stderr}`)));
  const [[samples]] = await Promise.race([Promise.all([chaos, polling]), died]);

  for (const [what, count] of Object.entries(judge.counts).sort()) console.log(`${String(count).padStart(12)} ${what}`);
  verdict(judge.faultCount === 0, `wrong or missing replies and writes: ${judge.faultCount}`);
  if (judge.faultCount > 0) return console.log(proxy.stdout.split("\n").slice(-20).join("\n"));

  const { cacheHitCount, coalescedHitCount, blockReadCount, blockHitCount } = (await proxy.status()).totals;
  verdict(cacheHitCount > 0 && coalescedHitCount > 0, `${cacheHitCount} cache hits, ${coalescedHitCount} coalesced`);
  verdict(blockReadCount > 0 && blockHitCount > 0, `${blockReadCount} block reads, ${blockHitCount} hits from blocks`);
  judgeFlatness(samples);
  const overhead = await overheadAtRest(proxy);
  verdict(overhead <= overheadBefore, `other descriptors at rest: ${overheadBefore} before, ${overhead} after`);
  const { peakMb, cpuMs } = usage(proxy);
  console.log(`     peak ${peakMb.toFixed(1)} MB resident, ${(cpuMs / minutes / 600).toFixed(1)}% of a core`);
  const code = await proxy.stop();
  verdict(code === 0 && proxy.stderr === "", `exit ${code} on SIGTERM ${proxy.stderr}`);
  judgeAudit(plant.auditFile, judge.writes);
}

await soak();
process.exit();
