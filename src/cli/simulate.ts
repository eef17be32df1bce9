import { joinHostPort } from "../base/address.ts";
import { systemClock } from "../base/clock.ts";
import { describeError } from "../base/errors.ts";
import { bunNetwork, freePort } from "../net/bun-network.ts";
import { BLINKING_COIL, MAX_WRITE_REGISTERS, REGISTERS } from "../simulator/dl205.ts";
import { MAX_CONNECTIONS, Simulator } from "../simulator/server.ts";
import { type Command, integerOption, parseArguments, stopSignal } from "./command.ts";

export const simulate: Command = {
  summary: "Run a stand-in DL205 PLC to try things against",
  usage: `mbproxy simulate [--host HOST] [--port PORT] [--scan-ms MS]

  --host HOST    The interface to listen on (127.0.0.1)
  --port PORT    The port to listen on (15020); 0 takes a free one
  --scan-ms MS   One request is answered per scan (10); 0 answers at once

It takes ${MAX_CONNECTIONS} connections, and at most ${MAX_WRITE_REGISTERS} registers in a write. In BCD, register \
${REGISTERS.setpoint} holds 1234,
${REGISTERS.speed} is a speed that moves, and ${REGISTERS.count} is a 32-bit count. Coil ${BLINKING_COIL} blinks. \
The rest is plain memory.`,

  async run(args) {
    const { options } = parseArguments(args, ["host", "port", "scan-ms"]);
    const host = options.host ?? "127.0.0.1";
    const port = integerOption("--port", options.port ?? "15020", 0, 65535) || freePort();
    const scanMs = integerOption("--scan-ms", options["scan-ms"] ?? "10", 0, 60_000);
    const stopped = stopSignal();
    const simulator = new Simulator(systemClock, scanMs);
    try {
      simulator.listen(bunNetwork(), host, port);
    } catch (error) {
      throw new Error(`cannot listen on ${joinHostPort(host, port)}: ${describeError(error)}`);
    }
    console.log(`Simulated DL205 listening on ${joinHostPort(host, port)}, with a ${scanMs} ms scan. Ctrl-C stops it.`);
    await stopped;
    simulator.stop();
    console.log(`Answered ${simulator.requestCount} requests.`);
    return 0;
  },
};
