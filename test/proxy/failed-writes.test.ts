// When a write fails, the writes that its client sent to that unit before it could know fail too.
import { expect, test } from "bun:test";
import { MAX_BACKLOG_BYTES } from "../../src/server/failed-writes.ts";
import { Rig } from "../support/rig.ts";
import { busyRig, FAILED_WRITE, reads, times } from "../support/traffic.ts";
import { adu, exception, read, registers, writeRegister } from "../support/wire.ts";

const SHORT_WAIT = { connection: { maxQueueWaitMs: 1000 } };
const write = (n) => writeRegister(500 + n, 1);
const writesAt = (rig) => rig.plc.pdus.filter(([fc]) => fc === 6);

test("a write sent after the client was told goes, though the socket has been paused all along", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0), ...reads(200));
  client.send(write(1));
  rig.advance(1000);
  expect([client.pdus[0], client.socket.paused]).toEqual([FAILED_WRITE, true]);
  client.send(write(2));
  rig.plc.release();
  expect(writesAt(rig)).toEqual([write(2)]);
});

test("the writes behind a failed one fail with it, but not its reads, nor other clients' writes", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  client.send(read(0), write(1));
  rig.client().send(write(2));
  rig.advance(500);
  rig.plc.release();
  expect(client.pdus).toEqual([FAILED_WRITE, registers([0]), FAILED_WRITE]);
  expect(client.ask(write(3))).toEqual(write(3));
  expect(writesAt(rig)).toEqual([write(2), write(3)]);
});

test("a write that comes before the failure has been reported fails too", () => {
  const rig = new Rig(SHORT_WAIT);
  rig.plc.hold();
  const client = rig.client().send(read(0), write(0));
  rig.advance(1000);
  client.send(write(1));
  rig.plc.release();
  expect([client.pdus, writesAt(rig)]).toEqual([[registers([0]), FAILED_WRITE, FAILED_WRITE], []]);
});

test("so does one whose first bytes had come", () => {
  const rig = busyRig(SHORT_WAIT);
  const frame = adu(9, 1, write(1));
  const client = rig.client().send(write(0)).sendRaw(frame.slice(0, 1));
  rig.advance(1000);
  rig.plc.release();
  client.sendRaw(frame.slice(1)).send(write(2));
  client.sendRaw(frame.slice(0, 1)).sendRaw(frame.slice(1));
  expect(client.pdus).toEqual([FAILED_WRITE, FAILED_WRITE, write(2), write(1)]);
});

test("a recipe that waits in a paused socket has no hole, and the next one goes", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  for (let n = 1; n <= 200; n++) client.send(write(n));
  expect(client.socket.paused).toBe(true);
  rig.advance(500);
  rig.plc.release();
  expect(client.pdus).toEqual(times(201, () => FAILED_WRITE));
  client.send(write(300));
  expect(writesAt(rig)).toEqual([write(300)]);
});

test("a backlog is read ahead only up to a bound, and the writes beyond that fail all the same", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  const chunks = Math.ceil(MAX_BACKLOG_BYTES / 12 / 500) + 2;
  for (let n = 0; n < chunks; n++) client.send(...times(500, () => read(0)));
  client.send(write(1));
  rig.advance(500);
  expect([client.socket.paused, client.socket.held.length]).toEqual([true, 2]);
  rig.plc.release();
  client.send(write(2));
  expect([client.replies.length, writesAt(rig)]).toEqual([chunks * 500 + 3, [write(2)]]);
});

test("a socket that is paused and resumed again while its backlog is read is still read to the end", () => {
  const rig = busyRig(SHORT_WAIT);
  const { plc, clock } = rig;
  const client = rig.client().send(write(0));
  rig.advance(500);
  client.send(...reads(70));
  client.send(...times(Math.ceil(MAX_BACKLOG_BYTES / 12), () => read(0)));
  client.send(write(1));
  // Replies make room in the turn of the loop after the second pause, before the wait for the first backlog is over.
  client.socket.pause = () => {
    delete client.socket.pause;
    client.socket.pause();
    clock.after(0, () => times(20, () => plc.reply(plc.requests.at(-1))));
  };
  rig.advance(500);
  plc.release();
  expect([client.pdus.at(-1), writesAt(rig)]).toEqual([FAILED_WRITE, []]);
});

test("a write sent once the client has been told goes, though later failures are still to be reported", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  client.send(read(0), write(1));
  rig.advance(500);
  client.send(write(2));
  rig.plc.release();
  expect(writesAt(rig)).toEqual([write(2)]);
});

