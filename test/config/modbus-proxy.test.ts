import { expect, test } from "bun:test";
import { convert, pathsOf } from "../support/convert.ts";

const device = (modbus, rest = "", port = 9000) => `{modbus: {${modbus}}, listen: {bind: "0:${port}"}, ${rest}}`;
const convertDevices = (...devices) => convert(`devices: [${devices.join(", ")}]`);

test("addresses, times in seconds and unit ids carry over, and the rest is named", () => {
  const { plcs, dropped, leftOut } = convert(`
logging: { version: 1 }
devices:
- modbus: { url: "tcp://inverter.example:1502", timeout: 0.75, connection_time: 2, retries: 3 }
  listen: { bind: "0:9100" }
  unit_id_remapping: { 1: 0, 2: 247 }
- modbus: { url: "[::1]" }
  listen: { bind: "tcp://127.0.0.1:9101" }
- modbus: { url: "rfc2217://192.0.2.7:2217" }
  listen: { bind: ":9102" }`);
  expect(plcs).toMatchObject([
    {
      host: "inverter.example",
      port: 1502,
      listenHost: undefined,
      listenPort: 9100,
      unitIdMap: { 1: 0, 2: 247 },
      connection: { backendRequestTimeoutMs: 750, backendConnectTimeoutMs: 750, connectDelayMs: 2000 },
    },
    { host: "::1", port: 502, listenHost: "127.0.0.1", connection: { backendRequestTimeoutMs: 10_000 } },
  ]);
  expect(pathsOf(dropped)).toEqual(["logging", "devices[0].modbus.retries"]);
  expect(pathsOf(leftOut)).toEqual(["devices[2]"]);
});

test("its TOML form converts too", () => {
  const { document } = convert('[[devices]]\nmodbus.url = ":5020"\nlisten.bind = 9000', "old.toml");
  expect(document.plcs).toMatchObject([{ host: "127.0.0.1", port: 5020, listenPort: 9000 }]);
});

test.each([
  "url: 'rtutcp://192.0.2.7:8899'",
  "url: 'rtu+tcp://192.0.2.7:8899'",
  "url: 'tcp+rtu://192.0.2.7:8899/'",
  "url: 'RTU-over-TCP://192.0.2.7:8899'",
  "url: '192.0.2.7:8899', mode: rtuovertcp, strip_rtu_echo: false",
])("%s is RTU over TCP", (modbus) => {
  expect(convertDevices(device(modbus))).toMatchObject({
    plcs: [{ host: "192.0.2.7", port: 8899, protocol: "rtu-over-tcp" }],
    dropped: [],
    leftOut: [],
  });
});

test.each([
  ["serial+tcp:///dev/ttyS0", "neither"],
  ["serial://COM3", "not the path"],
  ["rfc2217://192.0.2.7:2217", "neither"],
  ["udp://192.0.2.7:502", "neither"],
])("%s is left out by name, and the next device is converted", (url, reason) => {
  const result = convertDevices(device(`url: '${url}', baudrate: 9600`, "name: Meter"), device("url: a", "", 9001));
  expect(result).toMatchObject({ plcs: [{ host: "a" }], dropped: [], leftOut: [expect.stringContaining(reason)] });
  expect(result.leftOut[0]).toStartWith(`devices[0] (Meter): ${url}`);
});

test("clients may speak RTU over TCP, and a device that is served on no TCP port is left out", () => {
  const on = (bind) => convert(`devices: [{modbus: {url: a}, listen: {bind: '${bind}'}}]`);
  expect(on("tcp+rtu://0:9000").plcs).toMatchObject([{ listenPort: 9000, listenProtocol: "rtu-over-tcp" }]);
  const { plcs, leftOut } = on("udp://0:9000");
  expect([plcs, pathsOf(leftOut)]).toEqual([[], ["devices[0]"]]);
});

test("a name, a delay between requests and a limit on clients carry over", () => {
  const text =
    "devices: [{name: Wärmepumpe, modbus: {url: a, request_delay: 0.25}, listen: {bind: 1, max_clients: 16}}]";
  expect(convert(text)).toMatchObject({
    plcs: [{ name: "Wärmepumpe", connection: { requestGapMs: 250, maxClientsPerPlc: 16 } }],
    dropped: [],
  });
});

test.each([
  ["2.5", 2500, []],
  ["0", 0, []],
  ["-1", 0, ["devices[0].modbus.idle_time"]],
  ["90000", 0, ["devices[0].modbus.idle_time"]],
])("an idle_time of %s is an idleCloseMs of %d", (seconds, idleCloseMs, reported) => {
  const { plcs, dropped } = convertDevices(device(`url: a, idle_time: ${seconds}`));
  expect([plcs[0].connection.idleCloseMs, pathsOf(dropped)]).toEqual([idleCloseMs, reported]);
});

