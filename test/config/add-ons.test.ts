import { expect, test } from "bun:test";
import { convert, pathsOf } from "../support/convert.ts";

const convertJson = (options) => convert(JSON.stringify(options), "options.json");
const UPSTREAM = { upstreamhost: "192.0.2.10", upstreamport: 1502, listenport: 5020, connection_time: 0.1, timeout: 4 };
const METER = { name: "Meter", host: "192.0.2.7", bind_port: 5021 };

test.each([
  ["alone", UPSTREAM],
  ["beside an empty list", { ...UPSTREAM, devices: [], filter: [] }],
  ["in a manifest", { slug: "proxy", devices: ["/dev/ttyUSB0"], options: UPSTREAM }],
  ["in a bare list", [UPSTREAM]],
])("upstreamhost %s is one PLC", (_, options) => {
  const connection = { connectDelayMs: 100, backendRequestTimeoutMs: 4000 };
  expect(convertJson(options)).toMatchObject({
    plcs: [{ name: "plc-5020", host: "192.0.2.10", port: 1502, listenPort: 5020, allowWriters: undefined, connection }],
    dropped: [],
    leftOut: [],
  });
});

test("numbered hosts have their own settings, and one that is blank or switched off is no device", () => {
  const { plcs, dropped, leftOut } = convertJson({
    ...UPSTREAM,
    ...{ enablehost2: false, upstreamhost2: "b", listenport2: 503 },
    ...{ enablehost3: true, upstreamhost3: "c", listenport3: 504, timeout3: 1, filter3: [{ function: 3 }] },
    ...{ upstreamhost4: "", listenport4: 505 },
  });
  expect(plcs).toMatchObject([
    { listenPort: 5020, allowWriters: undefined },
    { host: "c", listenPort: 504, allowWriters: [], connection: { backendRequestTimeoutMs: 1000, connectDelayMs: 0 } },
  ]);
  expect([pathsOf(dropped), leftOut]).toEqual([["upstreamhost2", "filter3"], []]);
});

test("a devices list replaces the single host, and inherits its times", () => {
  const devices = [
    { upstreamhost: "a", listenport: 502 },
    { upstreamhost: "b", listenport: 503, timeout: 5, connection_time: 0 },
    { upstreamhost: "", listenport: 504 },
  ];
  const { plcs, dropped, leftOut } = convertJson({ ...UPSTREAM, devices });
  expect(plcs).toMatchObject([
    { host: "a", connection: { backendRequestTimeoutMs: 4000, connectDelayMs: 100 } },
    { host: "b", connection: { backendRequestTimeoutMs: 5000, connectDelayMs: 0 } },
  ]);
  expect([pathsOf(dropped), pathsOf(leftOut)]).toEqual([["upstreamhost"], ["devices[2]"]]);
});

test("modbus_host is one PLC", () => {
  const { plcs } = convertJson({ listen_port: 5020, modbus_host: "a", modbus_port: 4196 });
  expect(plcs).toMatchObject([{ host: "a", port: 4196, listenPort: 5020 }]);
});

test("each of modbus_devices is converted, or left out with the reason", () => {
  const { plcs, dropped, leftOut } = convert(`
auto_detect_device: true
modbus_devices:
- { name: Inverter, host: 192.0.2.10, bind_port: 502, device: "" }
- { name: Meter, protocol: rtutcp, host: 192.0.2.7, port: "8899", bind_port: 503, timeout: 2.5, baudrate: 9600 }
- { name: Pump, device: /dev/ttyUSB0, baudrate: 9600, databits: 8, parity: N, stopbits: 1, bind_port: 504 }
- { protocol: rtu, host: 192.0.2.8, bind_port: 505 }
- { protocol: rtcpmrtu, host: 192.0.2.9, bind_port: 506 }
- { host: 192.0.2.11 }
- { bind_port: 507 }`);
  expect(plcs).toMatchObject([
    { name: "Inverter", port: 502, protocol: "tcp", connection: { backendRequestTimeoutMs: 10_000 } },
    {
      name: "Meter",
      port: 8899,
      listenPort: 503,
      protocol: "rtu-over-tcp",
      connection: { backendRequestTimeoutMs: 2500 },
    },
    { name: "Pump", listenPort: 504, protocol: "rtu", serial: { path: "/dev/ttyUSB0", baud: 9600, mode: "8N1" } },
  ]);
  expect(pathsOf(dropped)).toEqual(["modbus_devices[1].baudrate"]);
  expect(leftOut).toEqual(
    ["no device", "rtcpmrtu", "no bind_port", "no host"].map((reason) => expect.stringContaining(reason)),
  );
});

