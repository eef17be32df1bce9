import { expect, test } from "bun:test";
import { rmSync } from "node:fs";
import { LastGood } from "../../src/config/last-good.ts";
import { scratch } from "../support/process.ts";
import { until } from "../support/tcp.ts";

test("a config that could not be saved is saved once the disk allows, and the failure is logged once", async () => {
  using folder = scratch();
  const inTheWay = folder.write("state", "");
  const events = [];
  const lastGood = new LastGood(
    { path: inTheWay, isTaken: false },
    "mbproxy.json",
    { emit: (event) => events.push(event) },
    5,
  );
  for (const text of ["older", "newer"]) await lastGood.save(Buffer.from(text));
  expect(lastGood.lastError).toContain("cannot save");
  rmSync(inTheWay);
  await until(() => lastGood.lastError === null);
  expect([String(lastGood.read()), events]).toEqual(["newer", ["config.save_failed"]]);
});
