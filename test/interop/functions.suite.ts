// Every client against pymodbus, over each protocol that the proxy speaks to a PLC.
import { afterAll, beforeAll, describe, expect, setDefaultTimeout, test } from "bun:test";
import { CLIENTS, Mbpoll, ModbusSerial, Pymodbus } from "./clients.ts";
import { BCD16, BEYOND, bits, IDENTITY, plain, startPlant, UINT32, WORDS } from "./peers.ts";
import { TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);

for (const protocol of ["tcp", "rtu-over-tcp"]) {
  for (const Client of CLIENTS) {
    describe(`${Client.label} to pymodbus over ${protocol}`, () => {
      const stack = new AsyncDisposableStack();
      let plant;
      let client;
      beforeAll(async () => {
        plant = stack.use(await startPlant({ protocol }));
        client = stack.use(new Client(plant.port));
      });
      afterAll(() => stack.disposeAsync());

      test("plain registers pass untouched, up to the largest read and write", async () => {
        expect(await client.read("holding", 0, 125)).toEqual(plain(0, 125));
        expect(await client.read("input", 7, 2)).toEqual(plain(7, 2));
        expect(await client.write("holding", 200, plain(600, 123))).toBe("ok");
        expect(await plant.direct.read("holding", 200, 123)).toEqual(plain(600, 123));
      });

      test("BCD reads as integers from both tables", async () => {
        expect(await client.read("input", BCD16 - 1, 3)).toEqual([0, 1234, 0]);
        for (const table of ["holding", "input"]) {
          expect(await client.read(table, WORDS, 2)).toEqual([5678, 1234]);
          expect(await client.read(table, UINT32, 2)).toEqual([12345678 & 0xffff, 12345678 >> 16]);
        }
      });

      test.each([
        ["16-bit", BCD16, [9876], [0x9876]],
        ["16-bit among plain registers", BCD16 - 1, [4321, 4321, 4321], [4321, 0x4321, 4321]],
        ["32-bit words", WORDS, [4321, 8765], [0x4321, 0x8765]],
        ["uint32", UINT32, [87654321 & 0xffff, 87654321 >> 16], [0x4321, 0x8765]],
      ])("a write arrives as BCD and reads back: %s", async (_, address, values, raw) => {
        const before = await plant.direct.read("holding", address, raw.length);
        expect(await client.write("holding", address, values)).toBe("ok");
        expect(await plant.direct.read("holding", address, raw.length)).toEqual(raw);
        expect(await client.read("holding", address, raw.length)).toEqual(values);
        await plant.direct.write("holding", address, before);
      });

      test("what BCD cannot hold is refused, and never reaches the PLC", async () => {
        await plant.takeRequests();
        expect(await client.write("holding", BCD16, [10000])).toEqual({ exception: 3 });
        expect(await client.read("holding", UINT32, 1)).toEqual({ exception: 2 });
        expect(await plant.takeRequests()).toEqual([]);
      });

      test("coils and discrete inputs are read and written", async () => {
        expect(await client.read("coil", 1, 19)).toEqual(bits(1, 19));
        expect(await client.read("discrete", 2, 9)).toEqual(bits(2, 9));
        expect(await client.write("coil", 100, [1])).toBe("ok");
        expect(await client.write("coil", 101, [1, 0, 1, 1, 0, 0, 1, 1, 1])).toBe("ok");
        expect(await plant.direct.read("coil", 100, 10)).toEqual([1, 1, 0, 1, 1, 0, 0, 1, 1, 1]);
      });

      test("a write arrives once, with its own function code", async () => {
        await plant.takeRequests();
        for (const table of ["coil", "holding"]) {
          for (const values of [[1], [1, 1]]) await client.write(table, 500, values);
        }
        expect((await plant.takeRequests()).map(({ fc }) => fc)).toEqual([5, 15, 6, 16]);
      });

      test("the PLC's exceptions pass through, and the connection goes on", async () => {
        for (const table of ["coil", "discrete", "holding", "input"]) {
          expect(await client.read(table, BEYOND)).toEqual({ exception: 2 });
        }
        expect(await client.write("holding", BEYOND, [1, 2])).toEqual({ exception: 2 });
        expect(await client.read("holding", 5)).toEqual(plain(5));
      });

      test("each unit id reaches its own device", async () => {
        for (const unit of [3, 2, 1]) {
          client.unit = unit;
          expect(await client.read("holding", 5)).toEqual(plain(5, 1, unit));
        }
      });

      if (Client === Mbpoll) {
        test("a uint32 tag is what mbpoll calls a 32-bit integer", async () => {
          expect(await client.read("int32", UINT32)).toEqual([12345678]);
        });
      }

      if (Client === ModbusSerial) {
        test("function 22 masks a plain register", async () => {
          await client.write("holding", 400, [0x12]);
          await client.call("maskWriteRegister", 400, 0xf2, 0x25);
          expect(await plant.direct.read("holding", 400)).toEqual([0x17]);
        });

        test("function 43/14 brings the PLC's identity", async () => {
          expect((await client.call("readDeviceIdentification", 1, 0)).data).toEqual(IDENTITY);
        });
      }

      if (Client === Pymodbus) {
        test("function 22 masks a plain register, and is refused on a tag", async () => {
          const masks = { and_mask: 0xf2, or_mask: 0x25 };
          await client.write("holding", 400, [0x12]);
          expect(await client.call("mask_write_register", { address: 400, ...masks })).toMatchObject(masks);
          expect(await plant.direct.read("holding", 400)).toEqual([0x17]);
          expect(await client.call("mask_write_register", { address: BCD16, ...masks })).toEqual({ exception: 2 });
        });

        test("function 23 converts what it writes and what it reads", async () => {
          const args = { read_address: WORDS, read_count: 2, write_address: BCD16, values: [2468] };
          expect((await client.call("readwrite_registers", args)).registers).toEqual([5678, 1234]);
          expect(await plant.direct.read("holding", BCD16)).toEqual([0x2468]);
        });

        test("function 43/14 brings the PLC's identity", async () => {
          expect((await client.call("read_device_information", { read_code: 1 })).information).toEqual(IDENTITY);
        });

        test.each([
          ["read_exception_status", {}],
          ["diag_read_diagnostic_register", {}],
          ["diag_get_comm_event_counter", {}],
          ["report_device_id", {}],
          ["read_fifo_queue", { address: 0 }],
        ])("%s gets what it gets from the PLC itself", async (method, args) => {
          expect(await client.call(method, args)).toEqual(await plant.direct.call(method, args));
        });
      }

      test("all of that took one connection, and no reply was lost or discarded", async () => {
        const [{ backend }] = (await plant.proxy.status()).plcs;
        expect(backend).toMatchObject({ connectsSuccess: 1, timeouts: 0, discardedReplies: 0 });
      });
    });
  }
}
