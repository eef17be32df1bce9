// Scanning and the live check, on a fake clock.
import { expect, test } from "bun:test";
import { checkLive } from "../../src/commission/live-check.ts";
import { Scan, USUAL_BAUDS, USUAL_MODES } from "../../src/commission/scan.ts";
import { TwoWireLine } from "../serial/two-wire-line.ts";
import { plcEntry, Rig } from "../support/rig.ts";
import { adu, exception, read, rtuFrame } from "../support/wire.ts";

const ids = (count) => Array.from({ length: count }, (_, i) => i + 1);

/** Lets time pass until the promise has settled. */
async function settled({ clock }, promise) {
  let isSettled = false;
  const watched = promise.finally(() => (isSettled = true));
  watched.catch(() => {});
  while (!isSettled) {
    clock.advance(Math.max(0, (clock.timers[0]?.at ?? 0) - clock.time));
    for (let turn = 0; turn < 20; turn++) await undefined;
  }
  return watched;
}

async function scan(rig, keys, timeoutMs, order) {
  const [line] = rig.load({ plcs: [{ ...keys, connection: { backendRequestTimeoutMs: timeoutMs } }] }).config.plcs;
  const search = new Scan({ line, ports: [], address: 0, ...order }, rig.gateway.environment, {
    onAsking() {},
    onFound() {},
  });
  await settled(rig, search.run());
  return { search, units: [...search.found.keys()].sort((a, b) => a - b) };
}

const gateway = (onRequest) =>
  new Rig({ plcs: [] }, (rig) => (rig.plc.onRequest = (request) => onRequest(request, rig)));
const isThere = ({ unit }) => unit === 3 || unit === 17;

test.each([
  ["ignores the rest", (request, { plc }) => isThere(request) && plc.reply(request), 40],
  [
    "answers 0B for the rest, and 02 for those",
    (request, { plc }) => plc.reply(request, exception(3, isThere(request) ? 2 : 11)),
    1,
  ],
  [
    "hangs up at the rest",
    (request, { plc }) => (isThere(request) ? plc.reply(request) : request.socket.deliver(null)),
    10,
  ],
  [
    "takes 1.4 s for those",
    (request, { plc, clock }) => isThere(request) && clock.after(1400, () => plc.reply(request)),
    90,
  ],
  [
    "holds its bus for 2 s for each of the rest, and drops what comes meanwhile",
    (request, rig) => {
      if (rig.clock.time < rig.busyUntil) return;
      rig.busyUntil = rig.clock.time + (isThere(request) ? 0 : 2000);
      rig.clock.after(rig.busyUntil - rig.clock.time, () =>
        rig.plc.reply(request, isThere(request) ? undefined : exception(3, 11)),
      );
    },
    90,
  ],
])("scan finds units 3 and 17 of 32 on a gateway that %s", async (_, onRequest, seconds) => {
  const rig = gateway(onRequest);
  expect((await scan(rig, plcEntry(0), 1000, { units: ids(32) })).units).toEqual([3, 17]);
  expect(rig.clock.time).toBeLessThan(seconds * 1000);
  expect([...new Set(rig.plc.pdus.map(String))]).toEqual(["3,0,0,0,1"]);
  expect([rig.plc.socket.closed, rig.clock.timers.length <= 1]).toEqual([true, true]);
});

test("scan finds the setting that a device with wrong ids needs", async () => {
  const rig = gateway(({ socket, unit, pdu }, { plc }) => unit === 1 && socket.deliver(adu(0, unit, plc.answer(pdu))));
  const { search, units } = await scan(rig, plcEntry(0), 1000, { units: ids(2) });
  expect([units, search.needs]).toEqual([[1], { lenientReplies: true }]);
});

test.each([
  [[3], 4, 90],
  [[2, 9], 10, 100],
  [[9], 10, 200],
])("on a port it finds the rate of units %j among %d ids", async (present, count, seconds) => {
  const rig = new Rig({ plcs: [] });
  const line = new TwoWireLine(rig.clock, { baud: 1200 });
  line.units = new Map(present.map((unit) => [unit, line.units.get(1)]));
  line.onRequest = (request) => line.opened.at(-1).mode === "8N2" && line.reply(request);
  rig.network.openSerial = (settings, handler) => line.open(settings, handler);
  const serial = { path: "/dev/rs485" };
  const ports = USUAL_MODES.rtu.flatMap((mode) => USUAL_BAUDS.map((baud) => ({ ...serial, baud, mode })));
  const { search } = await scan(rig, { name: "bus", listenPort: 1, serial }, 250, { units: ids(count), ports });
  expect([...search.found.values()]).toMatchObject(present.map((unit) => ({ unit, baud: 1200, mode: "8N2" })));
  expect(rig.clock.time).toBeLessThan(seconds * 1000);
});

