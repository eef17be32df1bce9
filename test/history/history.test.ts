import { expect, test } from "bun:test";
import { cpSync, mkdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { DAY_MS } from "../../src/base/clock.ts";
import { MAX_PERIODS } from "../../src/history/history.ts";
import { SPARE_BYTES } from "../../src/history/history-file.ts";
import { Recorder } from "../../src/history/recorder.ts";
import { reportOf } from "../../src/history/report.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { scratch } from "../support/process.ts";
import { plcEntry } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { read, registers } from "../support/wire.ts";

const secondsOf = ({ fromUtc, toUtc }) => (Date.parse(toUtc) - Date.parse(fromUtc)) / 1000;
const written = (rig) => rig.monitor.recorder.file.flush(1);
const startAt = (time, folder, config = {}) =>
  new WatchedRig(config, ({ clock }) => Object.assign(clock, { time }), folder.path);

function outage(rig, seconds) {
  rig.plc.switchOff();
  rig.advance(1000 * seconds);
  rig.plc.mode = "on";
  rig.advance(15_000);
}

test("three outages in four minutes are three periods, found by PLC and by time", async () => {
  const rig = new WatchedRig({ plcs: [plcEntry(0, { name: "<b>" }), plcEntry(1)] });
  for (const seconds of [10, 25, 150]) outage(rig, seconds);
  const { periods } = await rig.json("/history.json");
  expect(periods).toMatchObject(
    Array(3).fill({ plc: "<b>", state: "Down", reason: expect.stringContaining("refused") }),
  );
  for (const [i, seconds] of [10, 25, 150].entries())
    expect(secondsOf(periods[i])).toBeWithin(seconds - 1, seconds + 6);
  const count = async (query) => (await rig.json(`/history.json?${query}`)).periods?.length;
  const queries = ["plc=p1", "plc=%3Cb%3E", "since=1m", "since=2026-01-01T01:00:30+01:00", "since=soon", "plc=none"];
  expect(await Promise.all(queries.map(count))).toEqual([0, 3, 1, 2, undefined, undefined]);
  for (const path of ["/", "/plcs/%3Cb%3E"]) expect(await rig.text(path)).toContain('<path class="fault"');
  expect(await rig.text("/plcs/%3Cb%3E")).toContain(`<time datetime="${periods[2].toUtc}">`);
});

test("a reload is told with the keys that changed, in the history, the pages and the log, and with no secret", async () => {
  const rig = new WatchedRig({ adminToken: "old-secret", plcs: [plcEntry(0, { readOnly: true }), plcEntry(1)] });
  rig.reload({ adminToken: "new-secret", plcs: [plcEntry(0, { connection: { requestGapMs: 5 } }), plcEntry(2)] });
  const changed = [
    "adminToken",
    "plcs[p0].readOnly",
    "plcs[p0].connection.requestGapMs",
    "plcs[p1] removed",
    "plcs[p2] added",
  ];
  expect((await rig.json("/history.json")).reloads).toEqual([{ timeUtc: "2026-01-01T00:00:00.000Z", changed }]);
  for (const text of [
    await rig.text("/"),
    await rig.text("/plcs/p0"),
    JSON.stringify(rig.events("config.reload.applied")),
  ])
    expect([text.includes(changed.join(", ")), text.includes("-secret")]).toEqual([true, false]);
});

test.each([
  ["Stopped", (rig) => rig.monitor.stop(), 100],
  ["Crashed", written, 60],
])("an outage has both ends across a restart, and the downtime is %s", async (state, end, lastAlive) => {
  using folder = scratch();
  const first = startAt(0, folder);
  first.plc.switchOff();
  first.advance(100_000);
  await end(first);
  const second = startAt(500_000, folder);
  const { periods, downtime } = await second.json("/history.json");
  expect([periods.map(secondsOf), downtime.map(secondsOf), downtime[0].state]).toEqual([
    [lastAlive - 1],
    [500 - lastAlive],
    state,
  ]);
  await written(second);
  expect(statSync(join(folder.path, "history.jsonl")).mode & 0o777).toBe(0o600);
});

const FIXTURE = join(import.meta.dir, "../fixtures/history-1.jsonl");

test("a file of format 1 opens whole", async () => {
  using folder = scratch();
  cpSync(FIXTURE, join(folder.path, "history.jsonl"));
  const rig = startAt(DAY_MS, folder);
  const at = (time) => `2026-01-01T${time}:00.000Z`;
  expect(await rig.json("/history.json")).toMatchObject({
    periods: [
      {
        plc: "Öfen",
        level: "warning",
        state: "Unstable",
        reason: "It drops",
        fromUtc: at("01:00"),
        toUtc: at("02:00"),
        count: 7,
      },
      {
        plc: "Mixer",
        level: "fault",
        state: "Down",
        reason: "Refused",
        fromUtc: at("04:00"),
        toUtc: at("05:00"),
        count: 1,
      },
    ],
    reloads: [{ timeUtc: at("06:00"), changed: ["plcs[Mixer].readOnly"] }],
    downtime: [
      { state: "Crashed", fromUtc: at("02:00"), toUtc: at("03:00") },
      { state: "Stopped", fromUtc: at("07:00") },
    ],
  });
  await written(rig);
});

test("a file that is torn at any byte opens, says so, and is whole again", async () => {
  const whole = readFileSync(FIXTURE);
  for (const length of [0, 9, ...Array.from({ length: 12 }, (_, i) => 45 + 51 * i)]) {
    using folder = scratch();
    const file = folder.write("history.jsonl", Buffer.concat([whole.subarray(0, length), Buffer.alloc(length && 99)]));
    const rig = startAt(DAY_MS, folder);
    await written(rig);
    expect([rig.status.history.lastError, rig.events("history.damaged").length]).toEqual([null, length && 1]);
    expect(Bun.JSONL.parse(readFileSync(file, "utf8")).at(-1)).toEqual({ alive: rig.clock.wallMs() });
  }
});

test.each(['{"mbproxy":"history","format":2}\n', "a shopping list"])(
  "the foreign file %p is left alone, and reported",
  async (text) => {
    using folder = scratch();
    const file = folder.write("history.jsonl", text);
    const rig = startAt(0, folder);
    outage(rig, 10);
    await rig.monitor.stop();
    expect([readFileSync(file, "utf8"), (await rig.json("/history.json")).periods.length]).toEqual([text, 1]);
    expect([await rig.text("/"), await rig.text("/metrics")]).toEqual([
      expect.stringContaining("only in memory"),
      expect.stringContaining("history_healthy 0"),
    ]);
  },
);

test("a disk that takes nothing costs no request and no period, and is tried again", async () => {
  using folder = scratch();
  const blocker = join(folder.path, "history.jsonl.tmp");
  mkdirSync(blocker);
  const rig = startAt(0, folder);
  await written(rig);
  outage(rig, 10);
  await written(rig);
  expect([rig.client().ask(read(0)), rig.events("history.write_failed").length]).toEqual([registers([0]), 1]);
  rmSync(blocker, { recursive: true });
  rig.advance(60_000);
  await written(rig);
  const next = startAt(DAY_MS, folder);
  expect([rig.status.history.lastError, (await next.json("/history.json")).periods.length]).toEqual([null, 1]);
  await written(next);
});

test("a PLC that flaps all month stays within the bound, and pushes out neither another's outage nor its own", async () => {
  using folder = scratch();
  const clock = new FakeClock();
  const recorder = new Recorder({ path: folder.path }, clock, { emit() {} });
  const down = (plc, ms) => {
    recorder.onVerdict(plc, { level: "fault", state: "Down", why: () => "x".repeat(1000) });
    clock.advance(ms);
    recorder.onVerdict(plc, { state: "OK" });
  };
  recorder.setPlcs(new Set(["steady", "flapping"]));
  for (const plc of ["steady", "flapping"]) down(plc, 8 * 3_600_000);
  let [flaps, largest] = [0, 0];
  for (; clock.time < 29 * DAY_MS; flaps++) {
    clock.advance(240_000);
    down("flapping", 30_000);
    recorder.onTick();
    if (flaps % 100 === 0)
      await recorder.file.flush(1).then(() => (largest = Math.max(largest, statSync(recorder.file.status.file).size)));
  }
  const periodsOf = (plc) => reportOf(recorder.history, [plc], 0).periods;
  expect([
    periodsOf("steady").map(secondsOf),
    secondsOf(periodsOf("flapping")[0]),
    periodsOf("flapping").length,
  ]).toEqual([[28_800], 28_800, MAX_PERIODS]);
  expect(periodsOf("flapping").reduce((sum, { count }) => sum + count, 0)).toBe(flaps + 1);
  expect(largest).toBeLessThan(2 * MAX_PERIODS * 400 + SPARE_BYTES);
  clock.advance(2 * DAY_MS);
  recorder.onTick();
  expect(periodsOf("steady")).toEqual([]);
  await recorder.stop();
});
