import { expect, test } from "bun:test";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { writeAdvice } from "../../src/cli/write-advice.ts";
import { loadBytes, loadFile } from "../../src/config/load.ts";
import { PLANS, startPolling } from "../support/plans.ts";
import { scratch } from "../support/process.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { exception, read, writeRegister } from "../support/wire.ts";

/** Round trips a minute, after a minute to settle. */
function costOf(rig, seconds) {
  rig.advance(60_000);
  rig.plc.requests.length = 0;
  rig.advance(seconds * 1000);
  return (60 * rig.plc.requests.length) / seconds;
}

function polled(clients, plc, pduFor) {
  const rig = new WatchedRig({ plc });
  rig.plc.registers = rig.plc.registers.map((_, address) => address);
  rig.answerAfter(20, pduFor);
  startPolling(rig, clients);
  return rig;
}

const adviceOf = (rig, ttlMs) => rig.json(`/plcs/p0/advice.json${ttlMs ? `?ttlMs=${ttlMs}` : ""}`);

/** Reloads with the advice as a person would paste it. */
function paste(rig, advice) {
  const text = `{"plcs": [{ ${advice.paste.text}\n"name": "p0", "listenPort": 5020, "host": "plc" }]}`;
  const { errors, warnings, document } = loadBytes(Buffer.from(text), "mbproxy.json");
  expect([...errors, ...warnings]).toEqual([]);
  rig.reload(document);
}

test.each([
  // Its 5 s polls wait a second in every other cycle, so they come about 4 s apart at the least.
  ["sungrow", undefined, 3500],
  ["sungrow", 9000, 9000],
  ["solaredge", undefined, 10_000],
  ["solaredge", 1000, 1000],
  ["solaredge", 27_000, 27_000],
])(
  "on %s, asked for a TTL of %p, the advice has %d ms and saves what it predicts",
  async (name, given, ttlMs) => {
    const rig = polled(PLANS[name]);
    const before = costOf(rig, 600);
    const advice = await adviceOf(rig, given);
    expect([advice.prediction.ttlMs, rig.backend.cacheEntryCount]).toEqual([ttlMs, 0]);
    paste(rig, advice);
    const saved = before - costOf(rig, 600);
    const { roundTripsPerMinute, predictedPerMinute, saving } = advice.prediction;
    expect(saved / before).toBeGreaterThan(0.3);
    expect(Math.abs(saved / before / saving - 1)).toBeLessThan(0.1);
    expect(Math.abs(saved / (roundTripsPerMinute - predictedPerMinute) - 1)).toBeLessThan(0.1);
    expect(await adviceOf(rig, ttlMs)).toMatchObject({ config: {}, prediction: null });
  },
  60_000,
);

const every = (periodS, ...blocks) => ({
  reads: blocks.map(([address, count, unit = 1]) => [unit, 3, address, count, periodS]),
});

const twice = (client) => [client, { ...client, startMs: 30 }];

test("it leaves out what is refused and what has a TTL of 0, and warns of what is written", async () => {
  const own = {
    cacheRanges: [{ address: 205, count: 1, cacheTtlMs: 0 }],
    bcdTags: { add: [{ address: 300, cacheTtlMs: 0 }, { address: 1 }] },
  };
  const client = every(1, [0, 10], [100, 2], [200, 10], [300, 2]);
  const rig = polled([client, { ...client, startMs: 300 }], own, ({ pdu }) =>
    pdu[2] === 100 ? exception(3, 2) : undefined,
  );
  rig.client().send(writeRegister(3, 1));
  rig.advance(30_000);
  const { config, warnings, prediction } = await adviceOf(rig);
  expect(config).toEqual({
    cacheRanges: [
      { table: "holding", address: 205, count: 1, cacheTtlMs: 0 },
      { table: "holding", address: 0, count: 10, cacheTtlMs: 900, coversTags: true },
    ],
  });
  expect(prediction.saving).toBeCloseTo(1 / 8, 1);
  expect(warnings.join("\n")).toMatch(
    /changes when it is read.*\nClients also write holding 3\..*\n.*02.*holding 100-101/,
  );
});

test("it advises no cache for registers that change when read, with too little seen, or for one slow client", async () => {
  const summaryOf = async (plc, ms, clients) => {
    const rig = polled(clients, plc);
    rig.advance(ms);
    const { config, summary } = await adviceOf(rig);
    expect(config).toEqual({});
    return summary;
  };
  expect(await summaryOf({ shareReads: false }, 60_000, [every(0.1, [0, 1])])).toContain("shareReads");
  expect(await summaryOf({}, 500, [every(0.1, [0, 1])])).toContain("Too few");
  expect(await summaryOf({}, 120_000, [every(2, [0, 1])])).toContain("would spare little");
});

