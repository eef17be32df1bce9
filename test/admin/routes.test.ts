import { describe, expect, test } from "bun:test";
import { plcEntry } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { read, writeRegister } from "../support/wire.ts";

const NAME = `<b>Öfen/2 "100%25" \\ ?#`;
const CACHE = `/plcs/${encodeURIComponent(NAME)}/cache`;
const OF_PLC = ["", "/cache.json", "/traffic.json", "/advice.json"].map(
  (leaf) => `/plcs/${encodeURIComponent(NAME)}${leaf}`,
);
const ROUTES = ["/", "/status.json", "/metrics", "/readyz", "/invalidations.json", ...OF_PLC];
const PLC = { name: NAME, cacheRanges: [{ address: 0, count: 10, cacheTtlMs: 1000 }] };
const bearer = { Authorization: "Bearer s3cret:x" };

function serve(token, config = { plc: PLC }, prepare = undefined) {
  const rig = new WatchedRig({ ...(token && { adminToken: token }), ...config }, prepare);
  const request = (path, headers = bearer, method = "GET") => rig.app.request(path, { headers, method });
  const text = async (path) => (await request(path)).text();
  return { rig, request, text, json: async (path) => JSON.parse(await text(path)) };
}

describe("adminToken", () => {
  test.each([
    [undefined, 401],
    ["Bearer s3cret", 401],
    ["Bearer s3cret:xx", 401],
    [`Basic ${btoa("s3cret:x")}`, 401],
    ["bearer s3cret:x", 200],
    [`Basic ${btoa("anyone:s3cret:x")}`, 200],
  ])("%p gets %d on every route but /healthz", async (Authorization, status) => {
    const { request } = serve("s3cret:x");
    const headers = Authorization ? { Authorization } : {};
    for (const path of ROUTES) expect((await request(path, headers)).status).toBe(status);
    expect((await request(CACHE, headers, "DELETE")).status).toBe(status);
    expect((await request("/healthz", headers)).status).toBe(200);
  });

  test("when unset leaves reading open and flushing off", async () => {
    const { rig, request } = serve(undefined);
    rig.client().send(read(0));
    for (const path of ROUTES) expect((await request(path, {})).status).toBe(200);
    expect([(await request(CACHE, bearer, "DELETE")).status, rig.backend.cacheEntryCount]).toEqual([403, 1]);
  });
});

test.each([undefined, "s3cret:x"])(
  "with the token %p, monitoring shows no register's value and no secret",
  async (token) => {
    const { rig, text } = serve(token);
    rig.client().send(writeRegister(0, 0xcafe), read(0));
    // With a token, a PLC's page has its recent writes.
    for (const path of ROUTES.filter((route) => !token || route !== OF_PLC[0])) {
      expect((await text(path)).replace(/"rssBytes":\d+|memory_bytes \d+/, "")).not.toMatch(
        /51966|cafe|202,254|s3cret/i,
      );
    }
  },
);

test("/readyz names each port that is not bound and each PLC that is not connected", async () => {
  const { request } = serve(undefined, { plcs: [0, 1, 2].map((n) => plcEntry(n)) }, ({ network, devices }) => {
    network.taken.add(5020);
    devices[2].mode = "off";
  });
  const response = await request("/readyz");
  expect([response.status, (await response.json()).problems]).toEqual([
    503,
    [
      "p0: Port 5020 is not open to clients: the port is in use (EADDRINUSE)",
      "p2: Not connected to plc:504: connection refused",
    ],
  ]);
});

test("a PLC's cache is listed by key and age, and a flush also keeps out the read under way", async () => {
  const { rig, request, json } = serve("s3cret:x");
  const client = rig.client().send(read(2, 3));
  rig.advance(250);
  expect(await json(`${CACHE}.json`)).toEqual([
    { key: { unit: 1, fc: 3, address: 2, quantity: 3 }, ageMs: 250, timeToExpiryMs: 750, expiryProgress: 0.25 },
  ]);
  rig.plc.hold();
  client.send(read(0));
  expect(await (await request(CACHE, bearer, "DELETE")).json()).toEqual({ flushed: 1 });
  rig.plc.release();
  expect(await json(`${CACHE}.json`)).toEqual([]);
  expect((await request("/plcs/nobody/cache.json")).status).toBe(404);
});

