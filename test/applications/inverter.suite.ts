// Under the manual's inverter recipe, real clients do as well through the proxy as they do directly.
import { afterAll, describe, expect, setDefaultTimeout, test } from "bun:test";
import { IGNORE } from "../field/device.ts";
import { scratch } from "../support/process.ts";
import { until } from "../support/tcp.ts";
import { prepareClients } from "./clients.ts";
import { SENSORS, startRuns } from "./runs.ts";

setDefaultTimeout(150_000);

const folder = scratch();
afterAll(() => folder[Symbol.dispose]());
const CLIENTS = Object.entries(await prepareClients(folder));

const slowly = () => ({ afterMs: 3600 });
const quantityOf = ({ pdu }) => pdu[3] * 256 + pdu[4];

/** After so many rounds, the proxy has checked the block and reads all the sensors in one request. */
const ROUNDS_TO_BLOCK = 2;

function expectNoWorse({ direct, proxied }) {
  const story = `directly: ${direct}\nthrough the proxy: ${proxied}`;
  expect(proxied.wrong, story).toEqual([]);
  expect(proxied.failed.length, story).toBeLessThanOrEqual(direct.failed.length + direct.wrong.length);
  for (const { got, right } of proxied.rounds.at(-1)) expect(got, story).toBe(right);
}

describe.each(CLIENTS)("%s", (_, newClient) => {
  describe.each([
    ["a read that goes alone", 0, 1],
    ["a block", ROUNDS_TO_BLOCK, SENSORS.length],
  ])("where the proxy sends %s", (_, roundsBefore, quantity) => {
    async function pollThrough(runs, fault) {
      await runs.each(async (run) => {
        await run.poll(roundsBefore);
        run.strikeNext(fault);
        await run.poll(3);
      });
      expectNoWorse(runs);
      expect(await runs.each(({ struck }) => struck.map(quantityOf))).toEqual([[1], [quantity]]);
    }

    test.concurrent("does no worse when it is lost", async () => {
      await using runs = await startRuns(newClient);
      await pollThrough(runs, () => IGNORE);
      expect(runs.proxied.failed.length).toBeLessThanOrEqual(1);
    });

    test.concurrent("does no worse when the reply takes 3.6 s", async () => {
      await using runs = await startRuns(newClient);
      await pollThrough(runs, slowly);
    });

    test.concurrent("misses nothing when the reply takes 3.6 s and it waits 10 s", async () => {
      await using runs = await startRuns(newClient, 10);
      await pollThrough(runs, slowly);
      expect(await runs.each(({ failed }) => failed)).toEqual([[], []]);
    });
  });

  test.concurrent("sees a write that shows 0.5 s late, though it read the old value at once", async () => {
    await using runs = await startRuns(newClient);
    const [address] = SENSORS;
    const seen = await runs.each(async (run) => {
      const { client, device } = run;
      await run.poll(ROUNDS_TO_BLOCK + 1);
      run.strikeNext(({ pdu }) => ({ pdu }));
      const written = await client.ask(address, 42);
      const askedBefore = device.requests.length;
      // It shows no sooner than the first read has ended, however busy the machine is.
      const [atOnce] = await Promise.all([client.ask(address), Bun.sleep(500)]);
      const hasReachedDevice = device.requests.length > askedBefore;
      for (const { pdu } of run.struck) device.answer(pdu);
      await Bun.sleep(700);
      return {
        written,
        atOnce,
        hasReachedDevice,
        afterwards: await client.ask(address),
        writes: device.writes().length,
      };
    });
    const old = runs.direct.rounds.at(-1)[0].right;
    const expected = { written: "ok", atOnce: old, hasReachedDevice: true, afterwards: 42, writes: 1 };
    expect(seen).toEqual([expected, expected]);
    expectNoWorse(runs);
  });

  test.concurrent("does no worse when the inverter goes away and returns", async () => {
    await using runs = await startRuns(newClient);
    const seen = await runs.each(async (run) => {
      const { device } = run;
      await run.poll();
      device[Symbol.dispose]();
      await until(() => device.sockets.size === 0);
      // One sensor only, since pymodbus spends all its retries, 12 s, on a read whose connection is closed.
      await run.poll(1, [SENSORS[0]]);
      const failedWhileAway = run.failed.length;
      await device.listen(device.port);
      await run.poll(2);
      return { failedWhileAway, hasReconnected: device.sockets.size > 0 };
    });
    expectNoWorse(runs);
    const expected = { failedWhileAway: 1, hasReconnected: true };
    expect(seen).toEqual([expected, expected]);
  });
});
