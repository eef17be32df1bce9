// Lines that lose requests. The device sets the pace, so all lines and builds run at once.
import { ImpatientClient } from "../../field/client.ts";
import { Device, IGNORE } from "../../field/device.ts";
import { scratch } from "../../support/process.ts";
import { exception, read, registers } from "../../support/wire.ts";
import { figureOf, number, percent, printTable, unjudged, verdict, whole } from "../report.ts";
import { start } from "../stage.ts";
import { startWire } from "./serial.ts";

const [CLIENTS, REGISTERS, LOST_EVERY, SCAN_MS, BAUD] = [4, 10, 33, 20, 9600];
const CLEAN_SECONDS = 10;
const MOST_FAILED = 0.002;
/** Requests a second of `mbusd -R 4` on such a line. It was measured elsewhere, and not by this benchmark. */
const MBUSD_RATE = 16;

const overNetwork = (protocol) => async (cleanup, lostEvery) => {
  const behave = () => (lostEvery && device.requests.length % lostEvery === 0 ? IGNORE : undefined);
  const device = cleanup.use(await Device.start({ protocol, scanMs: SCAN_MS, behave }));
  return device.route;
};

async function overPort(cleanup, lostEvery) {
  const { path } = await startWire(cleanup, cleanup.use(scratch()), BAUD, lostEvery);
  return { host: undefined, serial: { path, baud: BAUD } };
}

const keeps = (least) => ({
  goal: `${percent(least)} or more of the clean rate`,
  figure: "share",
  format: percent,
  isMet: (share) => share >= least,
});

/** `open` starts a device, and resolves to the keys of an entry that lead to it. */
const LINES = [
  { line: `TCP, ${SCAN_MS} ms device`, open: overNetwork("tcp"), seconds: 30, ...keeps(0.7) },
  { line: `RTU over TCP, ${SCAN_MS} ms device`, open: overNetwork("rtu-over-tcp"), seconds: 30, ...keeps(0.65) },
  {
    line: `Serial line at ${whole(BAUD)} baud`,
    open: overPort,
    seconds: 60,
    goal: `over ${number(MBUSD_RATE)} replies/s, as measured elsewhere for \`mbusd -R 4\``,
    figure: "rate",
    format: number,
    isMet: (rate) => rate > MBUSD_RATE,
  },
];

/** A new device and proxy, so that the time that the proxy takes to learn of the losses counts. */
async function measure(build, open, seconds, lostEvery) {
  await using cleanup = new AsyncDisposableStack();
  const { ports } = await start(cleanup, build, [await open(cleanup, lostEvery)]);
  const endAt = performance.now() + seconds * 1000;
  let [served, failed] = [0, 0];
  const poll = async (address) => {
    using client = new ImpatientClient(ports[0], { patienceMs: 20_000 });
    const values = registers(Array.from({ length: REGISTERS }, (_, i) => address + i));
    while (performance.now() < endAt) {
      const reply = await client.ask(read(address, REGISTERS));
      if (Bun.deepEquals(reply, exception(3, 0x0b))) failed++;
      else if (!Bun.deepEquals(reply, values)) throw new Error(`${build.name}: wrong reply: ${reply}`);
      else if (performance.now() <= endAt) served++;
    }
  };
  await Promise.all(Array.from({ length: CLIENTS }, (_, index) => poll(index * 100)));
  return { rate: served / seconds, failed, failedShare: failed / (served + failed) };
}

async function cleanThenLossy(build, { line, open, seconds }, longSeconds = seconds) {
  const clean = await measure(build, open, Math.min(CLEAN_SECONDS, longSeconds));
  if (clean.failed > 0) throw new Error(`${build.name}: reads failed on a clean line (${line})`);
  const figures = await measure(build, open, longSeconds, LOST_EVERY);
  return { name: build.name, line, ...figures, cleanRate: clean.rate, share: figures.rate / clean.rate };
}

export async function lossy({ builds, longSeconds }) {
  const results = await Promise.all(
    LINES.map((line) => Promise.all(builds.map((build) => cleanThenLossy(build, line, longSeconds)))),
  );
  const length = longSeconds ? `${longSeconds} s` : "30 s, or 60 s on the serial line";
  const note =
    `${CLIENTS} clients each read their own ${REGISTERS} registers, flat out. Timeouts are the defaults. ` +
    `Measured for ${length}, from the proxy's start.`;
  printTable(`A device that ignores one request in ${LOST_EVERY}`, note, results.flat(), {
    Line: ({ line }) => line,
    Path: ({ name }) => name,
    "Replies/s, clean": ({ cleanRate }) => number(cleanRate),
    "With losses": ({ rate }) => number(rate),
    Kept: ({ share }) => percent(share),
    "Reads that failed": ({ failed, failedShare }) => `${whole(failed)} (${number(failedShare * 100)}%)`,
  });
  return LINES.flatMap(({ line, seconds, goal, figure, format, isMet }, index) => {
    const work = `${line}, one request in ${LOST_EVERY} lost`;
    const of = (key) => figureOf(results[index], key);
    const judging = (key, show, passes) => (build) => {
      const value = of(key)(build);
      if (longSeconds < seconds) return unjudged(show(value), `run for under ${seconds} s`);
      return verdict(passes(value), show(value));
    };
    const judgeFailures = judging("failedShare", percent, (share) => share < MOST_FAILED);
    return [
      { work, goal, judge: judging(figure, format, isMet) },
      { work, goal: `under ${percent(MOST_FAILED)} of reads fail`, judge: judgeFailures },
      { work, headline: "Replies/s", of: of("rate"), format: number, isMoreBetter: true },
    ];
  });
}
