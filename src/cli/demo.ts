import { hex } from "../base/bytes.ts";
import { systemClock } from "../base/clock.ts";
import { loadValue } from "../config/load.ts";
import { fixedSource } from "../config/source.ts";
import { bunNetwork, freePort } from "../net/bun-network.ts";
import { CLIENTS, fillRegisters } from "../simulator/clients.ts";
import { REGISTERS } from "../simulator/dl205.ts";
import { Poller } from "../simulator/poller.ts";
import { MAX_CONNECTIONS, Simulator } from "../simulator/server.ts";
import { type Command, integerOption, parseArguments, stopSignal } from "./command.ts";
import { startProxy } from "./proxy.ts";

const HOST = "127.0.0.1";
/** Real clients do not start in the same instant. */
const STAGGER_MS = 70;
const SCAN_MS = 10;
const TTL_MS = 450;
const SHOW_MS = 1000;

function demoConfig(plcPort: number, listenPort: number, adminPort: number): unknown {
  const global = [
    { address: REGISTERS.setpoint, name: "Setpoint" },
    { address: REGISTERS.speed, name: "Line speed" },
  ];
  const cache = { cacheRanges: "all", defaultCacheTtlMs: TTL_MS, blockReads: true };
  const plc = { name: "Demo DL205", listenPort, host: HOST, port: plcPort, ...cache };
  return { listenHost: HOST, adminHost: HOST, adminPort, logLevel: "warn", bcdTags: { global }, plcs: [plc] };
}

export const demo: Command = {
  summary: "Show it working: a simulated PLC, the proxy and clients, all on this machine",
  usage: `mbproxy demo [--seconds N]

  --seconds N   Stop after N seconds, and not only on Ctrl-C`,

  async run(args) {
    const { seconds } = parseArguments(args, ["seconds"]).options;
    const durationMs = seconds === undefined ? undefined : integerOption("--seconds", seconds, 1, 86_400) * 1000;
    const stopped = stopSignal();
    const network = bunNetwork();
    const [plcPort, listenPort, adminPort] = [freePort(15020), freePort(5020), freePort(8080)];
    const simulator = new Simulator(systemClock, SCAN_MS);
    fillRegisters(simulator.plc.registers);
    simulator.listen(network, HOST, plcPort);
    const proxy = startProxy(fixedSource("the demo", loadValue(demoConfig(plcPort, listenPort, adminPort))));
    const pollers = CLIENTS.map((plan) => new Poller(systemClock, plan));
    for (const [n, poller] of pollers.entries()) poller.start(network, HOST, listenPort, n * STAGGER_MS);

    const clients = CLIENTS.map(
      ({ name, blocks, periodMs }) =>
        `  ${name.padEnd(16)}${String(blocks.length).padStart(2)} reads every ${periodMs} ms`,
    );
    console.log(`A simulated DL205 on ${HOST}:${plcPort} takes ${MAX_CONNECTIONS} connections and holds its numbers in BCD.
${CLIENTS.length} clients poll it through mbproxy on ${HOST}:${listenPort}, with a ${TTL_MS} ms cache and block reads:

${clients.join("\n")}

  curl http://${HOST}:${adminPort}/status.json
  or open http://${HOST}:${adminPort}/ in a browser

Ctrl-C stops the demo.
`);

    const show = (): void => {
      const { reads = 0, blockHitCount = 0 } = proxy.gateway.service.running[0]?.plc.counters ?? {};
      const seen = (address: number): number | string => pollers[0]?.values.get(address) ?? "none yet";
      const raw = hex(simulator.plc.registers[REGISTERS.setpoint] ?? 0, 4);
      const ratio = (reads / Math.max(1, simulator.requestCount)).toFixed(1);
      console.log(
        `setpoint raw 0x${raw} -> ${seen(REGISTERS.setpoint)} | speed ${seen(REGISTERS.speed)} | ` +
          `client reads ${reads} (${blockHitCount} from blocks), PLC reads ${simulator.requestCount} (${ratio} to 1)`,
      );
    };
    const ticker = setInterval(show, SHOW_MS);

    // It ends just short of a tick, so that its last line is not printed twice.
    await (durationMs === undefined ? stopped : Promise.race([stopped, Bun.sleep(durationMs - SHOW_MS / 20)]));
    clearInterval(ticker);
    show();
    for (const poller of pollers) poller.stop();
    await proxy.stop("the end of the demo");
    simulator.stop();
    return 0;
  },
};
