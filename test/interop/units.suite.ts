// Several units behind one connection, as on a serial line.
import { expect, setDefaultTimeout, test } from "bun:test";
import { CLIENTS, ModbusSerial } from "./clients.ts";
import { BCD16, BEYOND, plain, startPlant } from "./peers.ts";
import { TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);

for (const protocol of ["tcp", "rtu-over-tcp"]) {
  test(`over ${protocol}, the PLC sees the mapped unit id and every client its own`, async () => {
    await using plant = await startPlant({ protocol, unitIdMap: { 255: 2, 7: 3 } });
    for (const Client of CLIENTS) {
      await using client = new Client(plant.port);
      for (const [asked, reached] of Object.entries({ 255: 2, 7: 3, 1: 1 })) {
        client.unit = Number(asked);
        expect(await client.read("holding", 5)).toEqual(plain(5, 1, reached));
        expect(await client.write("holding", BCD16, [9876])).toBe("ok");
        expect(await client.read("holding", BEYOND)).toEqual({ exception: 2 });
        expect((await plant.takeRequests()).map(({ unit }) => unit)).toEqual([reached, reached, reached]);
      }
    }
  });

  test(`over ${protocol}, a write under one id invalidates what another id of the same unit cached`, async () => {
    await using plant = await startPlant({ protocol, unitIdMap: { 7: 3 }, defaultCacheTtlMs: 60_000 });
    using reader = Object.assign(new ModbusSerial(plant.port), { unit: 7 });
    using writer = Object.assign(new ModbusSerial(plant.port), { unit: 3 });
    expect(await reader.read("holding", BCD16)).toEqual([1234]);
    expect(await writer.write("holding", BCD16, [9876])).toBe("ok");
    expect(await reader.read("holding", BCD16)).toEqual([9876]);
  });
}
