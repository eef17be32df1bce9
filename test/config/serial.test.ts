import { expect, test } from "bun:test";
import { loadBytes, loadValue } from "../../src/config/load.ts";
import { convert, pathsOf } from "../support/convert.ts";

const path = "/dev/ttyUSB0";
const load = (...entries) =>
  loadValue({ plcs: entries.map((keys, i) => ({ name: `p${i}`, listenPort: 5020 + i, ...keys })) });

test("a path is enough, and means RTU at 9600 8N1", () => {
  const { config, warnings } = load({ serial: { path } });
  const serial = { path, baud: 9600, mode: "8N1", rs485: false, echo: false };
  expect([config.plcs, warnings]).toMatchObject([[{ host: path, port: 0, protocol: "rtu", serial }], []]);
});

test.each(["8E1", "8e1"])("mode %s without quotes in YAML is no number", (mode) => {
  const text = `plcs:\n- { name: a, listenPort: 502, serial: { path: ${path}, baud: "19200", mode: ${mode} } }`;
  expect(loadBytes(Buffer.from(text), "a.yaml").config.plcs[0].serial).toMatchObject({ baud: 19_200, mode: "8E1" });
});

test.each([
  [{}, "plcs[0].host: is required, or serial"],
  [{ host: path }, "give it as serial.path"],
  [{ host: "plc", serial: { path } }, "takes the place of host"],
  [{ host: "plc", protocol: "rtu" }, "use rtu-over-tcp"],
  [{ serial: path }, "plcs[0].serial: must be a set of keys"],
  [{ serial: {} }, "serial.path: is required"],
  [{ serial: { path }, protocol: "tcp" }, "must be rtu or ascii"],
  [{ serial: { path, baud: 0 } }, "serial.baud: must be a whole number"],
  [{ serial: { path, mode: "8X1" } }, "must be data bits, parity and stop bits"],
  [{ serial: { path, mode: "7E1" } }, "RTU needs 8 data bits"],
])("%j has one error", (entry, message) => {
  expect(load(entry).errors).toEqual([expect.stringContaining(message)]);
});

test("a serial port has no TLS", () => {
  expect(load({ serial: { path }, tls: { ca: "ca.pem" } }).errors).toContainEqual(
    expect.stringContaining("use listenTls"),
  );
});

test("entries on one port need one protocol, and the first one's settings win", () => {
  expect(load({ serial: { path } }, { serial: { path }, protocol: "ascii" }).errors).toEqual([
    expect.stringContaining("a port has one protocol"),
  ]);
  const second = { serial: { path, baud: 1200 }, protocol: "rtu", connection: { requestGapMs: 5 } };
  expect(pathsOf(load({ serial: { path } }, second, { serial: { path: "/dev/ttyUSB1", baud: 300 } }).warnings)).toEqual(
    ["plcs[1].serial.baud", "plcs[1].connection.requestGapMs"],
  );
});

test("each of mbusd's keys carries over or is named", () => {
  const { plcs, dropped, document } = convert(`
# The meters
device = /dev/ttyAMA0
speed = 9600
speed=38400
mode = 8o2
trx_control = rts
# trx_sysfile =
address = 192.0.2.1
port = 1502
maxconn = 8
timeout = 60
retries = 3
pause = 20
wait = 750
replyonbroadcast = yes
loglevel = 1
logfile = /var/log/mbusd.log`);
  expect(plcs).toMatchObject([
    {
      listenHost: "192.0.2.1",
      listenPort: 1502,
      serial: { path: "/dev/ttyAMA0", baud: 38_400, mode: "8O2", rs485: true },
      broadcast: "acknowledge",
      connection: { maxClientsPerPlc: 8, requestGapMs: 20, backendRequestTimeoutMs: 750 },
    },
  ]);
  expect([document.logLevel, pathsOf(dropped).sort()]).toEqual([
    "warn",
    ["logfile", "retries", "timeout", "trx_control"],
  ]);
});

test("what mbusd's file leaves out is as mbusd has it, and a bad number names its line", () => {
  expect(convert("trx_control = addc")).toMatchObject({
    dropped: [expect.stringMatching(/^speed: is absent.*19200/), expect.stringMatching(/^device: is absent/)],
    plcs: [
      {
        listenPort: 502,
        serial: { path: "/dev/ttyS0", baud: 19_200, mode: "8N1", rs485: false },
        connection: { requestGapMs: 100, backendRequestTimeoutMs: 500 },
      },
    ],
  });
  expect(() => convert("\nspeed = fast")).toThrow(expect.objectContaining({ origin: "line 2" }));
});

test.each([
  `modbus_devices: [{ device: ${path}, baudrate: 4800, parity: even, stopbits: 2, bind_port: 502 }]`,
  ...[`serial://${path}`, `rtu://${path}`, path].map(
    (url) =>
      `devices: [{ modbus: { url: "${url}", baudrate: 4800, parity: E, stopbits: 2 }, listen: { bind: ":502" } }]`,
  ),
])("%s is a serial port", (text) => {
  const plcs = [{ listenPort: 502, protocol: "rtu", serial: { path, baud: 4800, mode: "8E2" } }];
  expect(convert(text)).toMatchObject({ plcs, dropped: [], leftOut: [] });
});
