// The ways that a site reaches its database.
import { expect, test } from "bun:test";
import { chownSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cli, execute } from "../support/process.ts";
import { PASSWORD, PgBouncer, Postgres, Redis } from "../support/stores.ts";
import { freePort, LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { useDataCentre } from "./harness.ts";

const centre = useDataCentre();
const LOGIN = `operator:${encodeURIComponent(PASSWORD)}`;
const at = (url, more) => ({ MBPROXY_DATABASE_URL: url, ...more });
const withRedis = (url) => ({ ...centre.env, ...at(url) });
const list = async (env) => (await cli(["fleet", "list"], { env })).stdout;
const failure = (text) => ({ code: 1, stderr: expect.stringMatching(text) });

/** A push, a start and a second push, all with the same URL. */
async function expectToWork(env, options) {
  await using site = centre.site();
  expect(await site.push("v1", { env })).toMatchObject({ code: 0, stderr: "" });
  await site.start({ env, ...options });
  await site.shows(({ fleet }) => fleet.lastSyncUtc);
  await site.push("v2", { env });
  expect((await site.runs("v2")).fleet.lastError).toBeNull();
  await until(async () => new RegExp(`${site.name} +2 +2 `).test(await list(env)));
  return site.name;
}

test("PGDATABASE names the database only if the URL does not", async () => {
  await centre.postgres.query("CREATE DATABASE elsewhere");
  const variables = { PGDATABASE: "elsewhere" };
  const named = await expectToWork(at(centre.postgres.url, variables));
  const unnamed = await expectToWork(at(centre.postgres.urlFor("operator", ""), variables));
  const [here, there] = [await list(centre.env), await list(at(centre.postgres.urlFor("operator", "elsewhere")))];
  expect([here, there].map((text) => [text.includes(named), text.includes(unnamed)])).toEqual([
    [true, false],
    [false, true],
  ]);
});

test("two fleets named by ?dbname= share a Redis, and neither gateway gets the other's config", async () => {
  await using site = centre.site();
  const url = (port, name) => `postgres://${LOGIN}@${LOOPBACK}:${port}/?dbname=${name}`;
  for (const name of ["north", "south"]) {
    await centre.postgres.query(`CREATE DATABASE ${name}`);
    await site.push(name, { env: withRedis(url(centre.postgres.port, name)) });
  }
  for (const [port, source] of [
    [centre.postgres.port, "postgres"],
    [freePort(), "redis"],
  ]) {
    for (const name of ["north", "south"]) {
      site.stateDir += "-new";
      await site.start({ env: withRedis(url(port, name)) });
      const { fleet, plcs } = await site.status();
      expect([plcs[1].name, fleet.source]).toEqual([name, source]);
      await site.child.stop();
    }
  }
});

test("a socket's folder is a host, in the URL's authority or as a parameter", async () => {
  const { folder, port } = centre.postgres;
  await expectToWork(at(`postgres://${LOGIN}@${encodeURIComponent(folder.path)}:${port}/postgres`));
  await expectToWork(at(`postgres://${LOGIN}@/postgres?host=${folder.path}&port=${port}`));
});

test("Redis serves through a socket", async () => {
  await using redis = new Redis();
  const socket = join(redis.folder.path, "redis.sock");
  await redis.start(["--unixsocket", socket, "--requirepass", ""]);
  await expectToWork({ ...centre.env, MBPROXY_REDIS_URL: `redis+unix://${socket}` });
});

test("TLS is used if the server offers it, plain text if it must be, and sslmode is obeyed", async () => {
  await using postgres = await Postgres.create();
  await using site = centre.site();
  const push = (query, more) => site.push("v1", { env: at(postgres.url + query, more) });
  expect(await push("?sslmode=require")).toMatchObject(failure(/TLS|SSL/));

  const [key, cert] = ["server.key", "server.crt"].map((name) => join(postgres.data, name));
  const subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"];
  await execute(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", ...subject, "-keyout", key, "-out", cert]);
  chownSync(key, statSync(postgres.data).uid, statSync(postgres.data).gid);
  await postgres.query("ALTER SYSTEM SET ssl = on");
  const admit = async (kind) => {
    const lines = ["local all all trust", `${kind} all all ${LOOPBACK}/32 scram-sha-256`];
    writeFileSync(join(postgres.data, "pg_hba.conf"), lines.join("\n"));
    const reloads = postgres.child.stderr.split("received SIGHUP").length;
    postgres.child.process.kill("SIGHUP");
    await until(() => postgres.child.stderr.split("received SIGHUP").length > reloads);
  };

  await admit("hostssl");
  await expectToWork(at(postgres.url));
  expect(await push("?sslmode=disable")).toMatchObject(failure(/no encryption/));
  expect(await push("", { PGSSLMODE: "disable" })).toMatchObject(failure(/no encryption/));
  expect(await push("?sslmode=verify-full")).toMatchObject(failure(/self.signed/));
  expect(await push(`?sslmode=verify-full&sslrootcert=${cert}`)).toMatchObject(failure(/match/i));
  expect(await push(`?sslmode=verify-full&sslrootcert=${cert}&host=localhost`)).toMatchObject({ code: 0 });
  expect(await push("?sslmode=verify-full", { NODE_TLS_REJECT_UNAUTHORIZED: "0" })).toMatchObject(
    failure(/self.signed/),
  );
  expect(await push("?sslmode=verify-full&host=localhost", { PGSSLROOTCERT: cert })).toMatchObject({ code: 0 });
  expect(await push("", { PGSSLROOTCERT: cert })).toMatchObject({ code: 0 });

  await admit("hostnossl");
  await expectToWork(at(postgres.url));
  expect(await push("?sslmode=require")).toMatchObject(failure(/SSL encryption/));
  expect(await push("", { PGSSLMODE: "require" })).toMatchObject(failure(/SSL encryption/));
});

test.each(["session", "transaction"])("PgBouncer in %s mode serves more gateways than its pool holds", async (mode) => {
  await using pooler = await PgBouncer.create(centre.postgres, mode);
  await using stack = new AsyncDisposableStack();
  const env = withRedis(pooler.url);
  const sites = [];
  for (let i = 0; i < 3; i++) sites.push(stack.use(await centre.running({ env })));
  const pushes = await Promise.all(sites.map((site) => site.push("v2", { env })));
  expect(pushes.map(({ code, stderr }) => [code, stderr])).toEqual(sites.map(() => [0, ""]));
  for (const site of sites) {
    await site.runs("v2");
    expect(await site.fleet(["rollback"], env)).toMatchObject({ code: 0 });
    await site.runs("v1");
    expect(site.child.stdout + site.child.stderr).not.toMatch(/unreachable|unsupported/);
  }
  await expectToWork(at(pooler.url), { syncSeconds: 1 });
});

test.each([
  ["may only read", "reader", "GRANT SELECT ON mbproxy.revisions TO reader"],
  [
    "has read-only transactions",
    "careful",
    "GRANT ALL ON ALL TABLES IN SCHEMA mbproxy TO careful; ALTER ROLE careful SET default_transaction_read_only = on",
  ],
])("a role that %s gets every push, and says once that it does not report", async (_, role, grants) => {
  await using site = centre.site();
  await site.push("v1");
  await centre.postgres.query(
    `CREATE ROLE ${role} LOGIN PASSWORD '${PASSWORD}'; GRANT USAGE ON SCHEMA mbproxy TO ${role}; ${grants}`,
  );
  await site.start({ env: at(centre.postgres.urlFor(role)) });
  await site.shows(({ fleet }) => fleet.lastSyncUtc);
  await site.push("v2");
  expect((await site.runs("v2")).fleet.lastError).toBeNull();
  expect(site.child.stdout.match(/fleet.report.skipped/g)).toHaveLength(1);
});

test("a gateway on a replica gets every push, and fills Redis with none", async () => {
  await using site = centre.site();
  await site.push("v1");
  await using replica = await centre.postgres.replica();
  await site.start({ env: withRedis(replica.url), syncSeconds: 1 });
  await site.push("v2");
  await site.runs("v2");
  expect(site.child.stdout).not.toContain("unreachable");
  expect(await centre.redis.send("GET", `mbproxy:config:postgres:${site.name}`)).toBeNull();
  expect(await site.push("v3", { env: at(replica.url) })).toMatchObject(failure(/not read-write/));
});

test("of several hosts, one that takes writes is used, a replica while there is none, and then the promoted one", async () => {
  await using primary = await Postgres.create();
  await using replica = await primary.replica();
  const hosts = [freePort(), replica.port, primary.port].map((port) => `${LOOPBACK}:${port}`);
  const env = at(`postgres://${LOGIN}@${hosts}/postgres`);
  await expectToWork(env);

  await using site = centre.site();
  await site.push("v1", { env });
  await until(async () => (await list(at(replica.url))).includes(site.name));
  await primary.kill();
  await site.start({ env, syncSeconds: 1 });
  expect(await site.push("v2", { env })).toMatchObject(failure(/not read-write/));
  const strict = at(`${env.MBPROXY_DATABASE_URL}?target_session_attrs=primary`);
  expect(await site.fleet(["history"], strict)).toMatchObject(failure(/not primary/));

  await replica.query("SELECT pg_promote()");
  await site.push("v2", { env });
  await until(async () => new RegExp(`${site.name} +2 +2 `).test(await list(strict)));
});

test("a host that hangs is waited for once", async () => {
  using mute = await TcpPlc.start();
  mute.onRequest = () => {};
  const env = at(`postgres://${LOGIN}@${LOOPBACK}:${mute.port},${LOOPBACK}:${centre.postgres.port}/postgres`);
  await using site = await centre.running({ env });
  mute[Symbol.dispose]();
  let tries = 0;
  using _ = Bun.listen({ hostname: LOOPBACK, port: mute.port, socket: { open: () => void tries++, data() {} } });
  await site.push("v2");
  expect([(await site.runs("v2")).fleet.lastError, tries]).toEqual([null, 0]);
});
