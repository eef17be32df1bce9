import { encodeBcd } from "../bcd/codec.ts";
import { REGISTERS } from "./dl205.ts";
import type { PollingPlan } from "./poller.ts";

const { setpoint, speed, count } = REGISTERS;
/** V2100 and V2200, which the stand-in's program leaves alone. */
const [ALARMS, RECIPE] = [1088, 1152];

/** Gives what they read values of its own. Registers that are all zero could never show that a longer read is right. */
export function fillRegisters(registers: Uint16Array): void {
  for (let address = setpoint; address < RECIPE + 20; address++) registers[address] ||= encodeBcd(address);
}

/** One request for each value, as clients send that have no idea of blocks. */
function oneByOne(address: number, values: number, width: number): PollingPlan["blocks"] {
  return Array.from({ length: values }, (_, i) => [address + i * width, width]);
}

/** The demo's clients. No two have the same blocks or the same period. The first reads the setpoint and the speed. */
export const CLIENTS: readonly (PollingPlan & { readonly name: string })[] = [
  {
    name: "operator panel",
    periodMs: 250,
    blocks: [
      [setpoint, 2],
      [count, 2],
      [ALARMS, 4],
    ],
  },
  {
    name: "line display",
    periodMs: 400,
    blocks: [
      [speed, 1],
      [count, 2],
    ],
  },
  { name: "alarm server", periodMs: 500, blocks: oneByOne(ALARMS, 8, 1) },
  {
    name: "SCADA",
    periodMs: 1000,
    blocks: [
      [setpoint, 16],
      [ALARMS, 8],
      [RECIPE, 20],
    ],
  },
  { name: "Node-RED", periodMs: 1500, blocks: oneByOne(setpoint, 8, 1) },
  { name: "historian", periodMs: 2000, blocks: oneByOne(setpoint, 8, 2) },
  { name: "recipe editor", periodMs: 3000, blocks: oneByOne(RECIPE, 10, 2) },
  {
    name: "MES",
    periodMs: 5000,
    blocks: [
      [count, 2],
      [RECIPE, 4],
    ],
  },
];
