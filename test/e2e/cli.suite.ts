import { expect, test } from "bun:test";
import { join } from "node:path";
import manifest from "../../package.json";
import { Child, cli, MBPROXY, ProxyProcess, ROOT, scratch } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";

test.concurrent("--version and --help succeed", async () => {
  const { stdout } = await cli(["--version"]);
  const [, version, commit] = /^mbproxy (\S+) \(([\da-f]{7,}(?:-dirty)?)\)\n$/.exec(stdout);
  await using proxy = await ProxyProcess.start({ plcs: [] });
  expect([version, (await proxy.status()).service]).toMatchObject([manifest.version, { version, commit }]);
  expect(await cli(["--help"])).toMatchObject({ code: 0, stdout: expect.stringContaining("simulate") });
  expect(await cli(["check", "--help"])).toMatchObject({ code: 0, stdout: expect.stringContaining("-c FILE") });
});

test.concurrent.each([
  ["", "no command given"],
  ["chek", "did you mean check?"],
  ["run", "run needs -c FILE"],
  ["run -c a --cache-ttl 5", "--cache-ttl does not go with --config"],
  ["run --plc 127.0.0.1", "--plc needs --listen"],
  ["run --plc 127.0.0.1:5020 --listen 5020", "this proxy's own port"],
  ["check my.json", "a config file goes after -c"],
  ["run --plc 127.0.0.1 --listen 127.0.0.1:5020 --cache-ttl 60001", "--cache-ttl above 60000"],
  ["run --plc 127.0.0.1 --listen 127.0.0.1:5020 --block-reads", "--block-reads needs --cache-ttl"],
  ["fleet list postgres://127.0.0.1/x?password=secret", '"postgres://…"'],
  ["fleet list --database postgres://me:50%off@127.0.0.1/x", "percent-encoded"],
  ["run --bogus", "--bogus"],
  ["check -c a -c b", "--config is given twice"],
  ["run -c /no/such/file", "no such file"],
  ["check -c /dev/zero", "too large"],
  ["demo --seconds soon", "must be a whole number"],
])("`mbproxy %s` exits 2, saying why and with no stack trace", async (line, message) => {
  const { code, stdout, stderr } = await cli(line.split(" ").filter(Boolean));
  expect({ code, stdout, stderr }).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
  expect(stderr).not.toMatch(/^\s+at /m);
});

test.concurrent("check prints each PLC's resolved tags and TTLs, or every error", async () => {
  const good = await cli(["check", "-c", join(ROOT, "test/fixtures/appsettings.json")]);
  expect(good).toMatchObject({ code: 0, stderr: expect.stringContaining("warning: AdminPushIntervalMs") });
  expect(good.stdout).toMatch(/Kühler\/1: \*:6001 -> plc-1.example:502\n.*TTL 750 ms.*\n.*1040 \(V2020\).*TTL 200 ms/);
  using folder = scratch();
  const bad = await cli(["check", "-c", folder.write("c.json", '{"plcs": [{"name": "a"}]}')]);
  expect(bad).toMatchObject({ code: 2, stderr: expect.stringMatching(/2 errors:\n.*listenPort.*\n.*host/) });
});

test("the demo copes with a taken port, shows both forms of a value, serves its curl line, and ends on Ctrl-C", async () => {
  using _squatter = await TcpPlc.start(5020).catch(() => undefined);
  await using demo = new Child([...MBPROXY, "demo"]);
  await demo.printed("raw 0x1234 -> 1234");
  const [plc] = (await (await fetch(/curl (\S+)/.exec(demo.stdout)[1])).json()).plcs;
  expect(plc.listenPort).not.toBe(5020);
  expect(plc.pdus.reads).toBeGreaterThan(plc.backend.requestsSent);
  expect(await demo.stop("SIGINT")).toBe(0);
  expect(await cli(["demo", "--seconds", "1"])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("PLC reads"),
  });
}, 20_000);

test.concurrent("check lists shared tags once, and what else takes effect under each PLC", async () => {
  using folder = scratch();
  const global = Array.from({ length: 300 }, (_, n) => ({ address: n * 2, name: `tag ${n}` }));
  const plcs = Array.from({ length: 54 }, (_, n) => ({
    name: `p${n}`,
    listenPort: 5020 + n,
    host: `192.0.2.${n + 1}`,
  }));
  plcs[0].bcdTags = { add: [{ address: 1000, count: 50 }], remove: [2] };
  const defaults = { mergeReads: true, connection: { requestGapMs: 20 } };
  await Bun.write(join(folder.path, "plant.json"), JSON.stringify({ bcdTags: { global }, defaults, plcs }));
  const { code, stdout } = await cli(["check", "-c", join(folder.path, "plant.json")]);
  expect(code).toBe(0);
  expect(stdout.split("\n").length).toBeLessThan(300 + 54 * 5);
  for (const text of ["tag 299", "less 2", "50 tags", "mergeReads true; requestGapMs 20"])
    expect(stdout).toContain(text);
});
