import { joinHostPort } from "../base/address.ts";
import { systemClock } from "../base/clock.ts";
import { describeError, UsageError } from "../base/errors.ts";
import { bunNetwork, freePort } from "../net/bun-network.ts";
import { BLINKING_COIL, MAX_WRITE_REGISTERS, REGISTERS } from "../simulator/dl205.ts";
import { SerialUnit } from "../simulator/serial-unit.ts";
import { MAX_CONNECTIONS, Simulator } from "../simulator/server.ts";
import { type Command, integerOption, parseArguments, stopSignal } from "./command.ts";
import { SERIAL_OPTIONS, serialLineOf } from "./serial-options.ts";

async function simulateOnSerial(
  { serial, protocol }: ReturnType<typeof serialLineOf>,
  scanMs: number,
): Promise<number> {
  const stopped = stopSignal();
  const { openDeviceEnd } =
    require("../net/serial/pseudo-terminal.ts") as typeof import("../net/serial/pseudo-terminal.ts");
  const { socket, isVirtual } = await openDeviceEnd(serial);
  const lost = Promise.withResolvers<void>();
  const unit = new SerialUnit(systemClock, socket, { protocol, scanMs, onLost: lost.resolve });
  socket.start(unit);
  const port = isVirtual
    ? `a virtual serial port, ${serial.path}`
    : `${serial.path} at ${serial.baud} baud ${serial.mode}`;
  console.log(
    `Simulated DL205 listening on ${port}, in ${protocol.toUpperCase()}, with a ${scanMs} ms scan. Ctrl-C stops it.`,
  );
  if (!(await Promise.race([stopped, lost.promise]))) throw new Error(`${serial.path} has vanished`);
  socket.end();
  console.log(`Answered ${unit.requestCount} requests.`);
  return 0;
}

export const simulate: Command = {
  summary: "Run a stand-in DL205 PLC to try things against",
  usage: `mbproxy simulate [--host HOST] [--port PORT] [--scan-ms MS]
       mbproxy simulate --serial PATH [--baud N] [--mode M] [--protocol P] [--scan-ms MS]

  --host HOST    The interface to listen on (127.0.0.1)
  --port PORT    The port to listen on (15020); 0 takes a free one
  --scan-ms MS   One request is answered per scan (10); 0 answers at once
  --serial PATH  Answer on this serial port. If there is no such file, make a virtual port there for the proxy to open
  --baud N       Its rate (9600)
  --mode M       Its data bits, parity and stop bits (8N1)
  --protocol P   rtu or ascii (rtu)

It takes ${MAX_CONNECTIONS} connections, and at most ${MAX_WRITE_REGISTERS} registers in a write. In BCD, register \
${REGISTERS.setpoint} holds 1234,
${REGISTERS.speed} is a speed that moves, and ${REGISTERS.count} is a 32-bit count. Coil ${BLINKING_COIL} blinks. \
The rest is plain memory.`,

  async run(args) {
    const { options } = parseArguments(args, ["host", "port", "scan-ms", "serial", ...SERIAL_OPTIONS]);
    const scanMs = integerOption("--scan-ms", options["scan-ms"] ?? "10", 0, 60_000);
    const isSerial = options.serial !== undefined;
    const stray = (isSerial ? (["host", "port"] as const) : SERIAL_OPTIONS).find((name) => name in options);
    if (stray) throw new UsageError(`--${stray} ${isSerial ? "does not go with" : "needs"} --serial`);
    if (options.serial !== undefined) return simulateOnSerial(serialLineOf(options.serial, options), scanMs);
    const host = options.host ?? "127.0.0.1";
    const port = integerOption("--port", options.port ?? "15020", 0, 65535) || freePort();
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