test("the live check names each fault, by reading alone and on one connection for each line", async () => {
  const rig = new Rig({ plcs: [] });
  const [good, mute, behind] = rig.devices;
  good.registers.set([0x1234, 0x12ab, 0x0001, 0xf000], 10);
  good.onRequest = (request) =>
    good.reply(request, request.pdu[2] + request.pdu[4] > 20 ? exception(request.pdu[0], 2) : undefined);
  mute.hold();
  behind.onRequest = (request) => behind.reply(request, request.unit === 7 ? undefined : exception(3, 11));
  const tags = (...add) => ({ port: 502, bcdTags: { add } });
  const plcs = [
    plcEntry(0, tags({ address: 10 })),
    plcEntry(1),
    plcEntry(2, { units: [1, 2], unitIdMap: { 1: 7 } }),
    plcEntry(3, tags({ address: 10, count: 2, name: "Level" }, { address: 12, width: 32, name: "Total" })),
    plcEntry(4, tags({ address: 19, name: "Last" }, { address: 20, name: "Beyond" })),
    plcEntry(5),
    plcEntry(6, { ...tags({ address: 11 }), shareReads: false }),
  ];
  const reports = await settled(rig, checkLive(rig.load({ plcs }).config.plcs, rig.gateway.environment));
  expect(reports.map(({ faults, summary }) => faults.join("; ") || summary)).toEqual([
    "answers as unit 1; its tag holds BCD",
    "unit 1 does not answer: no reply within 3000 ms",
    "unit 2 does not answer: exception 0B (gateway target failed to respond)",
    "unit 1 has tags that hold no BCD: Level[1] (11) is 0x12AB, Total (12) is 0xF000",
    "unit 1 has tags that cannot be read: Beyond (20): exception 02 (illegal data address)",
    "cannot be reached: connection refused",
    "answers as unit 1; tags are not read, as shareReads is false",
  ]);
  expect([good.sockets.length, good.pdus.every(([fc]) => fc === 3 || fc === 4), rig.clock.time]).toEqual([
    1,
    true,
    3000,
  ]);
});

async function faultsOf(rig, entry) {
  const [report] = await settled(rig, checkLive(rig.load({ plcs: [entry] }).config.plcs, rig.gateway.environment));
  return report.faults;
}

function bus(wire) {
  const rig = new Rig({ plcs: [] });
  const line = new TwoWireLine(rig.clock, wire);
  rig.network.openSerial = (settings, handler) => line.open(settings, handler);
  return { rig, line, entry: { name: "bus", listenPort: 1, serial: { path: "/dev/rs485" } } };
}

test("a line that never falls silent is given up", async () => {
  const { rig, line, entry } = bus({});
  for (let ms = 1; ms < 10_000; ms++) rig.clock.after(ms, () => line.socket.closed || line.socket.deliver([0x55]));
  expect(await faultsOf(rig, entry)).toEqual([expect.stringContaining("never falls silent")]);
});

test("a second master is not taken for a port that has vanished", async () => {
  const { rig, line, entry } = bus({});
  line.onRequest = () => line.talk("other", rtuFrame(1, read(9)));
  expect(await faultsOf(rig, entry)).toEqual([expect.stringContaining("another master")]);
});

test("an adapter's echo is not blamed for a unit that is absent", async () => {
  const { rig, entry } = bus({ echo: true });
  expect(await faultsOf(rig, { ...entry, units: [99] })).toEqual([expect.stringContaining("no reply within")]);
});

test("scan says that nothing listens on a UDP port, or that a device hangs up", async () => {
  const rig = gateway(({ socket }) => socket.end());
  const { search } = await scan(rig, plcEntry(0), 1000, { units: ids(2) });
  expect(search.hint).toContain("ended the connection");
  await expect(scan(rig, plcEntry(0, { protocol: "udp" }), 1000, { units: ids(2) })).rejects.toThrow("nothing listens");
});

test("the live check finds tags in input registers", async () => {
  const rig = gateway((request, { plc }) =>
    plc.reply(request, request.pdu[0] === 3 ? exception(3, 2) : [4, 2, 0x12, request.pdu[2]]),
  );
  expect(await faultsOf(rig, plcEntry(0, { bcdTags: { add: [{ address: 9, count: 2 }] } }))).toEqual([
    "unit 1 has tags that hold no BCD: 10 is 0x120A",
  ]);
});
