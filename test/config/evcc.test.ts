import { expect, test } from "bun:test";
import { convert, pathsOf } from "../support/convert.ts";

const LIST = `
  - { port: 5021, uri: 192.0.2.2 }
  - { port: 5022, uri: "192.0.2.3:8899", rtu: true, readonly: deny, timeout: 1.5s, delay: 50ms }
  - { port: 5023, device: /dev/ttyUSB0, baudrate: 19200, comset: 8E1, readonly: true, id: 3 }
  - { port: 5024, uri: 192.0.2.4, udp: true }`;

test.each([`modbusproxy:${LIST}`, LIST])("each item is a PLC, under its key or as a bare list", (text) => {
  const { plcs, dropped, leftOut } = convert(text);
  expect(plcs).toMatchObject([
    { listenPort: 5021, host: "192.0.2.2", port: 502, protocol: "tcp", allowWriters: undefined },
    {
      port: 8899,
      protocol: "rtu-over-tcp",
      allowWriters: [],
      connection: { backendRequestTimeoutMs: 1500, requestGapMs: 50 },
    },
    { serial: { path: "/dev/ttyUSB0", baud: 19_200, mode: "8E1" }, protocol: "rtu", allowWriters: [] },
  ]);
  expect(pathsOf([...dropped, ...leftOut]).map((path) => path.replace("modbusproxy", ""))).toEqual([
    "[2].id",
    "[2].readonly",
    "[3]",
  ]);
});

test("the rest of evcc's file is named, and none of its values is shown", () => {
  const { dropped, document } = convert(
    `sponsortoken: hush\nmeters: [{ name: grid }]\nmodbusproxy: [{ port: 5021, uri: a }]`,
  );
  expect(dropped).toEqual([expect.stringContaining("(sponsortoken, meters) stays with evcc")]);
  expect(JSON.stringify([dropped, document])).not.toContain("hush");
});

test.each([
  ["{ port: 1, uri: a, readonly: maybe }", "must be deny, true or false"],
  ["{ port: 1, uri: a, device: /dev/x }", "either uri or device"],
  ["{ port: 1, device: /dev/x, comset: 8N1 }", "baudrate is required"],
  ["{ port: 1, uri: 'udp://a' }", "is not HOST:PORT"],
  ["{ uri: a }", "port is required"],
])("%s is refused", (item, message) => expect(() => convert(`modbusproxy: [${item}]`)).toThrow(message));