test.each([
  ["1<>10, 2 <> 20", { 1: 10, 2: 20 }],
  ['{"1": 10, "2": 20}', { 1: 10, 2: 20 }],
  ["1: 10", { 1: 10 }],
  [{ 1: 10 }, { 1: 10 }],
  ["", {}],
  ["{}", {}],
])("unit_id_remapping %j is %j", (unit_id_remapping, unitIdMap) => {
  expect(convertJson([{ ...METER, unit_id_remapping }]).plcs[0].unitIdMap).toEqual(unitIdMap);
});

test("the log level carries over in either spelling", () => {
  expect(convertJson({ ...UPSTREAM, loglevel: "DEBUG" }).document.logLevel).toBe("debug");
  expect(convertJson({ modbus_devices: [METER], log_level: "warning" }).document.logLevel).toBe("warn");
});

test.each([
  [{ upstreamhost: "" }, "upstreamhost is required"],
  [{ ...UPSTREAM, listenport: "any" }, "listenport must be a port number"],
  [{ modbus_devices: METER }, "modbus_devices must be a list"],
  [{ modbus_devices: [{ ...METER, timeout: "2,5" }] }, "timeout must be a number of seconds"],
  [{ modbus_devices: [{ ...METER, unit_id_remapping: "1-10" }] }, "must pair unit ids"],
])("%j is refused: %s", (options, message) => {
  expect(() => convertJson(options)).toThrow(message);
});

test.each([
  ["devices: [{ modbus: { url: a }, listen: { bind: ':5020' } }]", "mirror"],
  ["upstreamhost: a", "mirror"],
  ["modbus_devices: [{ host: a, bind_port: 5020 }]", "mirror"],
  ["modbus_host: a", "mirror"],
  ["device: /dev/ttyS0", undefined],
])("the clients of %s still see of a failure what they did", (text, onFailure) => {
  expect(convert(text).document.plcs[0].onFailure).toBe(onFailure);
});

test.each([(options) => options, (options) => ({ name: "mbusd", options })])(
  "an mbusd add-on's options keep their baud rate",
  (wrap) => {
    const options = { DEVICE: "/dev/ttyUSB0", BAUDRATE: 9600, MODE: "8e1", TIMEOUT: 60, LOGLEVEL: 2, OTHER: 1 };
    const { plcs, dropped, document } = convert(JSON.stringify(wrap(options)), "options.json");
    expect([plcs[0].serial, document.logLevel]).toMatchObject([
      { path: "/dev/ttyUSB0", baud: 9600, mode: "8E1" },
      "info",
    ]);
    expect(dropped).toEqual([expect.stringContaining("OTHER"), expect.stringContaining("timeout")]);
  },
);

test.each([
  ["y", true, 0],
  ["YES", true, 0],
  ["n", false, 0],
  ["no # default", false, 0],
  ["true", false, 2],
  ["yes # on", false, 2],
])("to mbusd, %j is %p", (word, isOn, doubts) => {
  const text = `device = /dev/ttyS1\nspeed = 9600\nenable_rs485 = ${word}\nreplyonbroadcast = ${word}`;
  const { plcs, dropped } = convert(text, "mbusd.conf");
  expect([plcs[0].serial.rs485, plcs[0].broadcast, dropped.length]).toEqual([
    isOn,
    isOn ? "acknowledge" : "silent",
    doubts,
  ]);
});
