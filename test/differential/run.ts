// One run of a scenario, in one of three ways.
import { startProxy } from "./proxy.ts";
import { startRelay } from "./relay.ts";
import { Client } from "./world/client.ts";
import { Clock } from "./world/clock.ts";
import { connect } from "./world/connection.ts";
import { Device } from "./world/device.ts";
import { RTU, TCP } from "./world/frames.ts";

export const POLLING_MS = 300_000;
/** After the last poll, for whatever is still under way. */
const DRAINING_MS = 20_000;

const START = {
  proxy: startProxy,
  relay: startRelay,
  direct: (_world, _scenario, _framing, _dial, device) => (end) => device.accept(end),
};

export const WAYS = Object.keys(START);

/**
 * Returns what the clients and the device saw. `onNote(time, who, text, frame)` hears of each event.
 *
 * Several masters cannot share an RTU bus, so there "direct" is the most that they could hope for: the same units with
 * the same faults, each reply reaching the client that asked.
 */
export function run(scenario, way, onNote) {
  const clock = new Clock();
  const world = { clock, note: onNote && ((...note) => onNote(clock.time, ...note)) };
  const framing = way !== "direct" && ["rtu-over-tcp", "serial"].includes(scenario.line) ? RTU : TCP;
  const device = new Device(world, scenario, framing);
  const dialDevice = () => connect(clock, (end) => device.accept(end), scenario.baud);
  const accept = START[way](world, scenario, framing, dialDevice, device);
  const clients = scenario.clients.map(
    (profile) => new Client(world, profile, POLLING_MS, () => connect(clock, accept)),
  );
  try {
    clock.runUntil(POLLING_MS + DRAINING_MS);
    return { clients, device };
  } catch (error) {
    return { clients, device, error };
  }
}
