import { expect, test } from "bun:test";
import { plcEntry } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { exception, read, writeRegister } from "../support/wire.ts";

const plcOf = (rig) => rig.status.plcs[0];

/** Each client asks for a block of its own every `periodMs`. */
function poll(rig, clients, periodMs, forMs) {
  for (let ms = 0; ms < forMs; ms += periodMs) {
    for (const [n, client] of clients.entries()) client.send(read(10 * n));
    rig.advance(periodMs);
  }
}

test("an overload names its client, the page and the metrics agree, and it ends with its cause", async () => {
  const rig = new WatchedRig();
  rig.answerAfter(50);
  const clients = Array.from({ length: 20 }, (_, n) => rig.client(5020, n < 15 ? "10.0.0.9" : "10.0.0.1"));
  poll(rig, clients, 1000, 8000);
  const reason = "Clients wait 525 ms, and the PLC takes 50 ms; 10.0.0.9 causes 74% of its work";
  expect(plcOf(rig).health).toEqual({ level: "warning", state: "Overloaded", reason });
  expect(plcOf(rig).load).toMatchObject({ busyShare: 1, meanRoundTripMs: 50, meanWaitMs: 525 });
  for (const path of ["/", "/plcs/p0"]) expect(await rig.text(path)).toContain(reason);
  expect((await rig.text("/metrics")).split("\n")).toEqual(
    expect.arrayContaining([
      'mbproxy_plc_health{plc="p0",level="warning",state="Overloaded"} 1',
      'mbproxy_backend_busy_ratio{plc="p0"} 1',
      'mbproxy_backend_busy_seconds_total{plc="p0"} 8',
      'mbproxy_clients_wait_seconds_bucket{plc="p0",le="0.25"} 40',
      'mbproxy_clients_wait_seconds_count{plc="p0"} 160',
    ]),
  );
  expect(plcOf(rig).clients.wait).toMatchObject({ count: 160, sumMs: 160 * 525 });
  poll(rig, clients.slice(0, 1), 1000, 13_000);
  expect(plcOf(rig).health.state).toBe("OK");
});

test("a short queue for a slow PLC is an overload, and clients with equal shares are not blamed", () => {
  const healthWith = (count, scanMs) => {
    const rig = new WatchedRig();
    rig.answerAfter(scanMs);
    const clients = Array.from({ length: count }, (_, n) => rig.client(5020, `10.0.0.${n + 1}`).send(read(10 * n)));
    for (let i = 0; i < 3 * count; i++) {
      rig.advance(scanMs);
      clients[i % count].send(read(10 * (i % count)));
    }
    return plcOf(rig).health;
  };
  expect(healthWith(3, 2800)).toMatchObject({
    state: "Overloaded",
    reason: expect.stringMatching(/^Clients wait 8.4 s/),
  });
  expect(healthWith(3, 900).state).toBe("OK");
  expect(healthWith(5, 1500).reason).toEndWith("; of 5 clients, the busiest is 10.0.0.1, with only 20% of its work");
});

test("a slow PLC, and a burst on a quiet line, are no overload", () => {
  for (const [scanMs, count, periodMs] of [
    [2000, 1, 2000],
    [20, 20, 3000],
  ]) {
    const rig = new WatchedRig();
    rig.answerAfter(scanMs);
    poll(rig, rig.clients(count), periodMs, 30_000);
    expect(plcOf(rig).health.state).toBe("OK");
  }
});

test.each([
  [{ pipelineDepth: 4 }, 0.1],
  [{}, 0.4],
  [{ requestGapMs: 100 }, 0.8],
])("with %p, four requests a second of 100 ms keep the line %p busy", (connection, share) => {
  const rig = new WatchedRig({ connection });
  rig.answerAfter(100);
  poll(rig, rig.clients(4), 1000, 30_000);
  expect(plcOf(rig).load.busyShare).toBeCloseTo(share, 2);
});

test("a gateway that answers only 0B is a fault, and a share of 02 a warning that names the request", () => {
  const gateway = new WatchedRig();
  gateway.answerAfter(1, () => exception(3, 11));
  poll(gateway, gateway.clients(1), 1000, 5000);
  expect(plcOf(gateway).health).toMatchObject({
    level: "fault",
    state: "Exceptions",
    reason: expect.stringContaining("0B"),
  });

  const rig = new WatchedRig();
  rig.answerAfter(1, ({ pdu }) => (pdu[2] === 30 ? exception(3, 2) : undefined));
  const clients = rig.clients(4);
  poll(rig, clients, 1000, 2000);
  expect(plcOf(rig).health.state).toBe("OK");
  poll(rig, clients, 1000, 2000);
  expect(plcOf(rig).health).toEqual({
    level: "warning",
    state: "Exceptions",
    reason:
      "25% of requests get an exception from the PLC; most often unit 1, read holding 30: exception 02 (illegal data address), asked by 127.0.0.1",
  });
  rig.advance(64_000);
  expect(plcOf(rig).health.state).toBe("OK");
});

