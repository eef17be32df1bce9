// Devices that bend the protocol, on real sockets and in real time. test/link covers each kind on the fake clock.
import { expect, setDefaultTimeout, test } from "bun:test";
import { GeneratedDevice, runDirectly } from "../link/generated-device.ts";
import { cached, failed, frameOf, HANG_UP, RTU } from "../link/line.ts";
import { cli, entryFor, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, until } from "../support/tcp.ts";
import { exception, hex, read, registers, writeCoil, writeRegister } from "../support/wire.ts";
import { Device, IGNORE } from "./device.ts";
import { startSite } from "./site.ts";

setDefaultTimeout(60_000);

const BY_FUNCTION = { connection: { lenientFraming: true } };
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const pdusAt = (device) => device.requests.map(({ pdu }) => pdu);
const backendOf = async (proxy) => (await proxy.status()).plcs[0].backend;

/** Sends bytes, waits and hangs up as the steps say, in place of the device's own reply. */
async function play(socket, steps) {
  for (const step of steps) {
    if (typeof step === "number") await Bun.sleep(step);
    else if (step === HANG_UP) socket.destroy();
    else socket.write(Buffer.from(step));
  }
}

function playing(stepsFor) {
  let earlier = Promise.resolve();
  const counts = new WeakMap();
  return (request) => {
    const onConnection = counts.get(request.socket) ?? 0;
    counts.set(request.socket, onConnection + 1);
    const steps = stepsFor({ ...request, onConnection });
    earlier = earlier.then(() => play(request.socket, steps));
    return IGNORE;
  };
}

test.concurrent("a meter with registers four bytes wide is read", async () => {
  await using site = await startSite({ behave: () => ({ pdu: hex("04 04 001234AB") }) });
  expect(await site.client().ask(hex("04 0026 0001"))).toEqual(hex("04 04 001234AB"));
});

test.concurrent("it is written with function 10, and under lenientFraming with 06", async () => {
  const [several, single] = [hex("10 1B59 0001 04 42C80000"), hex("06 1B59 42C80000")];
  await using site = await startSite();
  expect(await site.client().ask(several)).toEqual(several.slice(0, 5));
  expect(await site.client().ask(single)).toEqual(exception(6, 3));
  await site.proxy.printed("lenientFraming");
  await site.proxy.reload({ ...site.proxy.config, ...BY_FUNCTION });
  expect(await site.client().ask(single)).toEqual(single);
  expect(pdusAt(site.device)).toEqual([several, single]);
});

test.concurrent("an exception whose length field says 2 is passed on", async () => {
  await using site = await startSite({
    behave: (request) => ({ bytes: frameOf("tcp", request, exception(4, 2), { length: 2 }) }),
  });
  expect(await site.client().ask(read(0, 1, 4))).toEqual(exception(4, 2));
});

test.concurrent("a length field that always says 6 has lenientFraming named, and is cured by it", async () => {
  const values = ({ pdu }) => registers(times(pdu[4], (n) => n + 1));
  await using site = await startSite({
    behave: (request) => ({ bytes: frameOf("tcp", request, values(request), { length: 6 }) }),
  });
  const [client, { proxy }] = [site.client(), site];
  expect(await client.ask(read(0))).toEqual(failed(3));
  await proxy.printed("mbproxy.backend.needs_setting");
  const { hint, lastError } = await backendOf(proxy);
  for (const text of [hint, lastError, proxy.stdout]) expect(text).toContain("lenientFraming");
  expect(proxy.stdout).not.toContain("no reply");
  await proxy.reload({ ...proxy.config, ...BY_FUNCTION });
  for (const pdu of [read(0), read(0, 2), read(0, 40)]) expect(await client.ask(pdu)).toEqual(values({ pdu }));
});

test.concurrent("the setting is in the log though silent units have used up its rate limit", async () => {
  const behave = (request) => (request.unit > 1 ? IGNORE : { bytes: frameOf("tcp", request, [3, 2, 0, 0], { tx: 0 }) });
  await using site = await startSite({ behave }, [{ connection: { backendRequestTimeoutMs: 200 } }]);
  const client = site.client();
  for (const unit of [2, 3, 4, 5, 6, 7, 1]) await client.ask(read(0), unit);
  await site.proxy.printed("lenientReplies");
  expect((await backendOf(site.proxy)).hint).toContain("lenientReplies");
});

test.concurrent("a vendor's frame of length 255 passes both ways", async () => {
  const pdu = times(254, (n) => (n === 0 ? 0x5a : n));
  await using site = await startSite();
  expect([await site.client().ask(pdu), pdusAt(site.device)]).toEqual([pdu, [pdu]]);
});

test.concurrent("on RTU, a clamped value is echoed", async () => {
  await using site = await startSite({ ...RTU, behave: () => ({ pdu: hex("06 000D 0064") }) });
  expect(await site.client().ask(hex("06 000D 006A"))).toEqual(hex("06 000D 0064"));
});

test.concurrent("a login outlasts three absent units", async () => {
  const loggedIn = new Set();
  await using site = await startSite({
    behave({ unit, fc, socket }) {
      if (fc === 0x41) loggedIn.add(socket);
      if (unit !== 1) return IGNORE;
      return loggedIn.has(socket) ? undefined : { pdu: exception(fc, 0x80) };
    },
  });
  const client = site.client();
  await client.ask(hex("41 25 00"));
  for (const unit of [2, 3, 4]) expect(await client.ask(read(0), unit)).toEqual(failed(3));
  expect(await site.client().ask(writeRegister(1, 2))).toEqual(writeRegister(1, 2));
  expect([site.device.connectionCount, site.device.requests.length]).toEqual([1, 5]);
});

