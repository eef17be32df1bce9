import { beforeAll, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { EVENTS } from "../../src/base/events.ts";
import { entryFor, ProxyProcess, ROOT } from "../support/process.ts";
import { freePort, LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { expectKept, releasedTraffic } from "./facts.ts";
import { GATEWAY, Plant } from "./plant.ts";
import { tour } from "./tour.ts";

let seen;
beforeAll(async () => {
  seen = await tour();
}, 20_000);

test("the config with every key does to requests what it did", () => {
  expect(seen.traffic).toEqual(releasedTraffic());
});

test.each(["status", "metrics", "routes", "log"])("nothing is gone from the %s, or has another type", (name) => {
  expectKept(`${name}.txt`, seen[name]);
});

test("status with a URL and --token exits 0, and so does run on SIGTERM", () => {
  expect(seen.exits).toEqual({ status: 0, run: 0 });
});

test("every log event keeps its level, and is still named by some code", () => {
  const files = [...new Bun.Glob("src/**/*.ts").scanSync(ROOT)].filter((file) => file !== "src/base/events.ts");
  const code = files.map((file) => readFileSync(join(ROOT, file), "utf8")).join();
  const used = Object.keys(EVENTS).filter((name) => code.includes(`"${name}"`));
  expectKept(
    "events.txt",
    used.map((name) => `mbproxy.${name} ${EVENTS[name].level}`),
  );
});

test.concurrent("with no token, a ready proxy says so to anyone, and refuses a flush", async () => {
  using plc = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { name: "a" })] });
  await until(async () => (await proxy.fetch("/readyz")).status === 200);
  expect(await (await proxy.fetch("/readyz")).json()).toMatchObject({ ready: true, problems: [] });
  expect((await proxy.fetch("/plcs/a/cache", { method: "DELETE" })).status).toBe(403);
}, 20_000);

test.concurrent("a gateway with no store in reach runs the config that the release saved", async () => {
  await using plant = await Plant.create();
  plant.copy("state", "state");
  await plant.runGateway(["--database", `postgres://${LOOPBACK}:${freePort()}/postgres`]);
  expect(await plant.traffic()).toEqual(releasedTraffic());
  expect((await plant.shows(Boolean)).fleet).toMatchObject({ gateway: GATEWAY, revision: 4, source: "saved" });
  expectKept("fleet/offline.txt", await plant.fleetFacts());
}, 20_000);