test("broadcasts and refused writes say nothing against the PLC", () => {
  const rig = new WatchedRig({ plc: { broadcast: "exception", allowWriters: ["10.0.0.1"] } });
  rig.plc.hold();
  const [writer, reader] = [rig.client(5020, "10.0.0.1"), rig.client()];
  for (let i = 0; i < 5; i++, rig.advance(1000))
    for (const each of [writer, reader]) each.sendTo(0, writeRegister(0, i));
  expect([writer.pdus[4], reader.pdus[4], plcOf(rig).health.state]).toEqual([
    exception(6, 11),
    exception(6, 1),
    "Refusing",
  ]);
  expect(plcOf(rig).lastMinute).toMatchObject({ exceptions: 0, failed: 0 });
});

test("a PLC that was never reached is down, and has not disappeared", () => {
  const rig = new WatchedRig({}, ({ plc }) => Object.assign(plc, { mode: "off" }));
  rig.advance(60_000);
  expect([plcOf(rig).health.state, plcOf(rig).device.state, rig.events("device.disappeared")]).toEqual([
    "Down",
    "unknown",
    [],
  ]);
});

test.each([
  [{ units: [2] }, read(0), "fault", "unit 1 is not in units"],
  [{ bcdTags: { add: [{ address: 0, width: 32, format: "uint32" }] } }, read(1), "fault", "cuts a uint32"],
  [{ bcdTags: { add: [{ address: 0 }] } }, writeRegister(0, 10_000), "fault", "does not fit a BCD tag"],
  [{ readOnly: true }, writeRegister(0, 1), "fault", "readOnly"],
  [{ allowWriters: ["10.0.0.1"] }, writeRegister(0, 1), "fault", "not in allowWriters"],
  [{ writeRules: [] }, writeRegister(0, 1), "fault", "writeRules"],
  [{ writeLimits: [{ address: 0, perHour: 1 }] }, writeRegister(0, 1), "warning", "writeLimits"],
])(
  "under %j the verdict is Refusing, with the cause and the client, until that is mended",
  (plc, pdu, level, cause) => {
    const rig = new WatchedRig({ plc });
    const client = rig.client(5020, "10.0.0.7");
    for (let i = 0; i < 5; i++, rig.advance(1000)) client.send(pdu);
    expect(plcOf(rig).health).toEqual({
      level,
      state: "Refusing",
      reason: expect.stringMatching(`10.0.0.7 is refused .*${cause}`),
    });
    rig.reload({});
    expect(plcOf(rig).health.state).toBe("OK");
  },
);

test("a client whose every write is refused is named among any number of reads, until a minute after its last", () => {
  const rig = new WatchedRig({ plc: { readOnly: true } });
  const client = rig.client();
  client.send(...Array(60).fill(read(0)), writeRegister(0, 1), writeRegister(0, 1));
  expect(plcOf(rig).health.state).toBe("OK");
  client.send(writeRegister(0, 1));
  expect(plcOf(rig).health).toMatchObject({ level: "warning", state: "Refusing" });
  rig.advance(61_000);
  expect(plcOf(rig).health.state).toBe("OK");
});

test("a port that turns its only client away is not OK", () => {
  const rig = new WatchedRig({ plc: { allowClients: ["10.0.0.1"] } });
  rig.client(5020, "10.0.0.7");
  expect(plcOf(rig).health).toMatchObject({
    state: "Refusing",
    reason: expect.stringContaining("10.0.0.7: it is not in allowClients"),
  });
});

test("a device that drops the connection at every fourth request is Unstable", () => {
  const rig = new WatchedRig();
  rig.plc.onRequest = (request) =>
    rig.plc.requests.length % 4 === 0 ? request.socket.deliver(null) : rig.plc.reply(request);
  poll(rig, [rig.client()], 1000, 15_000);
  expect(plcOf(rig).health).toMatchObject({ level: "warning", state: "Unstable" });
});

