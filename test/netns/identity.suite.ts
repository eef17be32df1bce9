// Devices with real MAC addresses, each in a network namespace of the test's own. Needs root.
import { expect, test } from "bun:test";
import { Child, execute, MBPROXY, ProxyProcess, requireProgram } from "../support/process.ts";
import { until } from "../support/tcp.ts";

const IP = requireProgram("ip", "apt-get install iproute2");
const MBPOLL = requireProgram("mbpoll", "apt-get install mbpoll");

async function ip(line) {
  const { code, stderr } = await execute([IP, ...line.split(" ")]);
  if (code !== 0) throw new Error(`ip ${line}: ${stderr}`);
}

async function namespace(stack, role) {
  const name = `mbproxy-${process.pid}-${role}`;
  await ip(`netns add ${name}`);
  stack.defer(() => ip(`netns del ${name}`));
  await ip(`-n ${name} link set lo up`);
  return { name, exec: [IP, "netns", "exec", name] };
}

/** A simulated PLC on the gateway's bridge. Resolves to the function that unplugs it. */
async function plugIn(stack, gateway, port, address, mac) {
  const { name, exec } = await namespace(stack, port);
  await ip(`-n ${gateway.name} link add ${port} type veth peer name eth0 address ${mac} netns ${name}`);
  await ip(`-n ${gateway.name} link set ${port} master br0 up`);
  await ip(`-n ${name} addr add ${address}/24 dev eth0`);
  // As a device does at power-on, it announces its address when its link comes up.
  await execute([...exec, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/eth0/arp_notify"]);
  const simulator = stack.use(new Child([...exec, ...MBPROXY, "simulate", "--host", "0.0.0.0", "--port", "502"]));
  await simulator.printed("listening");
  await ip(`-n ${name} link set eth0 up`);
  return () => ip(`-n ${gateway.name} link del ${port}`);
}

test("a PLC replaced under the same IP is recorded and its cache flushed, and a stable one is never flushed", async () => {
  await using stack = new AsyncDisposableStack();
  const gateway = await namespace(stack, "gateway");
  await ip(`-n ${gateway.name} link add br0 address 02:00:00:00:00:01 type bridge`);
  await ip(`-n ${gateway.name} addr add 192.0.2.1/24 dev br0`);
  await ip(`-n ${gateway.name} link set br0 up`);
  const unplug = await plugIn(stack, gateway, "old", "192.0.2.10", "02:00:00:00:00:0a");
  await plugIn(stack, gateway, "stable", "192.0.2.11", "02:00:00:00:00:0b");

  const cacheRanges = [{ address: 0, count: 1, cacheTtlMs: 60_000 }];
  const plcs = ["swapped", "stable"].map((name, i) => ({
    name,
    listenPort: 5020 + i,
    host: `192.0.2.1${i}`,
    cacheRanges,
  }));
  const config = { plcs, connection: { keepalive: { tcpIdleTimeMs: 1000 } } };
  const proxy = stack.use(await ProxyProcess.start(config, { command: [...gateway.exec, ...MBPROXY] }));
  const get = async (path) => {
    const script = `await (await fetch("http://127.0.0.1:${proxy.config.adminPort}${path}")).text()`;
    return JSON.parse((await execute([...gateway.exec, process.execPath, "--print", script])).stdout);
  };
  const poll = async (port, ...value) => {
    const { stdout } = await execute([...gateway.exec, MBPOLL, "-01", "-r0", `-p${port}`, "127.0.0.1", ...value]);
    return /\[0\]:\s+(\d+)/.exec(stdout)?.[1];
  };

  await proxy.printed("backend.connected", 2);
  for (const port of [5020, 5021]) await poll(port, "77");
  expect([await poll(5020), await poll(5021)]).toEqual(["77", "77"]);
  expect((await get("/status.json")).plcs[0].device).toMatchObject({ ip: "192.0.2.10", mac: "02:00:00:00:00:0a" });

  await unplug();
  await plugIn(stack, gateway, "new", "192.0.2.10", "02:00:00:00:00:0c");
  await until(() => proxy.events("device.changed").length > 0, "the change", 30_000);
  expect(proxy.events("device.changed")).toMatchObject([
    { plc: "swapped", change: "mac_change", oldMac: "02:00:00:00:00:0a", newMac: "02:00:00:00:00:0c" },
  ]);
  expect(await until(() => poll(5020))).toBe("0");

  await until(async () => (await get("/status.json")).plcs[1].device.state === "stable", "a second look", 30_000);
  expect(await poll(5021)).toBe("77");
  expect((await get("/status.json")).plcs[1].backend).toMatchObject({ cacheHitCount: 1, cacheMissCount: 1 });
  expect(await get("/invalidations.json")).toMatchObject([{ plc: "swapped", reason: "changed", entries: 1 }]);
});
