import { expect, test } from "bun:test";
import { cli, ProxyProcess, scratch } from "../support/process.ts";
import { freePort, LOOPBACK, TcpPlc } from "../support/tcp.ts";
import { read, registers } from "../support/wire.ts";

/** Whatever convert prints must pass check, which opens no socket. */
async function convert(name, text) {
  using folder = scratch();
  const { code, stdout, stderr } = await cli(["convert", folder.write(name, text)]);
  if (stdout === "") return { code, stderr, config: undefined };
  expect(await cli(["check", "-c", folder.write("mbproxy.json", stdout)])).toMatchObject({ code: 0 });
  return { code, stderr, config: JSON.parse(stdout) };
}

const NO_PATH = "{name: Pump, protocol: rtu, baudrate: 9600, bind_port: 504}";

test.concurrent("a fork's RTU URLs, names and request delay convert with nothing to report", async () => {
  const text = `
devices:
- { name: Meter, modbus: { url: "rtutcp://192.0.2.7:8899", request_delay: 0.25 }, listen: { bind: "0:5020" } }
- { modbus: { url: "rtu+tcp://192.0.2.8:8899" }, listen: { bind: "0:5021" } }`;
  const plcs = [
    { name: "Meter", host: "192.0.2.7", port: 8899, protocol: "rtu-over-tcp", connection: { requestGapMs: 250 } },
    { name: "plc-5021", protocol: "rtu-over-tcp" },
  ];
  expect(await convert("old.yaml", text)).toMatchObject({ code: 0, stderr: "", config: { plcs } });
}, 20_000);

test.concurrent("an add-on's options.json becomes a proxy that serves its device", async () => {
  using plc = await TcpPlc.start();
  plc.registers[7] = 42;
  const options = {
    upstreamhost: LOOPBACK,
    upstreamport: plc.port,
    listenport: freePort(),
    connection_time: 0.1,
    timeout: 10,
  };
  const { code, stderr, config } = await convert("options.json", JSON.stringify(options));
  expect([code, stderr]).toEqual([0, ""]);
  await using proxy = await ProxyProcess.start(config);
  using client = await proxy.connect();
  expect(await client.ask(read(7))).toEqual(registers([42]));
}, 20_000);

test.concurrent("a device that is left out is named and makes the exit code 1, and the others are converted", async () => {
  const meter = "{name: Meter, host: 192.0.2.7, port: 8899, protocol: rtutcp, bind_port: 503, timeout: 5}";
  expect(await convert("options.yaml", `modbus_devices: [${NO_PATH}, ${meter}]`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("left out: modbus_devices[0] (Pump): it has no device"),
    config: { plcs: [{ name: "Meter", listenPort: 503, protocol: "rtu-over-tcp" }] },
  });
}, 20_000);

test.concurrent("mbusd's config converts, whatever its file is called", async () => {
  expect(await convert("mbusd-ttyUSB0.conf", "# RS-485\r\ndevice = /dev/ttyUSB0\r\nmode = 8e1\r\n")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("speed: is absent"),
    config: { plcs: [{ listenPort: 502, serial: { path: "/dev/ttyUSB0", baud: 19_200, mode: "8E1" } }] },
  });
}, 20_000);

test.concurrent.each([
  [`modbus_devices: [${NO_PATH}]`, "no device of"],
  ["modbus_devices: [{host: a, bind_port: 70000}]", "from 1 to 65535"],
  ["services: {}", "has none of devices"],
])(
  "%s prints no config, and exits 2",
  async (text, message) => {
    expect(await convert("old.yaml", text)).toEqual({
      code: 2,
      stderr: expect.stringContaining(message),
      config: undefined,
    });
  },
  20_000,
);