test("so does one that is the first thing to come after a paused socket was resumed", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  client.send(...reads(70));
  rig.advance(600);
  client.send(write(1));
  rig.plc.release();
  expect([writesAt(rig), client.pdus.filter(([fc]) => fc === 3).length]).toEqual([[write(1)], 70]);
});

test.each(["acknowledge", "silent"])(
  "under broadcast %j, any other write that is lost or unsent gets 0B",
  (broadcast) => {
    const rig = new Rig({ ...SHORT_WAIT, plc: { broadcast } });
    rig.plc.hold();
    const clients = rig.clients(2).map((client) => client.send(write(0)));
    rig.advance(3000);
    expect(clients.map(({ pdus }) => pdus)).toEqual([[FAILED_WRITE], [FAILED_WRITE]]);
  },
);

test("a client that has reset its connection gets no hole either", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  client.send(write(1)).reset();
  rig.advance(500);
  rig.plc.release();
  expect(writesAt(rig)).toEqual([]);
});

test("a write that finds the queue full fails those behind it, and none before it", () => {
  const rig = busyRig();
  const client = rig.client().send(write(0));
  for (const [n, other] of rig.clients(16).entries()) other.send(...times(n === 0 ? 63 : 64, () => write(9)));
  client.send(write(1), write(2));
  rig.plc.release();
  expect(client.pdus).toEqual([write(0), exception(6, 6), FAILED_WRITE]);
});

test("a failed read fails no write", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(read(0));
  rig.advance(500);
  client.send(write(0));
  rig.advance(500);
  rig.plc.release();
  expect(writesAt(rig)).toEqual([write(0)]);
});

test("a write that times out takes along its client's later writes to that unit, and no others", () => {
  const rig = new Rig();
  rig.plc.onRequest = (request) => request.unit === 2 || rig.plc.reply(request);
  const client = rig.client().sendRaw([1, 2, 3, 2, 4].flatMap((unit, n) => adu(n, unit, write(n))));
  const other = rig.client().sendTo(3, write(9));
  rig.advance(3000);
  expect(client.pdus).toEqual([write(0), FAILED_WRITE, write(2), FAILED_WRITE, write(4)]);
  expect([writesAt(rig), other.pdus]).toEqual([[0, 1, 2, 4, 9].map(write), [write(9)]]);
});

test("so does one that was not sent, also for writes that are not yet taken", () => {
  const rig = busyRig(SHORT_WAIT);
  const client = rig.client().send(write(0));
  rig.advance(500);
  client
    .send(...reads(70))
    .sendTo(2, write(1))
    .send(write(2));
  rig.advance(500);
  rig.plc.release();
  expect(writesAt(rig)).toEqual([write(1)]);
});

test("a write's timeout resets the connection, so that the kernel cannot deliver it later", () => {
  const rig = new Rig();
  const { socket } = rig.plc;
  socket.terminate = () => Object.assign(socket, { wasReset: true }).end();
  rig.plc.hold();
  rig.client().send(write(0));
  rig.advance(3000);
  expect([socket.wasReset, rig.plc.sockets.length]).toEqual([true, 2]);
});

test.each([
  ["is still there", () => {}, 1],
  ["has sent FIN", (client) => client.sendRaw(null), 0],
  ["has reset", (client) => client.reset(), 0],
])("a write whose client %s, and that has waited one timeout and 500 ms", (_, leave, count) => {
  for (const waitMs of [3499, 3500]) {
    const rig = new Rig({ connection: { connectDelayMs: waitMs } });
    leave(rig.client().send(write(0)));
    rig.advance(5000);
    expect(writesAt(rig)).toHaveLength(waitMs < 3500 ? 1 : count);
  }
});

test("nor does a write that the proxy refuses for what it says", () => {
  const rig = new Rig({ bcdTags: { global: [{ address: 0 }] } });
  const client = rig.client().send(writeRegister(0, 10_000), write(1));
  expect(client.pdus).toEqual([exception(6, 3), write(1)]);
});

test("a write that was waiting in the socket when the one before it failed fails too", () => {
  const rig = new Rig({ connection: { idleCloseMs: 1000 } });
  const client = rig.client();
  rig.plc.mode = "off";
  client.socket.deliver(adu(1, 1, write(0)));
  // As after a stall: the attempt to connect fails, and only then are the bytes read that came meanwhile.
  rig.clock.after(0, () => client.socket.deliver(adu(2, 1, write(1))));
  rig.advance(0);
  rig.plc.mode = "on";
  rig.advance(1000);
  expect([client.pdus, writesAt(rig)]).toEqual([[FAILED_WRITE, FAILED_WRITE], []]);
});