test.concurrent("idleCloseMs releases the device, and that shows nowhere as a fault", async () => {
  using device = await Device.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(device, { connection: { idleCloseMs: 200 } })] });
  using client = await proxy.connect();
  for (const connections of [0, 1]) {
    await until(async () => (await backendOf(proxy)).state === "idle" && device.sockets.size === 0);
    expect(device.connectionCount).toBe(connections);
    expect(await backendOf(proxy)).toMatchObject({ lastError: null, hint: null });
    expect((await proxy.fetch("/readyz")).status).toBe(200);
    expect(await (await proxy.fetch("/metrics")).text()).toMatch(/^mbproxy_backend_connected\{.*\} 1$/m);
    expect(await (await proxy.fetch("/")).text()).toContain(`<tr class="${connections ? "ok" : "unproven"}"`);
    expect((await cli(["status", `${LOOPBACK}:${proxy.config.adminPort}`])).stdout).toMatch(/ idle .* OK/);
    expect(await client.ask(read(7))).toEqual(registers([7]));
  }
});

test("every write lands on a device that closes 5 ms after each reply", async () => {
  const served = [];
  const behave = playing((request) => {
    if (request.onConnection > 0) return [];
    served.push(request.pdu);
    return [frameOf("tcp", request, request.fc === 3 ? registers([1]) : request.pdu), 5, HANG_UP];
  });
  await using site = await startSite({ behave });
  const client = site.client();
  const requests = times(40, (n) => (n % 2 === 0 ? read(0) : writeRegister(1, n)));
  for (const pdu of requests) expect(await client.ask(pdu)).toEqual(pdu[0] === 3 ? registers([1]) : pdu);
  expect(served).toEqual(requests);
});

test.concurrent("on RTU, a zero before and after a reply is skipped, together or apart", async () => {
  const behave = playing((request) => {
    const frame = frameOf(RTU.protocol, request, registers([request.address]));
    return request.address % 2 === 0 ? [[0, ...frame, 0]] : [[0], 5, frame, 5, [0]];
  });
  await using site = await startSite({ ...RTU, behave });
  const client = site.client();
  for (let n = 0; n < 6; n++) expect(await client.ask(read(n))).toEqual(registers([n]));
  expect(site.device.connectionCount).toBe(1);
});

test.concurrent("on RTU, three broadcasts and a read go in order, and nothing times out", async () => {
  await using site = await startSite({ ...RTU, behave: ({ unit }) => (unit === 0 ? IGNORE : undefined) });
  const [client, writes] = [site.client(), times(3, (n) => writeRegister(1, n))];
  for (const pdu of writes) expect(await client.ask(pdu, 0)).toEqual(failed(6));
  expect(await client.ask(read(7))).toEqual(registers([7]));
  expect([pdusAt(site.device), (await backendOf(site.proxy)).timeouts]).toEqual([[...writes, read(7)], 0]);
});

test.concurrent.each(["tcp", RTU.protocol])("on %s, silent reads of unit 0 cost no broadcast", async (protocol) => {
  const habits = { protocol, behave: ({ unit }) => (unit === 0 ? IGNORE : undefined) };
  await using site = await startSite(habits, [{ connection: { backendRequestTimeoutMs: 300 } }]);
  const [client, writes] = [site.client(), times(10, (n) => writeRegister(1, n))];
  for (const pdu of [read(0), read(0), read(0), ...writes]) {
    await client.ask(read(7));
    await client.ask(pdu, 0);
  }
  expect(pdusAt(site.device).filter(([fc]) => fc === 6)).toEqual(writes);
});

test.concurrent('invalidate "unit" has a coil\'s write drop the register that holds it', async () => {
  await using site = await startSite({}, [{ ...cached(), invalidate: "unit" }]);
  const client = site.client();
  await client.ask(read(0));
  site.device.registers[0] = 8;
  expect(await client.ask(read(0))).toEqual(registers([0]));
  await client.ask(writeCoil(3, true));
  expect(await client.ask(read(0))).toEqual(registers([8]));
});

test.concurrent("a write through unit 1 drops what was cached through unit 255", async () => {
  await using site = await startSite({}, [cached()]);
  const reader = site.client({ unit: 255 });
  for (let i = 0; i < 2; i++) await reader.ask(read(0));
  await site.client().ask(writeRegister(0, 8));
  expect([await reader.ask(read(0)), site.device.requests.length]).toEqual([registers([8]), 3]);
});

test.concurrent("on RTU, a diagnostic that comes byte by byte is whole", async () => {
  const reply = hex("08 000B 001C");
  const behave = playing((request) => frameOf(RTU.protocol, request, reply).flatMap((byte) => [5, [byte]]));
  await using site = await startSite({ ...RTU, behave });
  expect(await site.client().ask(hex("08 000B 0000"))).toEqual(reply);
});

// One at a time: a stall of the test's own process would make a hang-up later than the device's habit has it.
test.each(times(8, (n) => n + 1))("generated device %d gives the same bytes as directly", async (seed) => {
  const device = new GeneratedDevice(seed);
  const habits = { protocol: device.protocol, behave: playing((request) => device.behave(request)) };
  await using site = await startSite(habits, [{ connection: device.settings }]);
  const [client, replies] = [site.client(), []];
  for (const pdu of device.script) replies.push(await client.ask(pdu));
  expect(replies, device.names.join("; ")).toEqual(runDirectly(new GeneratedDevice(seed)));
});
