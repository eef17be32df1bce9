import { entryFor } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";
import { read, registers } from "../support/wire.ts";
import { limitsPort } from "./ports.ts";

const NUMBER_ADDRESS = 9000;

/** PLCs that each hold their own number, and the config entries for them. */
export async function startFleet(count) {
  const plcs = await Promise.all(Array.from({ length: count }, () => TcpPlc.start(limitsPort())));
  for (const [n, plc] of plcs.entries()) plc.registers[NUMBER_ADDRESS] = n;
  return {
    plcs,
    entries: plcs.map((plc) => entryFor(plc, { listenPort: limitsPort() })),
    [Symbol.dispose]() {
      for (const plc of plcs) plc[Symbol.dispose]();
    },
  };
}

/** Whether a client gets an answer from the fleet's nth PLC within a second. */
export async function reaches(client, n) {
  const reply = await Promise.race([client.ask(read(NUMBER_ADDRESS)).catch(() => {}), Bun.sleep(1000)]);
  return Bun.deepEquals(reply, registers([n]));
}

/** The same for a new client. */
export async function serves(proxy, n) {
  using client = await proxy.connect(n).catch(() => undefined);
  return client !== undefined && (await reaches(client, n));
}
