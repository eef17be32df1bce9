// Two gateways under Debian's keepalived, with the shipped config, in network namespaces. Needs root.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ip, namespace } from "../netns/namespaces.ts";
import { Child, execute, MBPROXY, ROOT, requireProgram, scratch } from "../support/process.ts";
import { until } from "../support/tcp.ts";

const KEEPALIVED = requireProgram("keepalived", "apt-get install keepalived", ["/usr/sbin"]);
const CURL = requireProgram("curl", "apt-get install curl");
const [SHARED, PLC] = ["192.0.2.5", "192.0.2.10"];
const CONFIG = {
  standby: true,
  listenHost: SHARED,
  plcs: [
    // A value from before a change of gateway would be served for a minute.
    { name: "Mixer", listenPort: 502, host: PLC, cacheRanges: "all", defaultCacheTtlMs: 60_000, writeSettleMs: 0 },
    { name: "Down", listenPort: 503, host: PLC, port: 9 },
  ],
};
const linesOf = ({ stdout }) => Bun.JSONL.parse(stdout.slice(0, stdout.lastIndexOf("\n")));

test("clients are served within 10 s of each failure, with no write twice or late and no stale value", async () => {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(scratch());
  const config = folder.write("mbproxy.json", JSON.stringify(CONFIG));
  const wires = await namespace(stack, "switch");
  const onSwitch = (line) => ip(`-n ${wires.name} ${line}`);
  await onSwitch("link add br0 up type bridge");
  const machine = async (role, address) => {
    const { name, exec } = await namespace(stack, role);
    await onSwitch(`link add ${role} type veth peer name eth0 netns ${name}`);
    await onSwitch(`link set ${role} master br0 up`);
    await ip(`-n ${name} addr add ${address}/24 dev eth0`);
    await ip(`-n ${name} link set eth0 up`);
    return { role, exec, run: (...command) => stack.use(new Child([...exec, ...command])) };
  };
  const play = ({ run }, ...args) => run(process.execPath, join(import.meta.dir, "plant.ts"), ...args);
  const device = play(await machine("plc", PLC), "device", PLC);
  await device.printed("ready");

  const gateways = [await machine("first", "192.0.2.1"), await machine("second", "192.0.2.2")];
  const start = (gateway) => Object.assign(gateway, { proxy: gateway.run(...MBPROXY, "run", "-c", config) });
  const rules = folder.write("keepalived.conf", readFileSync(join(ROOT, "deploy/keepalived.conf")));
  for (const gateway of gateways) {
    const pids = ["--pid", "--vrrp_pid"].flatMap((flag) => [flag, join(folder.path, gateway.role + flag)]);
    const keepalived = start(gateway).run(
      KEEPALIVED,
      "--dont-fork",
      "--vrrp",
      "--log-console",
      "--use-file",
      rules,
      ...pids,
    );
    stack.defer(() => keepalived.stop());
  }
  const stateOf = async ({ exec }) => {
    const { stdout } = await execute([...exec, CURL, "-s", "--noproxy", "*", "http://127.0.0.1:8080/status.json"]);
    return stdout && JSON.parse(stdout).plcs[0].health.state;
  };
  const office = await machine("office", "192.0.2.20");
  const [writer, poller] = ["write", "poll"].map((job) => play(office, "client", SHARED, job));
  const served = async (since, patienceMs = 10_000) => {
    const isServed = (client) => linesOf(client).at(-1)?.askedAt > since;
    await until(() => isServed(writer) && isServed(poller), "both clients to be served", patienceMs);
    return Date.now() - since;
  };
  /** Once one has the address and the other stands by. */
  const active = async () => {
    const standing = async () =>
      (await Promise.all(gateways.map(stateOf))).map((state) => state && state !== "Standby");
    const states = await until(
      async () => (await standing()).toSorted().join() === "false,true" && standing(),
      "a pair",
      20_000,
    );
    return gateways[states.indexOf(true)];
  };

  await served(0, 20_000);
  const killed = await active();
  await Bun.sleep(4000);
  expect(await active()).toBe(killed);
  await killed.proxy.stop("SIGKILL");
  const afterKill = await served(Date.now());
  start(killed);
  const cut = await active();
  expect(cut).not.toBe(killed);
  await Bun.sleep(3000);
  await onSwitch(`link set ${cut.role} down`);
  const afterCut = await served(Date.now());
  await onSwitch(`link set ${cut.role} up`);
  await Bun.sleep(5000);
  expect(await active()).toBe(killed);
  // Back to the gateway that has kept its process, and would have kept its cache. With no write, nothing would clear that.
  await writer.stop();
  await killed.proxy.stop();
  const stoppedAt = Date.now();
  await until(() => linesOf(poller).at(-1).askedAt > stoppedAt, "the poller to be served", 10_000);
  console.log(
    `served again ${afterKill} ms after a kill, ${afterCut} ms after a cut, ${Date.now() - stoppedAt} ms after a stop`,
  );

  const landed = linesOf(device).flatMap(({ landed }) => landed ?? []);
  const acknowledged = linesOf(writer);
  expect(landed.filter((value, i) => value <= landed[i - 1])).toEqual([]);
  expect([acknowledged.length > 50, acknowledged.filter(({ value }) => !landed.includes(value))]).toEqual([true, []]);
  const isStale = ({ askedAt, value }) => value < acknowledged.findLast(({ at }) => at < askedAt)?.value;
  expect(linesOf(poller).filter(isStale)).toEqual([]);
});
