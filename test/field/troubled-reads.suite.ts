// Reads on a line in trouble: what a client gets on a connection of its own, it gets through the proxy.
import { expect, setDefaultTimeout, test } from "bun:test";
import { scratch } from "../support/process.ts";
import { until, within } from "../support/tcp.ts";
import { adu, exception, hex, read, registers, rtuFrame, writeRegister } from "../support/wire.ts";
import { Device, IGNORE } from "./device.ts";
import { compileLibmodbusClient, DrivenClient } from "./driven-client.ts";
import { shareOfPollsServed, startSite, times } from "./site.ts";

setDefaultTimeout(90_000);

const IMPATIENT = { patienceMs: 1000 };
const timeout = (backendRequestTimeoutMs) => ({ connection: { backendRequestTimeoutMs } });

test.concurrent.each([
  ["one poll to one lost request", [4]],
  ["two polls to two lost in a row", [4, 5]],
])("a libmodbus client loses %s, as it does directly", async (_, lost) => {
  using folder = scratch();
  const command = await compileLibmodbusClient(folder);
  const losing = () => {
    let count = 0;
    return { behave: () => (lost.includes(count++) ? IGNORE : undefined) };
  };
  using direct = await Device.start(losing());
  await using site = await startSite(losing());
  // One late reply costs this client a poll, so it waits until the other tests' proxies have started.
  await Bun.sleep(5000);
  const poll = async (port) => {
    await using client = new DrivenClient(command, port);
    await client.ready();
    const got = [];
    while (got.length < 14) got.push((await Promise.all([client.ask(7), Bun.sleep(1000)]))[0]);
    return got;
  };
  const expected = times(14, (n) => (lost.includes(n) ? "timeout" : 7));
  expect(await Promise.all([direct.port, site.proxy.config.plcs[0].listenPort].map(poll))).toEqual([
    expected,
    expected,
  ]);
});

test.concurrent("a read that makes the device hang up costs other clients no poll and no write", async () => {
  await using site = await startSite({
    behave({ address, socket }) {
      if (address !== 9999) return undefined;
      socket.destroy();
      return IGNORE;
    },
  });
  site.client().poll(read(9999), 200);
  await until(() => site.device.requests.length > 0);
  const [reads, writes] = [times(33, () => read(7)), times(33, (n) => writeRegister(100, n))];
  const replies = await Promise.all([site.client().askEach(reads, 300), site.client().askEach(writes, 300)]);
  expect(replies).toEqual([times(33, () => registers([7])), writes]);
  expect(site.device.writes()).toEqual(writes);
});

test.concurrent("a scan of addresses that the device ignores leaves a panel two thirds of its polls", async () => {
  await using site = await startSite({ behave: ({ address }) => (address >= 1000 ? IGNORE : undefined) });
  const panel = site.client(IMPATIENT);
  panel.poll(read(7, 2), 250);
  await until(() => panel.count(registers([7, 8])) >= 4);
  const from = performance.now();
  const ignored = times(25, (n) => read(1000 + n));
  await site.client(IMPATIENT).askEach(ignored, 1000);
  expect(panel.count(registers([7, 8]), from, from + 25_000)).toBeGreaterThanOrEqual(67);
});

test.concurrent("a deaf connection is replaced though it is only asked for new addresses", async () => {
  await using site = await startSite();
  const client = site.client();
  expect(await client.ask(read(7))).toEqual(registers([7]));
  const [deaf] = site.device.sockets;
  site.device.behave = ({ socket }) => (socket === deaf ? IGNORE : undefined);
  let address = 100;
  const isServed = async () => Bun.deepEquals(await client.ask(read(++address)), registers([address]));
  await until(isServed, "a read to be served", 30_000);
});

test.concurrent("eight meters that had no power for two polls are all back by the second poll after", async () => {
  await using site = await startSite({}, [timeout(500)]);
  const meters = times(9, (n) => site.client({ unit: n + 1 }));
  const poll = (hasPower) => {
    site.device.behave = ({ unit }) => (hasPower(unit) ? undefined : IGNORE);
    return Promise.all(meters.map((meter) => meter.ask(read(7))));
  };
  const [all, none, allButLast] = [() => true, () => false, (unit) => unit < 9];
  for (const hasPower of [all, none, none, allButLast]) await Promise.all([poll(hasPower), Bun.sleep(10_000)]);
  expect(await poll(allButLast)).toEqual([...times(8, () => registers([7])), exception(3, 0x0b)]);
});

