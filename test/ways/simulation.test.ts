import { expect, test } from "bun:test";
import { simulateWays } from "./simulate.ts";

const SEEDS = Number(process.env.SERIAL_SEEDS ?? 20);

test(`${SEEDS} seeded runs with RTU clients, and devices on UDP and ASCII, give no wrong value and no second write`, () => {
  const tally = {};
  expect(Array.from({ length: SEEDS }, (_, seed) => simulateWays(seed + 1, tally)).flat()).toEqual([]);
  expect(tally).toContainKeys([
    "lost",
    "reply lost",
    "late",
    "doubled",
    "cut",
    "foreign",
    "standby",
    "disabled",
    "limited",
  ]);
  for (const who of ["master", "rtu", "tcp"]) expect(tally[`${who} answered`]).toBeGreaterThan(tally[`${who} failed`]);
}, 600_000);
