import { expect, test } from "bun:test";
import { until } from "../support/tcp.ts";
import { gatewayIn } from "./namespaces.ts";

const PLC = "192.0.2.10";

test("a write that failed while the cable was out is not carried out when it is back", async () => {
  await using stack = new AsyncDisposableStack();
  const { ip, run, plugIn, start, get, poll } = await gatewayIn(stack);
  await plugIn("cable", PLC, "02:00:00:00:00:0a");
  const proxy = await start({ plcs: [{ name: "press", listenPort: 5020, host: PLC }] });
  await proxy.printed("backend.connected");
  await poll(5020, "11");
  expect(await poll(5020)).toBe("11");

  // Bytes that the PLC has not acknowledged, on any socket, also one that the proxy has closed.
  const isUnsent = async () => /^(?!SYN-SENT)\S+\s+\d+\s+[1-9]/m.test(await run("ss", "-tnH", "dst", PLC));
  await ip("link set cable down");
  const write = poll(5020, "-o10", "99");
  await until(isUnsent, "the write to wait in the kernel");
  await write;
  expect((await get(proxy, "/status.json")).plcs[0].backend.timeouts).toBe(1);
  await Bun.sleep(1000);
  await ip("link set cable up");

  await until(async () => !(await isUnsent()), "the kernel to deliver or drop the write", 30_000);
  expect(await until(() => poll(5020), "the PLC to be served", 20_000)).toBe("11");
});

test("a PLC that loses power with its connection open is in the history, though nobody asks it", async () => {
  await using stack = new AsyncDisposableStack();
  const { ip, plugIn, start, get, poll } = await gatewayIn(stack);
  await plugIn("cable", PLC, "02:00:00:00:00:0a");
  const connection = { keepalive: { tcpIdleTimeMs: 1000 } };
  const proxy = await start({ connection, plcs: [{ name: "press", listenPort: 5020, host: PLC }] });
  await until(() => poll(5020), "the PLC to be served");
  const latest = async () => (await get(proxy, "/history.json")).periods.at(-1);
  await ip("link set cable nomaster");
  expect(await until(latest, "the outage to begin", 30_000)).toMatchObject({
    plc: "press",
    state: "Down",
    toUtc: null,
  });
  await ip("link set cable master br0");
  expect(await until(async () => (await latest()).toUtc, "the outage to end", 20_000)).toBeString();
});