test.concurrent("an entry whose timeout is too short for a unit fails no read of a patient entry", async () => {
  const behave = ({ unit }) => (unit === 2 ? { afterMs: 700 } : undefined);
  await using site = await startSite({ behave }, [timeout(500), timeout(3000)]);
  const [hasty, patient] = times(2, (entry) => site.client({ entry, unit: 2 }));
  site.client({ entry: 1 }).poll(read(1), 200);
  hasty.poll(read(7), 1000);
  await until(() => hasty.outcomes.length >= 3);
  const reads = times(10, () => read(7));
  expect(await patient.askEach(reads, 3300)).toEqual(times(10, () => registers([7])));
});

test.concurrent.each(["rtu-over-tcp", "rtu"])(
  "on %s, a unit whose every reply fails its CRC leaves another most of its polls",
  async (protocol) => {
    const garbled = rtuFrame(2, registers([7])).with(4, 0x55);
    const behave = ({ unit }) => (unit === 2 ? { bytes: garbled } : undefined);
    await using site = await startSite({ protocol, scanMs: 10, behave });
    const other = site.client({ unit: 2 });
    other.poll(read(7), 1000);
    expect(await shareOfPollsServed(site)).toBeGreaterThanOrEqual(0.7);
    expect(other.count(exception(3, 0x0b))).toBe(other.outcomes.length);
  },
);

test.concurrent("on a serial port, a meter that misses one read in each round fails no more than those", async () => {
  let missed;
  await using site = await startSite({
    protocol: "rtu",
    scanMs: 10,
    behave({ address }) {
      if (address !== missed) return undefined;
      missed = undefined;
      return IGNORE;
    },
  });
  const [client, addresses] = [site.client(IMPATIENT), times(6, (n) => n * 10)];
  const round = () => client.askEach(addresses.map((address) => read(address)));
  const values = addresses.map((address) => registers([address]));
  expect(await round()).toEqual(values);
  let failures = 0;
  for (let n = 0; n < 10; n++) {
    missed = addresses[2];
    const [replies] = await Promise.all([round(), Bun.sleep(1000)]);
    for (const [i, reply] of replies.entries()) {
      expect([values[i], exception(3, 0x0b), "gave up"]).toContainEqual(reply);
      if (reply[0] !== 3) failures++;
    }
  }
  expect(failures).toBeLessThanOrEqual(10);
});

test.concurrent("a device that ignores transaction ids above 255 is served throughout", async () => {
  await using site = await startSite({ behave: ({ tx }) => (tx > 255 ? IGNORE : undefined) });
  const [client, failed] = [site.client(), []];
  for (let n = 0; n < 1000 && failed.length <= 4; n++) {
    if (!Bun.deepEquals(await client.ask(read(n % 10)), registers([n % 10]))) failed.push(n);
  }
  expect(failed.length, `reads ${failed} failed`).toBeLessThanOrEqual(4);
});

test.concurrent("a dongle's greeting with transaction id 1 is never taken for a reply", async () => {
  // It greets once a request is open and closes after the reply, so every id that the proxy uses meets a greeting.
  const greeting = adu(1, 1, hex("41 08 4447303132333435"));
  await using site = await startSite({
    behave({ tx, unit, pdu, socket }) {
      if (!socket.writableEnded) socket.end(Buffer.from([...greeting, ...adu(tx, unit, site.device.answer(pdu))]));
      return IGNORE;
    },
  });
  const client = site.client();
  for (let n = 0; n < 300; n++) expect(await client.ask(read(n % 10))).toEqual(registers([n % 10]));
});

test.concurrent("at SIGTERM, reads whose clients have left do not keep the proxy waiting on a silent device", async () => {
  await using site = await startSite();
  expect(await site.client().ask(read(7))).toEqual(registers([7]));
  site.device.behave = () => IGNORE;
  await Promise.all(times(5, (n) => site.client({ ...IMPATIENT, reconnects: true }).ask(read(n * 10))));
  await Bun.sleep(500);
  // The read on the wire has half of its 3 s left. Shutdown itself gives up after 5 s.
  expect(await within(4000, site.proxy.stop(), "still running")).toBe(0);
});
