// A whole plant on one gateway. Every proxy has its own plant and all run at once, since none comes near a full core.
import { cpuMeter, memoryOf } from "../../support/proc.ts";
import { blocks } from "../race.ts";
import { duration, figureOf, megabytes, percent, printTable, unjudged, verdict, whole } from "../report.ts";
import { Stage } from "../stage.ts";

export const PLCS = 54;
const READS = blocks(4);
const CLIENTS = PLCS * READS.length;
const INTERVAL_MS = 100;
const OFFERED_RATE = (CLIENTS * 1000) / INTERVAL_MS;
const BUSY_SECONDS = 30;
/** Takes in two rechecks of device identity. */
const IDLE_SECONDS = 20;
const SETTLE_SECONDS = 2;

/**
 * Has the program read from disk again, as after a boot. A file that was just written may be cached in larger pieces,
 * and then about 5 MB more of it counts as resident.
 */
function dropFromPageCache(path) {
  for (const command of [
    ["sync", path],
    ["dd", `if=${path}`, "iflag=nocache", "count=0"],
  ]) {
    if (!Bun.spawnSync(command).success) throw new Error(`\`${command.join(" ")}\` failed`);
  }
}

/** Calls `watch` for every proxy at once, each warmed up and with its clients connected. */
async function inPlants({ builds, peers }, watch) {
  await using cleanup = new AsyncDisposableStack();
  const plants = [];
  for (const contender of [...builds, ...peers]) {
    const stage = cleanup.use(await Stage.open({ plcs: PLCS, scanMs: 10 }));
    dropFromPageCache(contender.path);
    const entrant = await stage.enter(contender);
    await stage.connect(entrant, READS);
    await stage.measure(entrant, 0.5, INTERVAL_MS);
    plants.push({ stage, entrant });
  }
  return await Promise.all(
    plants.map(async ({ stage, entrant }) => ({ name: entrant.name, ...(await watch(stage, entrant)) })),
  );
}

export async function plant(options) {
  const seconds = options.longSeconds ?? BUSY_SECONDS;
  const results = await inPlants(options, (stage, entrant) => stage.measure(entrant, seconds, INTERVAL_MS));
  const work = `${PLCS} PLCs, ${CLIENTS} clients at 10 reads/s each`;
  printTable(work, `Distinct reads, a 10 ms scan and no cache, for ${seconds} s. The proxies run at once.`, results, {
    Path: ({ name }) => name,
    "Peak resident": ({ peakBytes }) => megabytes(peakBytes),
    "Requests/s": ({ rate }) => whole(rate),
    p50: ({ p50Us }) => duration(p50Us),
    p99: ({ p99Us }) => duration(p99Us),
    "CPU per request": ({ cpuUsPerReply }) => duration(cpuUsPerReply),
  });
  const judge = (build) => {
    const { peakBytes, rate } = results.find(({ name }) => name === build.name);
    const isUnder = peakBytes < 75e6;
    // A longer or fuller run could only raise the peak, so a miss stands either way.
    if (isUnder && seconds < BUSY_SECONDS) return unjudged(megabytes(peakBytes), `run for under ${BUSY_SECONDS} s`);
    if (isUnder && rate < 0.95 * OFFERED_RATE) return unjudged(megabytes(peakBytes), "the clients fell behind");
    return verdict(isUnder, megabytes(peakBytes));
  };
  return [
    { work, goal: "peak under 75 MB resident", judge },
    { work, headline: "Peak resident", of: figureOf(results, "peakBytes"), format: megabytes },
    { work, headline: "CPU per request", of: figureOf(results, "cpuUsPerReply"), format: duration },
  ];
}

export async function idle(options) {
  const seconds = options.longSeconds ?? IDLE_SECONDS;
  const results = await inPlants(options, async (stage, { name, program }) => {
    await Bun.sleep(SETTLE_SECONDS * 1000);
    const cpuUs = cpuMeter(program.pid);
    await Bun.sleep(seconds * 1000);
    const share = cpuUs() / 1e6 / seconds;
    const { connections } = await stage.plc.call("counts");
    if (connections !== PLCS) throw new Error(`${name} held ${connections} connections to ${PLCS} PLCs`);
    return { share, ...memoryOf(program.pid) };
  });
  const note = `${PLCS} PLCs and ${CLIENTS} clients stay connected and silent for ${seconds} s.`;
  printTable("No traffic", note, results, {
    Path: ({ name }) => name,
    "Share of a core": ({ share }) => percent(share),
    Resident: ({ residentBytes }) => megabytes(residentBytes),
  });
  const judge = (build) => {
    const { share } = results.find(({ name }) => name === build.name);
    if (seconds < IDLE_SECONDS) return unjudged(percent(share), `run for under ${IDLE_SECONDS} s`);
    return verdict(share < 0.005, percent(share));
  };
  const work = `No traffic, ${PLCS} PLCs connected`;
  return [
    { work, goal: "under 0.5% of a core", judge },
    { work, headline: "Share of a core", of: figureOf(results, "share"), format: percent },
  ];
}