test("it lists the units that answer where others never do, and a depth where a client pipelines", async () => {
  const rig = polled([every(1, [0, 1], [0, 1, 2], [0, 1, 9])], {}, ({ unit }) =>
    unit === 9 ? exception(3, 11) : undefined,
  );
  rig.advance(30_000);
  expect((await adviceOf(rig, 100)).config).toEqual({ units: [1, 2] });
  const client = rig.client();
  for (let i = 0; i < 10; i++, rig.advance(1000)) client.send(read(10), read(20), read(30), read(40));
  const advice = await adviceOf(rig, 100);
  expect(advice.config).toEqual({ units: [1, 2], connection: { pipelineDepth: 4 } });
  paste(rig, advice);
  expect((await rig.get("/plcs/p0/advice.json?ttlMs=60001")).status).toBe(400);
});

test("on a full line the TTL is still under the period, and it says what a second would save", async () => {
  const adviceWith = async (scanMs) => {
    const rig = new WatchedRig();
    rig.answerAfter(scanMs);
    const clients = ["10.0.0.1", "10.0.0.2"].map((address) => rig.client(5020, address));
    for (let i = 0; i < 100; i++) {
      for (const client of clients) {
        client.send(read(0));
        rig.advance(100);
      }
    }
    const { prediction, warnings } = await adviceOf(rig);
    return [prediction.ttlMs, warnings.join().includes("--ttl 1000")];
  };
  expect([await adviceWith(10), await adviceWith(99)]).toEqual([
    [180, false],
    [180, true],
  ]);
});

test("it says when no read is answered, and does not warn of writes that are refused", async () => {
  const gateway = polled([every(0.5, [0, 10])], {}, () => exception(3, 11));
  gateway.advance(30_000);
  expect((await adviceOf(gateway)).summary).toStartWith("No read has been answered");

  const rig = polled(twice(every(0.5, [0, 10])), { readOnly: true });
  rig.client().send(writeRegister(3, 1));
  rig.advance(30_000);
  expect((await adviceOf(rig)).warnings).toEqual([expect.stringContaining("changes when it is read")]);
});

async function adviceFor(clients, plc = {}) {
  const rig = polled(clients, plc);
  rig.advance(60_000);
  return { rig, advice: await adviceOf(rig) };
}

test.each([0.08, 0.25, 1, 5])("for a poll every %d s, the TTL is under the period", async (periodS) => {
  const { advice } = await adviceFor(twice(every(periodS, [0, 2])));
  expect(advice.prediction.ttlMs).toBeLessThan(1000 * periodS);
  expect((await adviceFor([every(periodS, [0, 2])])).advice.prediction).toBeNull();
});

test("it says when a TTL is longer than a poll", async () => {
  const recipe = { cacheRanges: "all", defaultCacheTtlMs: 4000, blockReads: true };
  const { advice } = await adviceFor([every(0.25, [0, 2])], recipe);
  expect(advice).toMatchObject({ config: {}, summary: "The TTL of 4000 ms is longer than the poll of 250 ms." });
  expect(advice.warnings).toEqual([expect.stringMatching(/10\.0\.0\.1 asks to read holding 0-1.* 230 ms or less/)]);
  expect((await adviceFor(twice(every(5, [0, 2], [9, 2])), recipe)).advice.warnings).toEqual([]);
});

test("a BCD tag is cached as advised, and read afresh once it is taken out of the ranges", async () => {
  const bcdTags = { add: [{ address: 0x12 }, { address: 0x34 }] };
  const { rig, advice } = await adviceFor(twice(every(1, [0x12, 1], [0x34, 1])), { bcdTags });
  const sentUnder = (cacheRanges) => {
    rig.reload({ plc: { bcdTags, ...advice.config, cacheRanges } });
    rig.advance(1000);
    rig.plc.requests.length = 0;
    rig.advance(10_000);
    return [0x12, 0x34].map((address) => rig.plc.pdus.filter((pdu) => pdu[2] === address).length);
  };
  const { cacheRanges } = advice.config;
  rig.answerAfter(1);
  expect([sentUnder(cacheRanges), sentUnder(cacheRanges.slice(1))]).toEqual([
    [10, 10],
    [20, 10],
  ]);
});

test("TTLs that are set stay, also on what is seldom read, and new ranges go around them", async () => {
  const cacheRanges = [
    { address: 4, count: 2, cacheTtlMs: 100 },
    { address: 900, count: 5 },
  ];
  const clients = twice(every(6, [0, 4], [4, 2], [6, 4], [50, 1]));
  const { advice } = await adviceFor(clients, { cacheRanges, defaultCacheTtlMs: 30_000 });
  expect(advice.config.defaultCacheTtlMs).toBeUndefined();
  expect(advice.config.cacheRanges.map(({ address, count, cacheTtlMs }) => [address, count, cacheTtlMs])).toEqual([
    [4, 2, 100],
    [900, 5, 30_000],
    [0, 4, 5400],
    [6, 4, 5400],
    [50, 1, 5400],
  ]);
});

