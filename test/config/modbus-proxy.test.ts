import { expect, test } from "bun:test";
import { loadValue } from "../../src/config/load.ts";
import { convertModbusProxy } from "../../src/config/modbus-proxy.ts";
import { parseDocument } from "../../src/config/parse.ts";

const convert = (text, name = "old.yml") => convertModbusProxy(parseDocument(Buffer.from(text), name));

test("addresses, times in seconds and unit ids carry over, and the rest is named", () => {
  const { document, left } = convert(`
logging: { version: 1 }
devices:
- modbus: { url: "tcp://inverter.example:1502", timeout: 0.75, connection_time: 2, retries: 3 }
  listen: { bind: "0:9100" }
  unit_id_remapping: { 1: 0, 2: 247 }
- modbus: { url: "[::1]" }
  listen: { bind: "tcp://127.0.0.1:9101" }
- modbus: { url: "serial:///dev/ttyS0" }
  listen: { bind: ":9102" }`);
  expect(loadValue(document).config.plcs).toMatchObject([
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
  expect(left.map((line) => line.split(":")[0])).toEqual(["logging", "devices[0].modbus.retries", "devices[2]"]);
});

test("its TOML form converts too", () => {
  const { document } = convert('[[devices]]\nmodbus.url = ":5020"\nlisten.bind = 9000', "old.toml");
  expect(document.plcs).toMatchObject([{ host: "127.0.0.1", port: 5020, listenPort: 9000 }]);
});

test.each([
  ["plcs: []", "devices must be a list"],
  ["devices: [{listen: {bind: 1}}]", "devices[0].modbus.url is required"],
  ["devices: [{modbus: {url: 'a:b'}, listen: {bind: 1}}]", "a:b is not HOST:PORT"],
  ["devices: [{modbus: {url: a, timeout: soon}, listen: {bind: 1}}]", "timeout must be a number of seconds"],
])("%s is refused: %s", (text, message) => {
  expect(() => convert(text)).toThrow(message);
});