test.each([
  [{}, read(7)],
  [{ connection: { idleCloseMs: 5000 } }, read(7)],
  [{ shareReads: false }, read(0)],
])("under %j a hung PLC that nobody asks stays Silent, and not for long once it is mended", (plc, recheck) => {
  const rig = new WatchedRig({ plc });
  const client = rig.client().send(read(7));
  rig.plc.hold();
  for (let i = 0; i < 4; i++, rig.advance(4000)) client.send(read(7));
  client.reset();
  rig.advance(300_000);
  expect(plcOf(rig).health.state).toBe("Silent");
  rig.plc.pending = [];
  rig.plc.release();
  rig.advance(25_000);
  expect([
    plcOf(rig).health.level === "fault",
    rig.plc.pdus.at(-1),
    rig.logs.findLast(({ event }) => !/idle/.test(event)).event,
  ]).toEqual([false, recheck, "backend.recovered"]);
  const { length } = rig.plc.requests;
  rig.advance(35_000);
  expect([plcOf(rig).health.state, rig.plc.requests.length]).toEqual(["OK", length]);
});

test("a PLC that has never answered is not shown as proved well", async () => {
  const rig = new WatchedRig();
  expect([plcOf(rig).health.reason, await rig.text("/")]).toEqual([
    expect.stringContaining("never answered"),
    expect.not.stringContaining("healthy"),
  ]);
  rig.client().send(read(0));
  expect([plcOf(rig).health.reason, await rig.text("/")]).toEqual(["", expect.stringContaining("is healthy")]);
});

test("an overload is blamed on who causes it now, and a newcomer's rate is its own", async () => {
  const rig = new WatchedRig();
  rig.answerAfter(50);
  const crowd = (address) => Array.from({ length: 20 }, () => rig.client(5020, address));
  poll(rig, crowd("10.0.0.1"), 1000, 45_000);
  poll(rig, crowd("10.0.0.2"), 1000, 9000);
  expect(plcOf(rig).health.reason).toContain("10.0.0.2 causes 100%");
  poll(rig, [rig.client(5020, "10.0.0.3")], 500, 6000);
  const newcomer = (await rig.json("/plcs/p0/traffic.json")).clients.find(({ address }) => address === "10.0.0.3");
  for (const rate of [newcomer.requestsPerSecond, newcomer.requestsPerSecondNow]) expect(rate).toBeWithin(1.8, 2.2);
});

test("what reaches the PLC stands beside what clients ask, and a client of a shared port counts once", () => {
  const keys = (n) => ({ listenPort: 5020, units: [n + 1], cacheRanges: "all", defaultCacheTtlMs: 1000 });
  const rig = new WatchedRig({ plcs: [0, 1, 2].map((n) => plcEntry(n, keys(n))) });
  poll(rig, rig.clients(4), 100, 30_000);
  expect([plcOf(rig).load, rig.status.totals.clientsConnected]).toMatchObject([
    { requestsPerSecond: expect.closeTo(40, 0), sentPerSecond: expect.closeTo(4, 0) },
    4,
  ]);
});

test("a connection that is made anew after an old outage is no outage", () => {
  const rig = new WatchedRig({ connection: { idleCloseMs: 1000 } }, ({ plc }) => Object.assign(plc, { mode: "off" }));
  const client = rig.client().send(read(0));
  rig.plc.mode = "on";
  rig.advance(70_000);
  client.send(read(0));
  rig.advance(5000);
  rig.plc.mode = "black hole";
  client.send(read(0));
  expect([plcOf(rig).backend.state, plcOf(rig).health.state]).toEqual(["connecting", "OK"]);
  rig.advance(5000);
  expect(plcOf(rig).health.state).toBe("Down");
});

test("a slow poller that is refused stays named between its polls, and not long after its last", () => {
  const rig = new WatchedRig({ plc: { units: [2] } });
  const client = rig.client();
  poll(rig, [client], 120_000, 360_000);
  const seen = new Set();
  for (let s = 0; s < 600; s += 10, rig.advance(10_000)) {
    if (s % 120 === 0) client.send(read(0));
    const { level, state, reason } = plcOf(rig).health;
    seen.add([level, state, reason.includes("NaN")].join());
  }
  rig.advance(200_000);
  expect([...seen, plcOf(rig).health.state]).toEqual(["fault,Refusing,false", "OK"]);
});

test.each([
  [5000, 65_000],
  [100_000, 255_000],
])(
  "a dead unit that is polled every %d ms is named between polls, and not %d ms after the last",
  (periodMs, afterMs) => {
    const rig = new WatchedRig();
    rig.plc.onRequest = (request) => request.unit === 1 && rig.plc.reply(request);
    const [live, dead] = rig.clients(2);
    const pass = (ms) => poll(rig, [live], 1000, ms);
    const states = Array.from({ length: 10 }, () => {
      dead.sendTo(2, read(0));
      pass(periodMs);
      return plcOf(rig).health.state;
    });
    pass(afterMs - periodMs);
    expect([states.slice(-4), plcOf(rig).backend.suspendedUnits]).toEqual([Array(4).fill("Unit silent"), []]);
  },
);
