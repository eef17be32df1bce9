// What release 0.1.0 left in PostgreSQL and Redis.
import { beforeAll, beforeEach, expect, test } from "bun:test";
import { join, parse } from "node:path";
import { loadValue } from "../../src/config/load.ts";
import { expectKept, expectResolvedAs, RELEASE, released, releasedTraffic } from "../release/facts.ts";
import { GATEWAY, Plant } from "../release/plant.ts";
import { cli, execute } from "../support/process.ts";
import { buildRelease } from "../support/released.ts";
import { PASSWORD, postgresProgram } from "../support/stores.ts";
import { freePort, LOOPBACK, until } from "../support/tcp.ts";
import { useDataCentre } from "./harness.ts";

const centre = useDataCentre();
const old = {};
beforeAll(async () => {
  old.command = [join(await buildRelease(), "dist/mbproxy")];
}, 120_000);
const EVERY_KEY = join(RELEASE, "configs/every-key.jsonc");

async function fleet(...args) {
  const { code, stdout, stderr } = await cli(["fleet", ...args], { env: centre.env });
  expect(code, stderr).toBe(0);
  return stdout;
}

/** A table's rows, with only the columns that the release had. */
function expectTable(name, printed) {
  const rowsOf = (text) => {
    const [headings, ...rows] = text.match(/.+/g).map((line) => line.split(/ {2,}/));
    return rows.map((cells) => Object.fromEntries(cells.map((cell, i) => [headings[i], cell])));
  };
  expect(rowsOf(printed)).toMatchObject(rowsOf(released(name)));
}

beforeEach(async () => {
  await centre.redis.send("FLUSHALL");
  await centre.postgres.query("DROP SCHEMA IF EXISTS mbproxy CASCADE; DROP ROLE IF EXISTS mbproxy_gateway");
  const options = ["-X", "-v", "ON_ERROR_STOP=1", "-f", join(RELEASE, "fleet/dump.sql"), centre.postgres.url];
  expect(await execute([postgresProgram("psql"), ...options])).toMatchObject({ code: 0 });
});

test("list and history show all that the dump holds, before and after a push has migrated it", async () => {
  expectTable("fleet/list.txt", await fleet("list"));
  expectTable("fleet/history.txt", await fleet("history", "--gateway", GATEWAY));
  await fleet("push", EVERY_KEY, "--gateway", "newcomer");
  expectTable("fleet/list.txt", (await fleet("list")).replace(/^newcomer .*\n/m, ""));
  expectTable("fleet/history.txt", await fleet("history", "--gateway", GATEWAY));
});

test("a rollback to a stored revision gives what its file meant", async () => {
  const rows = (where) =>
    centre.postgres.query(`SELECT * FROM mbproxy.revisions WHERE gateway = 'never-run' AND ${where} ORDER BY revision`);
  const stored = await rows("true");
  expect(stored).toHaveLength(5);
  for (const { revision, note } of stored) {
    await fleet("rollback", String(revision), "--gateway", "never-run");
    const [{ config }] = await rows(`revision = ${stored.length + revision}`);
    expectResolvedAs(parse(note).name, loadValue(config));
  }
});

test("a gateway in the released role runs its stored revision, and takes the next push", async () => {
  await centre.postgres.query(released("fleet/role.sql").replace("CHANGE-ME", PASSWORD));
  await using plant = await Plant.create();
  await plant.runGateway([], { ...centre.env, MBPROXY_DATABASE_URL: centre.postgres.urlFor("mbproxy_gateway") });
  expect(await plant.traffic()).toEqual(releasedTraffic());
  expectKept("fleet/synced.txt", await plant.fleetFacts());
  expect((await plant.shows(Boolean)).fleet).toMatchObject({ revision: 4, source: "postgres" });
  await fleet("push", EVERY_KEY, "--gateway", GATEWAY);
  await plant.shows(({ fleet }) => fleet.revision === 5 && fleet.lastError === null);
});

test("the copy that the release put in Redis starts a gateway while PostgreSQL is out of reach", async () => {
  for (const entry of Object.entries(JSON.parse(released("fleet/redis.json"))))
    await centre.redis.send("SET", ...entry);
  await using plant = await Plant.create();
  await plant.runGateway(["--database", `postgres://${LOOPBACK}:${freePort()}/postgres`, "--redis", centre.redis.url]);
  expect(await plant.traffic()).toEqual(releasedTraffic());
  expect((await plant.shows(Boolean)).fleet).toMatchObject({ revision: 4, source: "redis" });
});

test.each([
  ["in its path", (url) => url],
  ["as a parameter", (url) => url.replace(/postgres$/, "?dbname=postgres")],
])("gateways of both releases hear of pushes by both, with the database named %s", async (_, spell) => {
  const env = { ...centre.env, MBPROXY_DATABASE_URL: spell(centre.postgres.url) };
  for (const [gateway, operator] of [
    [old, {}],
    [{}, old],
  ]) {
    await using site = centre.site();
    await site.push("v1", { env, ...operator });
    await site.start({ env, ...gateway });
    const listeners = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    await until(async () => (await centre.postgres.query(`SELECT 1 ${listeners}`)).length === 1);
    await site.push("through PostgreSQL", { env: { ...env, MBPROXY_REDIS_URL: "" }, ...operator });
    await site.runs("through PostgreSQL");

    // Once the last sync is over, the gateway listens to PostgreSQL no more until something else wakes it.
    await until(async () => new RegExp(`${site.name} +2 +2 `).test(await fleet("list")));
    await centre.postgres.query(`SELECT pg_terminate_backend(pid, 5000) ${listeners}`);
    await site.push("through Redis", { env, ...operator });
    expect((await site.runs("through Redis")).fleet).toMatchObject({ revision: 3, lastError: null });
  }
});

test("each release starts from what the other saved, and from what it put in Redis", async () => {
  const offline = { MBPROXY_DATABASE_URL: `postgres://${LOOPBACK}:${freePort()}/postgres` };
  for (const [writer, reader] of [
    [old, {}],
    [{}, old],
  ]) {
    await using site = await centre.running(writer);
    await site.child.stop();
    await site.start({ env: offline, ...reader });
    expect((await site.runs("v1")).fleet.source).toBe("saved");
    await site.child.stop();
    site.stateDir += "-new";
    await site.start({ env: { ...centre.env, ...offline }, ...reader });
    expect((await site.runs("v1")).fleet.source).toBe("redis");
  }
});

test("a rollback goes on from the one that the release made", async () => {
  expect(await fleet("rollback", "--gateway", "never-run")).toContain("Stored revision 4 as revision 6");
  await using site = centre.site();
  for (const label of ["v1", "v2", "bad"]) await site.push(label, old);
  await site.fleet(["rollback"], centre.env, old.command);
  expect((await site.fleet(["rollback"])).stdout).toContain("Stored revision 1 as revision 5");
});
