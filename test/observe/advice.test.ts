import { expect, test } from "bun:test";
import { loadBytes } from "../../src/config/load.ts";
import { configText } from "../../src/observe/advice.ts";
import { PLANS, startPolling } from "../support/plans.ts";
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
  const text = `{"plcs": [{ ${configText(advice)}\n"name": "p0", "listenPort": 5020, "host": "plc" }]}`;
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
    defaultCacheTtlMs: 900,
    cacheRanges: [
      { table: "holding", address: 0, count: 10 },
      { table: "holding", address: 205, count: 1, cacheTtlMs: 0 },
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

test("on a full line the TTL is a second at least, as the clients' pace is only the PLC's", async () => {
  const ttlWith = async (scanMs) => {
    const rig = new WatchedRig();
    rig.answerAfter(scanMs);
    const clients = ["10.0.0.1", "10.0.0.2"].map((address) => rig.client(5020, address));
    for (let i = 0; i < 100; i++) {
      for (const client of clients) {
        client.send(read(0));
        rig.advance(100);
      }
    }
    return (await adviceOf(rig)).prediction.ttlMs;
  };
  expect([await ttlWith(10), await ttlWith(99)]).toEqual([180, 1000]);
});

test("it says when no read is answered, and does not warn of writes that are refused", async () => {
  const gateway = polled([every(0.5, [0, 10])], {}, () => exception(3, 11));
  gateway.advance(30_000);
  expect((await adviceOf(gateway)).summary).toStartWith("No read has been answered");

  const rig = polled([every(0.5, [0, 10])], { readOnly: true });
  rig.client().send(writeRegister(3, 1));
  rig.advance(30_000);
  expect((await adviceOf(rig)).warnings).toEqual([expect.stringContaining("changes when it is read")]);
});
