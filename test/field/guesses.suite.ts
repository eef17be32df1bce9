// Devices on which it would do harm to repeat a read, to send one behind another, or to keep asking a dead unit.
import { expect, setDefaultTimeout, test } from "bun:test";
import { Random } from "../support/random.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";
import { IGNORE } from "./device.ts";
import { shareOfPollsServed, startSite, times } from "./site.ts";

setDefaultTimeout(90_000);

/** Two of one size, whose replies could pass for each other, and two of other sizes, which might overtake them. */
const READS = [read(10), read(20), read(30, 2), read(40, 3)];

/** Returns the time for each next request. Now and then it is far above the usual, though well within the timeout. */
function sometimesSlow() {
  let count = 0;
  return () => (++count % 23 === 0 ? 500 : 10);
}

/** A client for each of `READS`, which asks it `count` times and must get the right values every time. */
function readAll(site, count) {
  return Promise.all(
    READS.map(async (pdu) => {
      const replies = await site.client().askEach(times(count, () => pdu));
      expect(replies).toEqual(times(count, () => site.device.answer(pdu)));
    }),
  );
}

test.concurrent.each([
  ["hangs up", ({ socket }) => socket.destroy()],
  ["drops the request", () => {}],
  ["answers 06", (request, device) => device.reply(request, { pdu: exception(request.fc, 6) })],
])("a device that %s when it is asked while busy fails no read and no write", async (_, whenBusy) => {
  const [nextMs, busy] = [sometimesSlow(), new Set()];
  const serve = async (request) => {
    busy.add(request.socket);
    await site.device.reply(request, { afterMs: nextMs() });
    busy.delete(request.socket);
  };
  await using site = await startSite({
    behave(request) {
      if (busy.has(request.socket)) whenBusy(request, site.device);
      else serve(request);
      return IGNORE;
    },
  });
  const writes = times(30, (n) => writeRegister(100, n));
  const [replies] = await Promise.all([site.client().askEach(writes, 300), readAll(site, 75)]);
  expect([replies, site.device.writes()]).toEqual([writes, writes]);
});

test.concurrent("a gateway that labels each reply with the newest id gives every client its own values", async () => {
  const nextMs = sometimesSlow();
  await using site = await startSite({
    behave({ tx, socket }) {
      for (const earlier of site.device.requests) if (earlier.socket === socket) earlier.tx = tx;
      return { afterMs: nextMs() };
    },
  });
  await readAll(site, 75);
});

test.concurrent.each(["tcp", "rtu-over-tcp", "rtu"])(
  "on %s, a register that pops when it is read loses no item on a device that is only slow",
  async (protocol) => {
    const nextMs = sometimesSlow();
    let popped = 0;
    const behave = ({ address }) => ({ afterMs: nextMs(), pdu: address === 500 ? registers([popped++]) : undefined });
    await using site = await startSite({ protocol, behave });
    const [items] = await Promise.all([site.client().askEach(times(100, () => read(500))), readAll(site, 50)]);
    expect([items, popped]).toEqual([times(100, (n) => registers([n])), 100]);
  },
);

test.concurrent.each(["tcp", "rtu-over-tcp"])("on %s, a jittery device is not asked twice", async (protocol) => {
  const random = new Random(1);
  const behave = () => ({ afterMs: random.chance(0.08) ? random.int(100, 600) : random.int(2, 30) });
  await using site = await startSite({ protocol, behave });
  await readAll(site, 100);
  expect(site.device.requests.length / (100 * READS.length)).toBeLessThan(1.02);
});

test.concurrent.each([
  ["answers 0B", { pdu: exception(3, 0x0b) }],
  ["says nothing", { bytes: [] }],
])(
  "a gateway that holds its bus for twenty reads of a dead unit, and then %s, leaves a live unit most of its polls",
  async (_, habit) => {
    await using site = await startSite({ scanMs: 10 });
    const [client, reads] = [site.client({ unit: 2 }), times(20, (n) => read(100 + n * 10, 2))];
    await client.askEach(reads);
    site.device.behave = ({ unit }) => (unit === 2 ? { afterMs: 1000, ...habit } : undefined);
    const pollDeadUnit = async () => {
      while (!client.isStopped) await Promise.all([client.askEach(reads), Bun.sleep(1000)]);
    };
    pollDeadUnit();
    expect(await shareOfPollsServed(site)).toBeGreaterThanOrEqual(0.7);
  },
);
