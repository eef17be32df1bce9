// Writes on a line in trouble: one that can land does, once, and one that is no longer allowed does not.
import { expect, setDefaultTimeout, test } from "bun:test";
import { until } from "../support/tcp.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";
import { IGNORE } from "./device.ts";
import { startSite, times } from "./site.ts";

setDefaultTimeout(90_000);

const FAILED = exception(6, 0x0b);
const STOP = writeRegister(100, 0);
const without = (dead) => (request) => (request.unit === dead ? IGNORE : undefined);

test.concurrent("a stop that is pipelined to four units reaches those behind a dead one, every time", async () => {
  await using site = await startSite({ behave: without(2) });
  const [client, replies] = [site.client(), []];
  for (let n = 0; n < 10; n++) replies.push(await client.pipeline([1, 2, 3, 4].map((unit) => [STOP, unit])));
  expect([1, 3, 4].map((unit) => site.device.writes(unit).length)).toEqual([10, 10, 10]);
  expect(replies).toEqual(times(10, () => [STOP, FAILED, STOP, STOP]));
});

test.concurrent("five writes to a unit that has just died hold up another client's for one timeout", async () => {
  await using site = await startSite();
  const [first, second] = [site.client({ unit: 2 }), site.client()];
  const writes = times(5, (n) => writeRegister(n, 1));
  expect([await first.askEach(writes), await second.ask(STOP)]).toEqual([writes, STOP]);
  site.device.behave = without(2);
  site.device.requests = [];
  const failures = first.pipeline(writes.map((pdu) => [pdu, 2]));
  await until(() => site.device.requests.length > 0);
  expect(await Promise.all([second.ask(STOP), failures])).toEqual([STOP, times(5, () => FAILED)]);
  expect(site.device.requests.map(({ unit }) => unit)).toEqual([2, 1]);
});

test.concurrent("a unit that once missed a write is sent the next ones, though a dead unit is polled", async () => {
  await using site = await startSite({ behave: without(2) });
  site.client().poll(read(7), 200);
  const writer = site.client({ unit: 2 });
  expect(await writer.ask(STOP)).toEqual(FAILED);
  site.device.behave = without(3);
  site.client({ unit: 3 }).poll(read(7), 1000);
  await Bun.sleep(12_000);
  const writes = times(3, (n) => writeRegister(100, n + 1));
  expect(await writer.askEach(writes, 1000)).toEqual(writes);
  expect(site.device.writes()).toEqual([STOP, ...writes]);
});

test.concurrent.each(["rtu-over-tcp", "rtu"])(
  "on %s, the retry of a lost write goes at once to a drive that answers only writes",
  async (protocol) => {
    const behave = ({ fc }) => (fc !== 6 || site.device.requests.length === 2 ? IGNORE : undefined);
    await using site = await startSite({ protocol, behave });
    const run = writeRegister(100, 1);
    expect(await site.client().askEach([run, STOP, STOP])).toEqual([run, FAILED, STOP]);
    expect(site.device.requests.map(({ pdu }) => pdu)).toEqual([run, STOP, STOP]);
  },
);

test.concurrent("writes to a device that forgets an idle connection land, or the hint names idleCloseMs", async () => {
  const usedAt = new Map();
  await using site = await startSite({
    behave({ socket, at }) {
      const idleMs = at - usedAt.get(socket);
      usedAt.set(socket, at);
      if (idleMs < 5000) return undefined;
      socket.destroy();
      return IGNORE;
    },
  });
  const opened = (socket) => usedAt.set(socket, performance.now());
  site.device.server.on("connection", opened);
  opened(await until(() => [...site.device.sockets][0]));
  await Bun.sleep(6000);
  const writes = times(5, (n) => writeRegister(100, n));
  const replies = await site.client().askEach(writes, 6000);
  const { hint } = (await site.proxy.status()).plcs[0].backend;
  if (!hint?.includes("idleCloseMs")) expect(replies.slice(1), `the hint is ${hint}`).toEqual(writes.slice(1));
  expect(site.device.writes()).toEqual(writes);
});

test.concurrent.each([
  ["takes its unit out of units", (own, other) => [[{ ...own, units: [1] }, other]]],
  ["removes its port, and a second sets readOnly", (_, other) => [[other], [{ ...other, readOnly: true }]]],
])("a queued write does not land after a reload that %s", async (_, reloads) => {
  // The device holds the line until the reloads are done, however long they take.
  const connection = { backendRequestTimeoutMs: 20_000, maxQueueWaitMs: 20_000 };
  await using site = await startSite({ behave: () => IGNORE }, [{ units: [1, 2], connection }, { connection }]);
  const { device, proxy } = site;
  site.client({ entry: 1 }).ask(read(7));
  const held = await until(() => device.requests[0]);
  const reply = site.client({ unit: 2 }).ask(STOP);
  await Bun.sleep(1000);
  for (const plcs of reloads(...proxy.config.plcs)) await proxy.reload({ plcs });
  device.behave = () => {};
  await device.reply(held);
  expect(await reply).not.toEqual(STOP);
  expect([await site.client({ entry: 1 }).ask(read(8)), device.writes()]).toEqual([registers([8]), []]);
});

test.concurrent.each(["tcp", "rtu-over-tcp", "rtu"])(
  "on %s, a lost write is not sent again, even to a unit that is known to lose reads",
  async (protocol) => {
    let isNextLost = false;
    const behave = () => {
      if (!isNextLost) return undefined;
      isNextLost = false;
      return IGNORE;
    };
    await using site = await startSite({ protocol, scanMs: 10, behave });
    const [client, reads] = [site.client(), times(5, () => read(7))];
    for (const pdu of [read(7), read(7), STOP]) {
      await client.askEach(reads);
      isNextLost = true;
      await client.ask(pdu);
    }
    expect(client.replies().at(-1)).toEqual(FAILED);
    expect([await client.ask(read(7)), site.device.writes()]).toEqual([registers([7]), [STOP]]);
  },
);
