// Different clients on one PLC at the same time.
import { expect, setDefaultTimeout, test } from "bun:test";
import { CLIENTS, Mbpoll, ModbusSerial, Pymodbus } from "./clients.ts";
import { BCD16, plain, startPlant } from "./peers.ts";
import { TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);

const TTL_MS = 60_000;

test("one client's read fills the cache for the others, and any client's write empties it", async () => {
  await using plant = await startPlant({ defaultCacheTtlMs: TTL_MS });
  await using stack = new AsyncDisposableStack();
  const clients = CLIENTS.map((Client) => stack.use(new Client(plant.port)));
  for (const [n, writer] of clients.entries()) {
    expect(await writer.write("holding", BCD16, [1000 + n])).toBe("ok");
    for (const reader of clients) expect(await reader.read("holding", BCD16)).toEqual([1000 + n]);
    expect((await plant.takeRequests()).map(({ fc }) => fc)).toEqual([6, 3]);
  }
});

test("functions 05, 22 and 23 invalidate too", async () => {
  const cacheRanges = ["holding", "coil"].map((table) => ({ table, address: 0, count: 10, cacheTtlMs: TTL_MS }));
  await using plant = await startPlant({ cacheRanges });
  await using writer = new Pymodbus(plant.port);
  using reader = new ModbusSerial(plant.port);
  const look = async () => [...(await reader.read("holding", 1)), ...(await reader.read("coil", 1))];
  expect(await look()).toEqual([...plain(1), 0]);
  await writer.write("coil", 1, [1]);
  expect(await look()).toEqual([...plain(1), 1]);
  await writer.call("mask_write_register", { address: 1, and_mask: 0, or_mask: 22 });
  expect(await look()).toEqual([22, 1]);
  await writer.call("readwrite_registers", { read_address: 50, read_count: 1, write_address: 1, values: [23] });
  expect(await look()).toEqual([23, 1]);
  expect((await plant.takeRequests()).map(({ fc }) => fc)).toEqual([3, 1, 5, 1, 22, 3, 23, 3]);
});

test("a change made round the proxy shows once the TTL has passed", async () => {
  const ttlMs = 200;
  await using plant = await startPlant({ defaultCacheTtlMs: ttlMs });
  const client = new Mbpoll(plant.port);
  expect(await client.read("holding", BCD16)).toEqual([1234]);
  await plant.direct.write("holding", BCD16, [0x4321]);
  await Bun.sleep(ttlMs);
  expect(await client.read("holding", BCD16)).toEqual([4321]);
});

test.each([
  ["with no option set", {}],
  ["with a cache", { cacheRanges: [{ address: 0, count: 1000, cacheTtlMs: TTL_MS }] }],
  ["with merged reads", { mergeReads: true }],
  ["over RTU", { protocol: "rtu-over-tcp" }],
])("six clients of three kinds each read their own writes, %s", async (_, keys) => {
  await using plant = await startPlant(keys);
  await using stack = new AsyncDisposableStack();
  const work = async (Client, n) => {
    const client = stack.use(new Client(plant.port));
    client.unit = 1 + (n >> 1);
    for (let round = 0; round < 20; round++) {
      expect(await client.write("holding", n * 2, [n, round])).toBe("ok");
      expect(await client.read("holding", n * 2, 2)).toEqual([n, round]);
      expect(await client.read("holding", 100, 3)).toEqual(plain(100, 3, client.unit));
      expect(await client.read("input", BCD16)).toEqual([1234]);
    }
  };
  await Promise.all([...CLIENTS, ...CLIENTS].map(work));
  expect((await plant.takeRequests()).filter(({ fc }) => fc === 16)).toHaveLength(6 * 20);
  const [{ backend }] = (await plant.proxy.status()).plcs;
  expect(backend).toMatchObject({ connectsSuccess: 1, timeouts: 0, discardedReplies: 0 });
});
