// Neighbouring reads that go to pymodbus as one.
import { expect, setDefaultTimeout, test } from "bun:test";
import { ModbusSerial } from "./clients.ts";
import { BCD16, bits, plain, startPlant, TABLE_SIZE } from "./peers.ts";
import { TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);

/** The rest after each request is what gives the reads time to meet in the queue. */
const MERGING = { mergeReads: true, connection: { requestGapMs: 300 } };

/** Each read comes from its own client. Resolves to the replies, and the ranges that pymodbus was asked for. */
async function readTogether(plant, table, ranges) {
  using stack = new DisposableStack();
  const clients = ranges.map(() => stack.use(new ModbusSerial(plant.port)));
  await Promise.all(clients.map(({ connected }) => connected));
  await clients[0].read("discrete", 0);
  const replies = await Promise.all(clients.map((client, n) => client.read(table, ...ranges[n])));
  return { replies, asked: (await plant.takeRequests()).slice(1).map(({ address, count }) => [address, count]) };
}

for (const protocol of ["tcp", "rtu-over-tcp"]) {
  test(`over ${protocol}, reads that touch or overlap cost one request, once they have been checked`, async () => {
    await using plant = await startPlant({ protocol, ...MERGING });
    const ranges = [
      [3, 10],
      [13, 5],
      [15, 10],
    ];
    for (const [table, contents] of Object.entries({ holding: plain, coil: bits })) {
      const replies = ranges.map((range) => contents(...range));
      for (const _ of [1, 2]) expect((await readTogether(plant, table, ranges)).replies).toEqual(replies);
      expect(await readTogether(plant, table, ranges)).toEqual({ replies, asked: [[3, 22]] });
    }
  });

  test(`over ${protocol}, a tag is decoded and a refused read fails alone, round after round`, async () => {
    await using plant = await startPlant({ protocol, ...MERGING });
    const ranges = [
      [BCD16 - 2, 2],
      [BCD16, 2],
      [TABLE_SIZE - 4, 2],
      [TABLE_SIZE - 2, 10],
    ];
    for (const _ of [1, 2, 3])
      expect((await readTogether(plant, "holding", ranges)).replies).toEqual([
        [0, 0],
        [1234, 0],
        [0, 0],
        { exception: 2 },
      ]);
  });
}