const HIGH = twice(every(1, [31_201, 1], [31_202, 1], [31_203, 1], [0o2060, 1]));

test.each([
  [
    "mbproxy.json",
    (keys) => `{"plcs": [{ ${keys}\n"name": "p0", "listenPort": 5020, "host": "plc" }]}`,
    '"blockReads": false, "connection": { "requestGapMs": 1 },',
  ],
  [
    "mbproxy.yaml",
    (keys) => `plcs:\n  - name: p0\n${`listenPort: 5020\nhost: plc\n${keys}`.replace(/^/gm, "    ")}`,
    "blockReads: false\nconnection: { requestGapMs: 1 }",
  ],
  [
    "mbproxy.toml",
    (keys) => `[[plcs]]\n${keys}\nname = "p0"\nlistenPort = 5020\nhost = "plc"`,
    "blockReads = false\nconnection = { requestGapMs = 1 }",
  ],
])("pasted into %s in place of the keys that it names, it loads with no warning", async (name, file, own) => {
  const load = (keys) => loadBytes(Buffer.from(file(keys)), name);
  const rig = polled(HIGH, {});
  rig.gateway.reload(load(own));
  const client = rig.client();
  for (let i = 0; i < 30; i++, rig.advance(1000)) client.send(read(10), read(20));
  const { paste, config } = await adviceOf(rig);
  expect(paste.replaces).toEqual(["blockReads", "connection"]);
  expect(await rig.text("/plcs/p0")).toContain("delete its present blockReads and connection");
  const pasted = load(paste.text);
  expect([pasted.errors, pasted.warnings, rig.load({ plc: config }).warnings]).toEqual([[], [], []]);
  expect(pasted.config.plcs[0]).toMatchObject({ blockReads: true, connection: { requestGapMs: 1, pipelineDepth: 2 } });
  expect(pasted.config.plcs[0].cacheRanges.at(-1)).toMatchObject({ address: 31_201, count: 3 });
});

const INIT = readFileSync(new URL("../../src/cli/init.jsonc", import.meta.url), "utf8").replace("Line 1", "p0");
const commentsOf = (text) => text.match(/\/\/.*/g);

test.each([
  ["the config of mbproxy init", INIT],
  ["that as Notepad saves it", `\uFEFF${INIT.replaceAll("\n", "\r\n")}`],
  [
    "a .NET file",
    '{ "Mbproxy": { "Plcs": [{ "Name": "p0", "BlockReads": false, // why\n"ListenPort": 5020, "Host": "plc" }] } }',
  ],
  [
    "an entry with ranges",
    INIT.replace(
      '"port": 15020,',
      '"cacheRanges": [ // mine\n{ "address": 7, "count": 1, "cacheTtlMs": 0 } // alarm\n],',
    ),
  ],
  [
    "an entry that inherits ranges",
    INIT.replace('"plcs"', '"defaults": { "cacheRanges": [{ "address": 7, "count": 1, "cacheTtlMs": 0 }] }, "plcs"'),
  ],
])("written into %s, it keeps the comments, the ranges and the mode, and draws no warning", async (_, text) => {
  using folder = scratch();
  const path = folder.write("mbproxy.json", text);
  const [{ mode }, { cacheRanges }] = [statSync(path), loadFile(path).config.plcs[0]];
  const { advice } = await adviceFor(HIGH, { bcdTags: { add: [{ address: "V2060" }] } });
  await writeAdvice(path, [advice]);
  const { config, errors, warnings } = loadFile(path);
  expect([errors, warnings, statSync(path).mode, readdirSync(folder.path)]).toEqual([[], [], mode, ["mbproxy.json"]]);
  expect(commentsOf(readFileSync(path, "utf8"))).toEqual(commentsOf(text));
  expect(config.plcs[0]).toMatchObject({
    blockReads: true,
    cacheRanges: [...cacheRanges, { address: 0o2060, coversTags: true }, { address: 31_201, count: 3 }],
  });
});

test.each([
  ["a.yaml", "plcs: [{ name: p0, listenPort: 5020, host: plc }]", {}, "only JSON is edited"],
  ["a.json", INIT.replace("p0", "other"), {}, 'no PLC named "p0"'],
  ["a.json", INIT.replace("8080", "x"), {}, "not valid JSON"],
  ["a.json", Buffer.from(INIT, "utf16le"), {}, "UTF-8"],
  ["a.json", INIT, { units: [300] }, "must be a unit id"],
  ["a.json", INIT, { blockReadGap: 5 }, "check would warn"],
])("%s stays untouched if the advice cannot go in (%#)", async (name, text, config, error) => {
  using folder = scratch();
  const path = folder.write(name, text);
  await expect(writeAdvice(path, [{ plc: "p0", config }])).rejects.toThrow(error);
  expect(readFileSync(path)).toEqual(Buffer.from(text));
});
