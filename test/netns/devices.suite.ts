import { expect, test } from "bun:test";
import { until } from "../support/tcp.ts";
import { gatewayIn } from "./namespaces.ts";

const [OLD, STABLE, NEW] = ["02:00:00:00:00:0a", "02:00:00:00:00:0b", "02:00:00:00:00:0c"];

test("a PLC replaced under the same IP is recorded and its cache flushed, and a stable one is never flushed", async () => {
  await using stack = new AsyncDisposableStack();
  const { plugIn, start, get, poll } = await gatewayIn(stack);
  const unplug = await plugIn("old", "192.0.2.10", OLD);
  await plugIn("stable", "192.0.2.11", STABLE);
  const cacheRanges = [{ address: 0, count: 1, cacheTtlMs: 60_000 }];
  const plcs = ["swapped", "stable"].map((name, i) => ({
    name,
    listenPort: 5020 + i,
    host: `192.0.2.1${i}`,
    cacheRanges,
  }));
  const proxy = await start({ plcs, connection: { keepalive: { tcpIdleTimeMs: 1000 } } });
  const statusOf = async (i) => (await get(proxy, "/status.json")).plcs[i];

  await proxy.printed("backend.connected", 2);
  for (const port of [5020, 5021]) await poll(port, "77");
  // Until a write has settled, what it could change is cached only briefly.
  await Bun.sleep(2100);
  expect([await poll(5020), await poll(5021)]).toEqual(["77", "77"]);
  expect((await statusOf(0)).device).toMatchObject({ ip: "192.0.2.10", mac: OLD });

  await unplug();
  await plugIn("new", "192.0.2.10", NEW);
  await proxy.printed("device.changed", 1, 30_000);
  expect(proxy.events("device.changed")).toMatchObject([
    { plc: "swapped", change: "mac_change", oldMac: OLD, newMac: NEW },
  ]);
  expect(await until(() => poll(5020))).toBe("0");

  await until(async () => (await statusOf(1)).device.state === "stable", "a second look", 30_000);
  expect(await poll(5021)).toBe("77");
  expect((await statusOf(1)).backend).toMatchObject({ cacheHitCount: 1, cacheMissCount: 1 });
  expect(await get(proxy, "/invalidations.json")).toMatchObject([{ plc: "swapped", reason: "changed", entries: 1 }]);
});

test("attempts to reach a black hole do not pile up, and the PLC is served when it appears", async () => {
  await using stack = new AsyncDisposableStack();
  const { ip, run, plugIn, start, get, poll } = await gatewayIn(stack);
  await ip(`neigh add 192.0.2.10 lladdr ${OLD} dev br0 nud permanent`);
  const plcs = [{ name: "late", listenPort: 5020, host: "192.0.2.10" }];
  const proxy = await start({ plcs, connection: { backendConnectTimeoutMs: 100 } });
  await until(async () => (await get(proxy, "/status.json")).plcs[0].backend.connectsFailed >= 5);
  expect((await run("ss", "-tn")).match(/SYN-SENT/g)?.length ?? 0).toBeLessThanOrEqual(1);
  await plugIn("late", "192.0.2.10", OLD);
  expect(await until(() => poll(5020))).toBe("0");
});

test("a PLC that has had no power gets one connection when it returns, and no stray ones after", async () => {
  await using stack = new AsyncDisposableStack();
  const { ip, run, plugIn, start, get, poll } = await gatewayIn(stack);
  await ip(`neigh add 192.0.2.10 lladdr ${OLD} dev br0 nud permanent`);
  const proxy = await start({ plcs: [{ name: "late", listenPort: 5020, host: "192.0.2.10" }] });
  await until(
    async () => (await get(proxy, "/status.json")).plcs[0].backend.connectsFailed >= 2,
    "two attempts",
    15_000,
  );
  await plugIn("late", "192.0.2.10", OLD);
  expect(await until(() => poll(5020))).toBe("0");
  const name = `mbproxy-${process.pid}-late`;
  const accepted = await run("ip", "netns", "exec", name, "nstat", "-asz", "TcpPassiveOpens");
  expect([/Opens\s+(\d+)/.exec(accepted)?.[1], await run("ss", "-tnH", "state", "syn-sent")]).toEqual(["1", ""]);
});
