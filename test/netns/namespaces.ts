// A gateway and its PLCs, each in a network namespace of the test's own. Needs root.
import { Child, execute, MBPROXY, ProxyProcess, requireProgram } from "../support/process.ts";

const IP = requireProgram("ip", "apt-get install iproute2");
const MBPOLL = requireProgram("mbpoll", "apt-get install mbpoll");

export async function ip(line) {
  const { code, stdout, stderr } = await execute([IP, ...line.split(" ")]);
  if (code !== 0) throw new Error(`ip ${line}: ${stderr}`);
  return stdout;
}

export async function namespace(stack, role) {
  const name = `mbproxy-${process.pid}-${role}`;
  await ip(`netns add ${name}`);
  stack.defer(() => ip(`netns del ${name}`));
  await ip(`-n ${name} link set lo up`);
  return { name, exec: [IP, "netns", "exec", name] };
}

/** The gateway is 192.0.2.1, on a bridge that leads nowhere else. */
export async function gatewayIn(stack) {
  const { name, exec } = await namespace(stack, "gateway");
  const run = async (...command) => (await execute([...exec, ...command])).stdout;
  const here = (line) => ip(`-n ${name} ${line}`);
  await here("link add br0 address 02:00:00:00:00:01 type bridge");
  await here("addr add 192.0.2.1/24 dev br0");
  await here("link set br0 up");
  // The kernel would otherwise trust a departed neighbour's MAC for half a minute.
  await here("ntable change name arp_cache dev br0 base_reachable 500 delay_probe 200 retrans 200");

  return {
    exec,
    run,
    processes: async () => (await ip(`netns pids ${name}`)).split("\n").filter(Boolean).map(Number),
    ip: here,
    start: async (config) => stack.use(await ProxyProcess.start(config, { command: [...exec, ...MBPROXY] })),

    /** A simulated PLC on the bridge. Resolves to the function that unplugs it. */
    async plugIn(port, address, mac) {
      const plc = await namespace(stack, port);
      const simulator = new Child([...plc.exec, ...MBPROXY, "simulate", "--host", "0.0.0.0", "--port", "502"]);
      await stack.use(simulator).printed("listening");
      await here(`link add ${port} type veth peer name eth0 address ${mac} netns ${plc.name}`);
      await here(`link set ${port} master br0 up`);
      await ip(`-n ${plc.name} addr add ${address}/24 dev eth0`);
      await ip(`-n ${plc.name} link set eth0 up`);
      return () => here(`link del ${port}`);
    },

    async get(proxy, path) {
      const script = `await (await fetch("http://127.0.0.1:${proxy.config.adminPort}${path}")).text()`;
      return JSON.parse(await run(process.execPath, "--print", script));
    },

    /** Reads register 0 through the proxy, or writes it. */
    async poll(port, ...value) {
      return /\[0\]:\s+(\d+)/.exec(await run(MBPOLL, "-01", "-r0", `-p${port}`, "127.0.0.1", ...value))?.[1];
    },
  };
}
