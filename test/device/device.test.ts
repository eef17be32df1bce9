import { describe, expect, test } from "bun:test";
import { Journal } from "../../src/device/journal.ts";
import { DeviceTracker, ttlShare } from "../../src/device/tracker.ts";
import { parseNeighbours } from "../../src/net/neighbours.ts";
import { Rig } from "../support/rig.ts";
import { read, writeRegister } from "../support/wire.ts";

const [MAC_A, MAC_B] = ["02:00:00:00:00:0a", "02:00:00:00:00:0b"];

function watched(config = {}) {
  const plc = { cacheRanges: [{ address: 0, count: 1, cacheTtlMs: 48_000 }] };
  const rig = new Rig({ plc, ...config }, ({ plc }) => Object.assign(plc, { mac: MAC_A }));
  const client = rig.client().send(read(0));
  /** One uncached read a second. */
  const poll = (seconds) => {
    for (let i = 0; i < seconds; i++) {
      rig.advance(1000);
      client.send(read(9));
    }
  };
  const journal = () => rig.gateway.service.journal.entries.map(({ reason, entries }) => `${reason} ${entries}`);
  return { rig, client, poll, journal, device: () => rig.status.plcs[0].device };
}

describe("identity", () => {
  test("a device starts as new, turns stable, and is never flushed by a reconnect or a forgotten MAC", () => {
    const { rig, journal, device } = watched();
    expect(device()).toEqual({ ip: "127.0.0.1", mac: MAC_A, state: "new_device", confidence: 0.55 });
    rig.plc.hangUp();
    rig.plc.mac = undefined;
    rig.advance(30_000);
    expect([device().state, device().mac, rig.backend.cacheEntryCount, journal()]).toEqual(["stable", MAC_A, 1, []]);
  });

  test.each([
    ["mac_change", { mac: MAC_B }, (rig) => rig.plc.hangUp()],
    ["mac_change", { mac: MAC_B }, (rig) => rig.advance(10_000)],
    ["ip_change", { ip: "127.0.0.9" }, (rig) => rig.plc.hangUp()],
  ])("%s flushes the cache, and logs the old and the new", (state, change, notice) => {
    const { rig, journal, device } = watched();
    Object.assign(rig.plc, change);
    notice(rig);
    expect(device()).toMatchObject({ state, confidence: 0.4, ...change });
    expect([rig.backend.cacheEntryCount, journal()]).toEqual([0, ["changed 1"]]);
    expect(rig.events("device.changed")).toMatchObject([{ oldMac: MAC_A, oldIp: "127.0.0.1", newIp: rig.plc.ip }]);
  });

  test.each([
    [MAC_A, "new_device", 1],
    [MAC_B, "mac_change", 0],
  ])("three failed connects make it disappear with its cache kept; back as %s it is %s", (mac, state, entries) => {
    const { rig, journal, device } = watched();
    rig.plc.switchOff();
    rig.advance(299);
    expect(device().state).toBe("new_device");
    rig.advance(1);
    expect([device().state, rig.backend.cacheEntryCount, journal()]).toEqual(["disappeared", 1, ["disappeared 0"]]);
    Object.assign(rig.plc, { mode: "on", mac });
    rig.advance(400);
    expect([device().state, rig.backend.cacheEntryCount]).toEqual([state, entries]);
  });

  test("one that connects but never answers disappears once, and only a reply brings it back", () => {
    const { rig, poll, journal, device } = watched({
      connection: { lenientReplies: true, backendRequestTimeoutMs: 500 },
    });
    rig.plc.hold();
    poll(30);
    expect([device().state, journal()]).toEqual(["disappeared", ["disappeared 0"]]);
    rig.plc.release();
    expect(device()).toMatchObject({ state: "new_device", confidence: 0.55 });
  });

  test("a connection that is reset before its address can be read is no look at the device", () => {
    const { rig, journal, device } = watched();
    rig.plc.ip = undefined;
    rig.plc.hangUp();
    expect([device().ip, journal()]).toEqual(["127.0.0.1", []]);
  });

  test("the neighbour table gives resolved entries only", () => {
    const table = `IP address       HW type     Flags       HW address            Mask     Device
192.0.2.1        0x1         0x2         ${MAC_A}     *        eth0
192.0.2.2        0x1         0x0         ${MAC_B}     *        eth0
`;
    expect([...parseNeighbours(table)]).toEqual([["192.0.2.1", MAC_A]]);
  });
});

test("confidence weighs sightings (one a second at most), age, and changes among the last 20 snapshots", () => {
  const tracker = new DeviceTracker();
  for (const mac of [MAC_A, MAC_A, MAC_A, MAC_B]) tracker.observe({ ip: "192.0.2.1", mac });
  for (let now = 0; now <= 3000; now += 100) tracker.onReply(now);
  expect(tracker.confidence(3000)).toBeCloseTo(0.5 * 0.4 + 0.3 + 0.2 * 0.75, 3);
  expect(tracker.confidence(3000 + 86_400_000 / 4)).toBeCloseTo(0.2 + 0.3 * 0.75 + 0.15, 3);
  for (let i = 0; i < 20; i++) tracker.observe({ ip: "192.0.2.1", mac: MAC_B });
  expect(tracker.confidence(9 * 86_400_000)).toBeCloseTo(0.2 + 0.15 + 0.2, 3);
});

describe("adaptive TTL", () => {
  test("grants all, a half, a quarter or a 24th", () => {
    expect([1, 0.9, 0.899, 0.75, 0.749, 0.6, 0.599].map((c) => 1 / ttlShare(c))).toEqual([1, 1, 2, 2, 4, 4, 24]);
  });

  test("cuts a new device's entries short, and says so in one line", () => {
    const { rig, client, journal } = watched({ cache: { adaptiveTtl: true } });
    rig.advance(1999);
    client.send(read(0));
    rig.advance(1);
    client.send(read(0));
    rig.advance(12_000);
    client.send(read(0), writeRegister(0, 1));
    expect([rig.backend.cacheHitCount, journal()]).toEqual([1, ["ttl_expired 2"]]);
  });

  test("gives a trusted device its whole TTL and no more, and applies to stored entries when trust goes", () => {
    const { rig, client, poll } = watched({ cache: { adaptiveTtl: true } });
    poll(47);
    client.send(read(0));
    poll(1);
    client.send(read(0));
    expect(rig.backend).toMatchObject({ cacheHitCount: 1, cacheMissCount: 2 });
    rig.plc.switchOff();
    rig.advance(2000);
    expect(client.ask(read(0))).toEqual([0x83, 0x0b]);
  });
});

test("the journal keeps the newest 100, and cut-short entries never crowd out the rest", () => {
  const journal = new Journal();
  for (let i = 0; i < 130; i++) journal.add({ plc: `p${i}`, reason: "manual", entries: 0 });
  for (let i = 0; i < 500; i++) journal.add({ plc: `p${i}`, reason: "ttl_expired", entries: 1 });
  expect(journal.entries.map(({ plc }) => plc)).toEqual(Array.from({ length: 100 }, (_, i) => `p${129 - i}`));
});
