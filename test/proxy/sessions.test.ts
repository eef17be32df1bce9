// A client's connection, from accept to close.
import { expect, test } from "bun:test";
import { FakeSocket } from "../support/fake-network.ts";
import { plcEntry, Rig } from "../support/rig.ts";
import { busyRig, reads, times } from "../support/traffic.ts";
import { hex, read, registers, writeRegister } from "../support/wire.ts";

const JUNK = hex("0001 0001 0006 01 03 0000 0001");
const sessionOf = (client) => client.socket.handler;

test("a client is counted and logged from connecting to leaving, and a refused one is not said to have left", () => {
  const rig = new Rig({ plc: { allowClients: ["127.0.0.1"] } });
  const client = rig.client().send(read(0));
  expect(rig.status.plcs[0]).toMatchObject({
    bytes: { upstreamIn: 12, upstreamOut: 11 },
    clients: { remoteEndpoints: [{ remote: "127.0.0.1:40000", pdusForwarded: 1 }] },
  });
  rig.client(5020, "10.0.0.1");
  client.sendRaw(JUNK);
  expect(rig.logs.map(({ event }) => event).filter((event) => /^(client|listener)/.test(event))).toEqual([
    "listener.bound",
    ...["connected", "refused", "dropped", "disconnected"].map((event) => `client.${event}`),
  ]);
});

test("a client that a reload shuts out is counted, and is gone at once though its socket closes later", () => {
  const rig = new Rig();
  rig.client().socket.terminate = () => {};
  rig.reload({ plc: { allowClients: ["10.0.0.1"] } });
  expect([rig.status.plcs[0].clients.connectionsRefused, rig.events("client.dropped").length]).toEqual([1, 1]);
  expect(rig.events("client.disconnected")).toHaveLength(1);
});

test("a client that is done is gone at once though its socket closes later", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.end = () => {};
  client.sendRaw(null);
  expect(rig.status.plcs[0].clients.connected).toBe(0);
});

test("a client that has half-closed gets every reply, past 64 requests and however slowly it reads", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.room = 0;
  client.send(...reads(100));
  sessionOf(client).onEnd();
  for (let i = 0; i < 100; i++) {
    client.socket.room = 11;
    sessionOf(client).onDrain();
    rig.advance(0);
  }
  expect([client.replies.length, client.socket.closed]).toEqual([100, true]);
});

test("after bad bytes nothing more is kept or taken, a FIN notwithstanding, and the socket is read to its end", () => {
  const rig = busyRig();
  const client = rig.client().send(read(0)).sendRaw(JUNK);
  const { length } = sessionOf(client).requests.inbox;
  client.send(writeRegister(0, 1)).sendRaw(null);
  expect([sessionOf(client).requests.inbox.length, client.socket.paused, rig.events("client.dropped").length]).toEqual([
    length,
    false,
    1,
  ]);
});

test("a client that has reset its connection is sent nothing, and leaves no timer", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.room = 0;
  rig.plc.hold();
  client.send(...times(70, (i) => writeRegister(i, 1)));
  rig.plc.step();
  client.reset();
  expect(sessionOf(client).requests.inbox).toHaveLength(0);
  rig.plc.release();
  rig.stop();
  expect([rig.plc.requests.length, rig.clock.timers]).toEqual([65, []]);
  expect(rig.events("client.dropped")).toEqual([]);
});

test("the reply to a client that has reset its connection is not counted as sent", () => {
  const rig = new Rig();
  rig.plc.hold();
  rig.client().send(writeRegister(0, 1)).reset();
  rig.plc.release();
  expect(rig.status.plcs[0].bytes).toMatchObject({ upstreamIn: 12, upstreamOut: 0 });
});

test("a client whose connection ends during a write to it is not later said to have left its replies unread", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.room = 0;
  client.socket.onWrite = () => client.socket.terminate();
  client.send(read(0));
  rig.advance(60_000);
  expect([rig.events("client.disconnected").length, rig.events("client.dropped")]).toEqual([1, []]);
});

test("a client that is dropped with a read waiting gets a reset, and no FIN before it", () => {
  const rig = busyRig({ connection: { maxClientsPerPlc: 2 } });
  const { socket } = rig.client().send(read(0)).sendRaw(null);
  const calls = [];
  for (const name of ["end", "terminate"]) socket[name] = () => calls.push(name);
  rig.client();
  expect(calls).toEqual(["terminate"]);
});

test("drain events that take nothing do not put off closing a client that does not read", () => {
  const rig = new Rig();
  const client = rig.client();
  client.socket.room = 0;
  client.send(read(0));
  rig.advance(20_000);
  sessionOf(client).onDrain();
  rig.advance(10_000);
  expect(client.socket.closed).toBe(true);
  expect(rig.events("client.dropped")[0].message).toEndWith("has not read its replies for 30 s");
});

test("hits for a client that does not read gather up to one batch of 16 KiB", () => {
  const rig = new Rig({ plc: { cacheRanges: "all", defaultCacheTtlMs: 1000 } });
  const client = rig.client().send(read(0, 125));
  client.socket.room = 0;
  client.send(...times(500, () => read(0, 125)));
  expect(rig.backend.cacheHitCount).toBe(Math.ceil(16_384 / 259));
});

test("the client that makes room is the longest idle of those that wait for nothing", () => {
  const connection = { maxClientsPerPlc: 3, backendRequestTimeoutMs: 100_000 };
  const rig = new Rig({ connection });
  rig.plc.hold();
  const clients = times(3, (n) => {
    rig.advance(1);
    return n === 0 ? rig.client().send(read(0)) : rig.client();
  });
  rig.advance(61_000);
  const newcomer = rig.client();
  expect(clients.map(({ socket }) => socket.closed)).toEqual([false, true, false]);
  for (const client of [clients[2], newcomer]) client.send(read(0));
  expect(rig.client().socket.closed).toBe(true);
});

test("a connection that is accepted after its port has closed is reset", () => {
  const rig = new Rig();
  const [accept, socket] = [rig.network.listeners.get(5020), new FakeSocket(rig.clock, "127.0.0.1")];
  rig.stop();
  expect([accept(socket), socket.closed]).toEqual([undefined, true]);
});

test("reloads that lead a client from line to line leave it one queue", () => {
  const rig = new Rig();
  const client = rig.client();
  for (const port of [503, 504, 502, 502]) rig.reload({ plc: { port } });
  expect(sessionOf(client).ways.queues.size).toBe(1);
});

test("refusals, exceptions and odd replies are each counted or logged as what they are", () => {
  const rig = new Rig();
  const client = rig.client().send([3], read(0, 0), read(0, 2));
  rig.plc.onRequest = (request) => rig.plc.reply(request, registers([1, 2]));
  client.send(read(9));
  rig.advance(1000);
  expect(rig.status.plcs[0].pdus.refused).toBe(1);
  expect(rig.backend.exceptionsByCode).toEqual({ code01: 0, code02: 0, code03: 1, code04: 0 });
  expect(rig.events("multiplex.reply.odd")).toHaveLength(1);
});

test("a client that resets is gone from every line of its port", () => {
  const rig = new Rig({ plcs: [0, 1].map((n) => plcEntry(n, { listenPort: 5020, units: [n + 1] })) });
  rig.devices[1].hold();
  rig.client().sendTo(2, read(0)).reset();
  rig.devices[1].hangUp();
  expect(rig.devices[1].requests).toHaveLength(1);
});
