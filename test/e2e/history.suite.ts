import { expect, test } from "bun:test";
import { cli, entryFor, ProxyProcess, scratch } from "../support/process.ts";
import { freePort, TcpPlc, until } from "../support/tcp.ts";

test("an outage has both ends after kill -9, and the command prints it", async () => {
  using state = scratch();
  const port = freePort();
  const options = { env: { STATE_DIRECTORY: state.path } };
  await using first = await ProxyProcess.start({ plcs: [entryFor({ port }, { name: "Mixer" })] }, options);
  const periods = async (proxy) => (await (await proxy.fetch("/history.json")).json()).periods;
  await until(async () => (await periods(first)).length > 0);
  using _plc = await TcpPlc.start(port);
  const [seen] = await until(async () => (await periods(first)).filter(({ toUtc }) => toUtc)[0] && periods(first));
  await Bun.sleep(200);
  await first.stop("SIGKILL");
  await using second = await ProxyProcess.start(first.config, options);
  expect(await periods(second)).toEqual([seen]);
  const { stdout } = await cli(["history", `${second.config.adminPort}`, "--since", "1h"], {
    env: { TZ: "Asia/Tokyo" },
  });
  const inTokyo = new Date(Date.parse(seen.fromUtc) + 9 * 3_600_000).toISOString().slice(11, 19);
  expect(stdout).toMatch(new RegExp(`${inTokyo} +\\d+ s +Mixer +Down .*refused.*\\n.*\\(proxy\\) +Crashed`));
}, 30_000);

test("a second copy leaves the first one's history alone, and says so", async () => {
  using state = scratch();
  using plc = await TcpPlc.start();
  const options = { env: { STATE_DIRECTORY: state.path } };
  const plcs = [entryFor(plc)];
  await using first = await ProxyProcess.start({ plcs }, options);
  await using second = await ProxyProcess.start({ plcs }, options);
  const history = async (proxy) => (await proxy.fetch("/history.json")).json();
  expect((await history(second)).periods).toMatchObject([{ state: "No port" }]);
  expect((await second.status()).history.lastError).toContain("another mbproxy");
  await second.stop();
  await first.stop();
  await using third = await ProxyProcess.start({ plcs }, options);
  expect(await history(third)).toMatchObject({ periods: [], downtime: [{ state: "Stopped" }] });
}, 30_000);