test("one port may serve two devices, on two addresses", () => {
  const { plcs, dropped } = convert(`
devices:
- { modbus: { url: a }, listen: { bind: "192.0.2.1:502" } }
- { modbus: { url: b }, listen: { bind: "192.0.2.2:502" } }`);
  expect(plcs).toMatchObject([
    { name: "plc-502", host: "a", listenHost: "192.0.2.1", listenPort: 502 },
    { name: "plc-502-2", host: "b", listenHost: "192.0.2.2", listenPort: 502 },
  ]);
  expect(dropped).toEqual([]);
});

test("a name may stand under modbus, and a delay that may be in milliseconds is not guessed at", () => {
  expect(convertDevices(device("url: a, name: Battery, request_delay: 100"))).toMatchObject({
    plcs: [{ name: "Battery", connection: { requestGapMs: 0 } }],
    dropped: [expect.stringContaining("set requestGapMs yourself")],
  });
});

test("devices with bind and remote have times in milliseconds, which fall back on the file's", () => {
  const { plcs, dropped } = convert(`
devices:
- { name: inverter, bind: "0.0.0.0:5020", remote: "192.0.2.10:502" }
- { name: meter, bind: "0.0.0.0:5021", remote: "192.0.2.11:1502", timeout_ms: 800, gap_ms: 0 }
gap_ms: 50
metrics: { bind: ":9090" }`);
  expect(plcs).toMatchObject([
    { name: "inverter", listenPort: 5020, connection: { backendRequestTimeoutMs: 3000, requestGapMs: 50 } },
    { host: "192.0.2.11", port: 1502, connection: { backendRequestTimeoutMs: 800, requestGapMs: 0 } },
  ]);
  expect(pathsOf(dropped)).toEqual(["metrics"]);
});

test("a bad value in a setting that a device can do without is named, and stops nothing", () => {
  const { plcs, dropped } = convert(`
devices: [{name: [a], modbus: {url: a, mode: 7, request_delay: soon}, listen: {bind: 1, max_clients: 0}}]`);
  expect(plcs).toMatchObject([{ name: "plc-1", protocol: "tcp", connection: { requestGapMs: 0 } }]);
  expect(dropped).toHaveLength(4);
});

test("names that repeat or are missing become unique, and the others stay as written", () => {
  const long = "x".repeat(256);
  const keys = ["name: Meter", "name: Meter", "", "name: plc-3", "name: 007", `name: ${long}`, `name: ${long}`];
  const { plcs } = convertDevices(...keys.map((key, i) => device(`url: h${i}`, key, i + 1)));
  const names = ["Meter", "Meter-2", "plc-3-2", "plc-3", "007", long, expect.stringMatching(/^x+-7$/)];
  expect(plcs.map(({ name }) => name)).toEqual(names);
});

test("each of a device's listeners becomes an entry", () => {
  const { plcs, dropped } = convert(`
devices:
- modbus: { url: "inverter.example:1502", timeout: 2 }
  listeners:
  - { bind: ":5020" }
  - { bind: ":5021", unit_id_remapping: { 1: 126 }, register_conversions: [{ address: 40083 }] }`);
  const shared = { host: "inverter.example", connection: { backendRequestTimeoutMs: 2000 } };
  expect(plcs).toMatchObject([
    { ...shared, listenPort: 5020 },
    { ...shared, listenPort: 5021, unitIdMap: { 1: 126 } },
  ]);
  expect(plcs[0].unitIdMap).toEqual({});
  expect(dropped).toEqual([expect.stringMatching(/listeners\[1].register_conversions: .*unconverted/)]);
});

test.each([
  ["[{function: 3}, {function: 4}]", [], "readOnly, so writes are still refused"],
  ["[{function: 3}, {function: 6}]", undefined, "can read and write every address"],
])("a filter that allows %s leaves these writers: %p", (rules, allowWriters, message) => {
  expect(convertDevices(device("url: a", `filter: {allow: ${rules}}`))).toMatchObject({
    plcs: [{ allowWriters }],
    dropped: [expect.stringContaining(message)],
  });
});

test("an adapter that echoes requests is warned of", () => {
  const { dropped } = convertDevices(device("url: a, mode: rtuovertcp, strip_rtu_echo: true"));
  expect(dropped).toEqual([expect.stringContaining("take the echo for a reply")]);
});

test.each([
  ["plcs: []", "mbproxy's already"],
  ["services: {}", "has none of devices"],
  ["devices: 3", "devices must be a list"],
  ["- a", "[0] is not a device"],
  ["devices: [{listen: {bind: 1}}]", "devices[0].modbus.url is required"],
  ["devices: [{modbus: {url: 'a:b'}, listen: {bind: 1}}]", "a:b is not HOST:PORT"],
  ["devices: [{modbus: {url: a, timeout: soon}, listen: {bind: 1}}]", "timeout must be a number of seconds"],
])("%s is refused: %s", (text, message) => {
  expect(() => convert(text)).toThrow(message);
});
