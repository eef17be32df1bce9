// What the log says of a handshake, and what reloads and the wall clock do to TLS connections.
import { afterAll, expect, test } from "bun:test";
import { HANDSHAKE_TIMEOUT_MS, MAX_HANDSHAKES } from "../../src/server/handshakes.ts";
import { Rig } from "../support/rig.ts";
import { Pki } from "../support/tls.ts";
import { read, registers } from "../support/wire.ts";

const pki = new Pki();
afterAll(() => pki[Symbol.dispose]());
const { listenTls, tls } = pki;
const HELLO = [0x16];
const refusals = (rig) => rig.events("client.handshake_refused").map(({ message }) => message);

test("a client that speaks plain Modbus to a TLS port is closed at once, and the log says why", () => {
  const rig = new Rig({ plc: { listenTls } });
  expect([rig.client().send(read(0)).socket.closed, rig.plc.pdus]).toEqual([true, []]);
  expect(refusals(rig)).toEqual([expect.stringContaining("127.0.0.1: it does not speak TLS")]);
});

test("a handshake that is overdue is logged with its limit", () => {
  const rig = new Rig({ plc: { listenTls } });
  rig.client().sendRaw(HELLO);
  rig.advance(HANDSHAKE_TIMEOUT_MS);
  expect(refusals(rig)).toEqual([expect.stringContaining("did not finish within 10 s")]);
});

test("the address with the most handshakes gives one up, though another came later", () => {
  const rig = new Rig({ plc: { listenTls } });
  const [oldest] = rig.clients(MAX_HANDSHAKES - 1);
  const later = rig.client(5020, "127.0.0.2");
  rig.client();
  expect([oldest.socket.closed, later.socket.closed]).toEqual([true, false]);
});

test("a handshake outlasts a reload that keeps listenTls", () => {
  const rig = new Rig({ plc: { listenTls } });
  const client = rig.client().sendRaw(HELLO);
  rig.reload({ plc: { listenTls, readOnly: true } });
  client.socket.handshake({ subject: "CN=client", standing: () => ({ untilWallMs: Infinity }) });
  expect(client.ask(read(0))).toEqual(registers([0]));
});

function expiringClient(rig, inMs) {
  const untilWallMs = rig.clock.wallMs() + inMs;
  return rig.tlsClient("a", "127.0.0.1", (_, now) => (now > untilWallMs ? { refusal: "old" } : { untilWallMs }));
}

test("a client is closed within a minute when the wall clock is set past its certificate's end", () => {
  const rig = new Rig({ plc: { listenTls } });
  const client = expiringClient(rig, 3_600_000);
  const later = rig.clock.wallMs() + 7_200_000;
  rig.clock.wallMs = () => later;
  rig.advance(60_000);
  expect(client.socket.closed).toBe(true);
});

test("a client is closed when its certificate runs out, though another has left meanwhile", () => {
  const rig = new Rig({ plc: { listenTls } });
  const client = expiringClient(rig, 1000);
  rig.tlsClient().reset();
  rig.advance(1001);
  expect(client.socket.closed).toBe(true);
});

test.each([
  [{ tls }, "it may refuse tls.cert, or have none free"],
  [{}, "it may have none free"],
])("a device that ends each connection at once is suspected of refusing tls.cert only under tls: %#", (plc, cause) => {
  const rig = new Rig({ plc });
  for (let i = 0; i < 3; i++, rig.advance(100)) rig.plc.hangUp();
  expect(rig.backend.lastError).toEndWith(cause);
});

test("a reload cuts a back-off short only if it changes tls", () => {
  const rig = new Rig({}, ({ plc }) => {
    plc.mode = "off";
  });
  const dialsAfter = (plc) => {
    rig.reload({ plc });
    return rig.plc.dialTimes.length;
  };
  expect([{ readOnly: true }, { tls }].map(dialsAfter)).toEqual([1, 2]);
});