test("/invalidations.json is newest first, 50 long unless told, and free of writes and expiries", async () => {
  const { rig, request, json } = serve("s3cret:x");
  for (let i = 0; i < 120; i++) await request(CACHE, bearer, "DELETE");
  rig.reload({ adminToken: "s3cret:x", plc: { ...PLC, bcdTags: { add: [{ address: 99 }] } } });
  rig.client().send(read(0), read(1)).send(writeRegister(0, 1));
  rig.advance(10_000);
  expect(await json("/invalidations.json?limit=2")).toMatchObject([
    { plc: NAME, reason: "reload", timeUtc: "2026-01-01T00:00:00.000Z", confidence: 0.35 },
    { reason: "manual" },
  ]);
  expect([(await json("/invalidations.json")).length, (await json("/invalidations.json?limit=999")).length]).toEqual([
    50, 100,
  ]);
  expect((await request("/invalidations.json?limit=-1")).status).toBe(400);
});

test("/metrics escapes names, and its histogram is cumulative and in seconds", async () => {
  const { rig, text } = serve();
  rig.plc.hold();
  for (const ms of [5, 30]) {
    rig.client().send(read(100));
    rig.advance(ms);
    rig.plc.step();
  }
  const metrics = (await text("/metrics")).replaceAll(String.raw`plc="<b>Öfen/2 \"100%25\" \\ ?#"`, "P").split("\n");
  expect(metrics).toEqual(
    expect.arrayContaining([
      "mbproxy_pdus_forwarded_total{P} 2",
      "mbproxy_backend_connected{P} 1",
      'mbproxy_backend_round_trip_seconds_bucket{P,le="0.0025"} 0',
      'mbproxy_backend_round_trip_seconds_bucket{P,le="0.005"} 1',
      'mbproxy_backend_round_trip_seconds_bucket{P,le="+Inf"} 2',
      "mbproxy_backend_round_trip_seconds_sum{P} 0.035",
    ]),
  );
});

describe("the page", () => {
  test("shows the rate, the hit ratio and the reads spared, with the name as text", async () => {
    const { rig, text } = serve();
    const client = rig.client();
    for (let i = 0; i < 60; i++, rig.advance(100)) client.send(read(0), read(500));
    const page = await text("/");
    expect(page).toContain("<td>1<td>20<td>11<td>0%<td>–<td>–<td>0<td>0<td>0<td>45%");
    expect(page).toContain("Cache hits<dd>90%");
    expect(page).toContain("&lt;b&gt;Öfen/2 &quot;");
    expect(page).not.toContain("<b>Öfen");
  });

  test("is under 50 KB with 54 PLCs that are all in trouble and have a full trend", async () => {
    const plcs = Array.from({ length: 54 }, (_, n) => plcEntry(n + 3, { name: `Packaging hall, line ${n}` }));
    const { rig, text } = serve(undefined, { plcs });
    rig.advance(70_000);
    const page = await text("/");
    expect(page).toContain("54 of 54 PLCs need attention");
    expect(Buffer.byteLength(page)).toBeLessThan(50_000);
  });
});

test("scrapes that come together cost one render, and a later one is fresh", async () => {
  const { rig, text } = serve();
  const { service } = rig.gateway;
  const { running } = service;
  let looks = 0;
  Object.defineProperty(service, "running", { get: () => ++looks && running });
  await text("/metrics");
  const forOne = looks;
  await Promise.all(Array.from({ length: 120 }, () => text("/metrics")));
  expect(looks).toBe(2 * forOne);
});

test.each([
  ["every port is taken", [5020, 5021], {}, 503],
  ["one port is taken", [5020], {}, 200],
  ["it stands by", [5020, 5021], { standby: true, listenHost: "192.0.2.5" }, 200],
])("/healthz?ports needs no token, and answers for the case that %s", async (_, taken, keys, status) => {
  const { request } = serve("s3cret:x", { ...keys, plcs: [plcEntry(0), plcEntry(1)] }, ({ network }) => {
    for (const port of taken) network.taken.add(port);
  });
  expect([(await request("/healthz?ports", {})).status, (await request("/healthz", {})).status]).toEqual([status, 200]);
});
