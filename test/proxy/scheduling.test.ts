import { describe, expect, test } from "bun:test";
import { plcEntry, Rig } from "../support/rig.ts";
import { busyRig, FAILED_READ, reads, times } from "../support/traffic.ts";
import { adu, exception, read, registers, writeRegister } from "../support/wire.ts";

const PRIORITY = { plc: { priorityClients: ["10.0.0.0/8"] } };
const writes = (count) => times(count, (i) => writeRegister(100 + i, 1));
const [W0, W1, W2] = writes(3);

test("a priority read waits for one of the writes that came before it, not for all", () => {
  const rig = busyRig(PRIORITY);
  rig.client().send(W0, W1, W2);
  rig.client(5020, "10.0.0.1").send(read(0), read(1));
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, read(0), W1, read(1), W2]);
});

test("a write waits for one priority read, not for all", () => {
  const rig = busyRig(PRIORITY, (early) => early.client().send(W2));
  for (const n of [0, 1]) rig.client(5020, "10.0.0.1").send(read(n));
  rig.client().send(W0);
  rig.plc.release();
  expect(rig.sent()).toEqual([read(0), W0, read(1)]);
});

test("an ordinary read between them does not give writes two turns to a priority read's none", () => {
  const rig = busyRig(PRIORITY);
  rig.client().send(...reads(3, 50));
  rig.client().send(W0, W1);
  rig.client(5020, "10.0.0.1").send(read(0));
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, read(50), read(0), read(51), W1, read(52)]);
});

test("priority reads go ahead, but take at most every other turn", () => {
  const rig = busyRig(PRIORITY);
  for (const n of [50, 51]) rig.client().send(read(n));
  for (const n of [0, 1, 2]) rig.client(5020, "10.0.0.1").send(read(n));
  rig.client().send(read(52));
  rig.plc.release();
  expect(rig.sent()).toEqual([0, 50, 1, 51, 2, 52].map((n) => read(n)));
});

test("a priority read takes along the ordinary one that it shares", () => {
  const rig = busyRig(PRIORITY);
  for (const n of [50, 0]) rig.client().send(read(n));
  rig.client(5020, "10.0.0.1").send(read(0));
  rig.plc.release();
  expect(rig.sent()).toEqual([read(0), read(50)]);
});

test("a priority client's write keeps its place among the writes", () => {
  const rig = busyRig(PRIORITY);
  rig.client().send(W0, W1);
  rig.client(5020, "10.0.0.1").send(W2);
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, W1, W2]);
});

test("a reload gives priority to a client that is already connected", () => {
  const rig = busyRig();
  const client = rig.client(5020, "10.0.0.1");
  rig.reload(PRIORITY);
  rig.client().send(read(50));
  client.send(read(0));
  rig.plc.release();
  expect(rig.sent()).toEqual([read(0), read(50)]);
});

test("writes go in order of arrival, whichever connections they came on", () => {
  const rig = busyRig();
  rig.client().send(W0, W1).sendRaw(null);
  rig.client().send(W2);
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, W1, W2]);
});

test("writes go ahead of other clients' reads, and get every other turn while those wait", () => {
  const rig = busyRig();
  for (const n of [0, 1]) rig.client().send(read(n));
  rig.client().send(...writes(4));
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, read(0), W1, read(1), ...writes(4).slice(2)]);
});

test("a write is not the reads' turn, even if it came before them", () => {
  const rig = busyRig();
  for (const pdu of [W0, W1, read(0)]) rig.client().send(pdu);
  rig.plc.release();
  expect(rig.sent()).toEqual([W0, read(0), W1]);
});

test("a write never overtakes its own client's read, which goes ahead in its place, and later writes wait", () => {
  const rig = busyRig();
  for (const n of [0, 1]) rig.client().send(read(n));
  rig.client().send(read(9), W0);
  rig.client().send(W1);
  rig.plc.release();
  expect(rig.sent()).toEqual([read(9), read(0), W0, read(1), W1]);
});

test("a read that goes again keeps its turn", () => {
  const rig = new Rig({ connection: { pipelineDepth: 2 } });
  rig.plc.hold();
  for (const pdu of reads(4)) rig.client().send(pdu);
  rig.plc.hangUp();
  rig.plc.release();
  expect(rig.plc.pdus.slice(2)).toEqual(reads(4));
});

test("reads that go again stay ahead of their client's later requests, in their own order", () => {
  const rig = new Rig({ connection: { pipelineDepth: 2 } });
  rig.plc.hold();
  rig.client().send(...reads(3), W0);
  rig.plc.hangUp();
  rig.plc.release();
  expect(rig.plc.pdus.slice(2)).toEqual([...reads(3), W0]);
});

describe("clients that have sent FIN", () => {
  test("get one turn in the round between them, and are all answered", () => {
    const rig = busyRig();
    const closed = reads(3).map((pdu) => rig.client().send(pdu).sendRaw(null));
    for (const from of [50, 60]) rig.client().send(...reads(2, from));
    rig.plc.release();
    expect(rig.sent()).toEqual([0, 50, 60, 1, 51, 61, 2].map((n) => read(n)));
    expect(closed.map(({ pdus }) => pdus)).toEqual(times(3, () => [registers([0])]));
  });

  test("get no more than that turn by reading units that have never answered", () => {
    const rig = busyRig();
    for (const n of [0, 1])
      rig
        .client()
        .sendTo(2 + n, read(n))
        .sendRaw(null);
    rig.client().send(read(50));
    rig.plc.release();
    expect(rig.sent()).toEqual([0, 50, 1].map((n) => read(n)));
  });

  test("do not hold back a live client that shares their read, nor does that use up their turn", () => {
    const rig = busyRig();
    for (const n of [0, 1, 2]) rig.client().send(read(n)).sendRaw(null);
    for (const n of [50, 0, 2]) rig.client().send(read(n));
    rig.plc.release();
    expect(rig.sent()).toEqual([0, 1, 2, 50].map((n) => read(n)));
  });

  test("lose their priority", () => {
    const rig = busyRig(PRIORITY);
    rig.client().send(read(50));
    rig.client(5020, "10.0.0.1").send(read(0)).sendRaw(null);
    rig.plc.release();
    expect(rig.sent()).toEqual([read(50), read(0)]);
  });

  test("give their place at maxClientsPerPlc to a newcomer, and their writes still go", () => {
    const rig = busyRig({ connection: { maxClientsPerPlc: 3 } });
    const [live, closed] = [rig.client(), rig.client().send(read(0), W0).sendRaw(null)];
    const newcomer = rig.client().send(read(1));
    expect([live, closed, newcomer].map(({ socket }) => socket.closed)).toEqual([false, true, false]);
    rig.plc.release();
    expect(rig.sent()).toEqual([W0, read(1)]);
  });
});

describe("the queue's limit", () => {
  const BUSY = exception(3, 6);
  const fill = (rig, make = read) =>
    rig.clients(16).map((client, n) => client.send(...times(64, (i) => make(n * 64 + i))));
  const write = (n) => writeRegister(n, 1);

  test("refuses reads at 1,024, counts that as refused, and never refuses a write for them", () => {
    const rig = busyRig();
    fill(rig);
    expect(rig.client().ask(read(5000))).toEqual(BUSY);
    expect(rig.client().ask(W0)).toBeUndefined();
    expect(rig.status.plcs[0]).toMatchObject({ pdus: { refused: 1, failed: 0 }, backend: { queueDepth: 1025 } });
    expect(rig.events("multiplex.queue.full")).toHaveLength(1);
  });

  test("holds for writes apart, and a write takes no closed client's place", () => {
    const rig = busyRig();
    fill(rig, write);
    const closed = rig.client().send(read(0)).sendRaw(null);
    expect(rig.client().ask(W0)).toEqual(exception(6, 6));
    expect([closed.pdus, rig.backend.queueDepth]).toEqual([[], 1025]);
    rig.plc.step();
    expect(rig.client().ask(W0)).toBeUndefined();
  });

  test("lets a priority read in", () => {
    const rig = busyRig(PRIORITY);
    fill(rig);
    expect(rig.client(5020, "10.0.0.1").ask(read(5000))).toBeUndefined();
  });

  test("counts the reads that share a round trip once, up to maxParties", () => {
    const rig = busyRig({ resilience: { readCoalescing: { maxParties: 3 } } });
    fill(rig);
    expect(times(3, () => rig.client().ask(read(0)))).toEqual([undefined, undefined, BUSY]);
  });

  test("is not reached by 150 clients that pipeline the same 8 reads", () => {
    const rig = busyRig();
    const clients = rig.clients(150).map((client) => client.send(...reads(8)));
    rig.plc.release();
    expect(clients.flatMap(({ pdus }) => pdus)).toEqual(times(1200, () => registers([0])));
  });

  test.each([[{ plc: { shareReads: false } }], [{ resilience: { readCoalescing: { enabled: false } } }]])(
    "counts every read under %j",
    (config) => {
      const rig = busyRig(config);
      fill(rig, () => read(0));
      expect(rig.client().ask(read(0))).toEqual(BUSY);
    },
  );

  test("takes a place for a live client from the oldest read of a closed one, and only one", () => {
    const rig = busyRig();
    const writer = rig.client().send(W0).sendRaw(null);
    const [live, closed] = fill(rig);
    closed.sendRaw(null);
    expect(rig.client().ask(read(5000))).toBeUndefined();
    expect([writer.pdus, live.pdus, closed.pdus]).toEqual([[], [], [BUSY]]);
  });

  test("gives a closed client no other's place", () => {
    const rig = busyRig();
    const closed = fill(rig)[0].sendRaw(null);
    const late = rig.client();
    late.socket.room = 0;
    late.send([3]).send(read(5000)).socket.handler.onEnd();
    late.socket.room = Infinity;
    late.socket.handler.onDrain();
    expect([late.pdus[1], closed.pdus]).toEqual([BUSY, []]);
  });

  test("lets no read of an entry with shareReads off in on another's place", () => {
    const rig = busyRig({ plcs: [plcEntry(0), plcEntry(1, { port: 502, shareReads: false })] });
    fill(rig);
    expect(rig.client(5021).ask(read(0))).toEqual(BUSY);
  });
});

describe("maxQueueWaitMs", () => {
  test("ends each request at its own time", () => {
    const rig = busyRig({ connection: { maxQueueWaitMs: 1000 } });
    const first = rig.client().send(read(0));
    rig.advance(500);
    const second = rig.client().send(read(1));
    rig.advance(999);
    expect([first.pdus, second.pdus]).toEqual([[FAILED_READ], []]);
    rig.advance(1);
    expect([second.pdus, rig.events("multiplex.request.expired").length]).toEqual([[FAILED_READ], 2]);
  });

  test("follows a reload, for the requests that are waiting", () => {
    const rig = busyRig();
    const client = rig.client().send(read(0));
    rig.reload({ connection: { maxQueueWaitMs: 100 } });
    rig.advance(100);
    expect(client.pdus).toEqual([FAILED_READ]);
  });

  test("holds for a read that goes again", () => {
    const rig = new Rig({ connection: { maxQueueWaitMs: 1000, connectDelayMs: 700 } });
    rig.plc.hold();
    const client = rig.client().send(read(0));
    rig.advance(800);
    rig.reload({ connection: { maxQueueWaitMs: 900, connectDelayMs: 700 } });
    rig.plc.hangUp();
    rig.advance(100);
    expect(client.pdus).toEqual([FAILED_READ]);
  });
});

test("a read goes at once, but a write waits out the turn of the loop, in case the PLC has hung up", () => {
  const rig = new Rig();
  const client = rig.client().send(W0);
  const sentAtOnce = [read(0), W1].map((pdu) => {
    client.socket.deliver(adu(1, 1, pdu));
    const sent = rig.plc.pdus.at(-1);
    rig.advance(0);
    return sent;
  });
  expect([sentAtOnce, rig.plc.pdus]).toEqual([
    [read(0), read(0)],
    [W0, read(0), W1],
  ]);
});

test("a read that goes again takes its client's next read out of the round trip that it was to share", () => {
  const rig = new Rig(PRIORITY);
  rig.plc.hold();
  rig.client().send(read(0), read(1));
  rig.client(5020, "10.0.0.1").send(read(1));
  rig.plc.hangUp();
  rig.plc.release();
  expect(rig.plc.pdus.slice(1)).toEqual([read(1), read(0), read(1)]);
});

test("priority reads that go again keep their order", () => {
  const rig = new Rig({ ...PRIORITY, connection: { pipelineDepth: 2 } });
  rig.plc.hold();
  for (const pdu of reads(2)) rig.client(5020, "10.0.0.1").send(pdu);
  rig.plc.hangUp();
  rig.plc.release();
  expect(rig.plc.pdus.slice(2)).toEqual(reads(2));
});

test("the first request to a unit keeps its turn while nothing is silent", () => {
  const rig = busyRig();
  rig.client().sendTo(2, read(0));
  rig.client().send(read(1));
  rig.plc.release();
  expect(rig.sent()).toEqual(reads(2));
});

test("requests that fail because the PLC is unreachable fail once each, and none is said to have expired", () => {
  const rig = new Rig({}, ({ plc }) => Object.assign(plc, { mode: "black hole" }));
  rig.client().send(W0, W1, read(0));
  rig.advance(3000);
  expect(rig.status.plcs[0]).toMatchObject({ pdus: { failed: 3 }, backend: { queueDepth: 0 } });
  expect(rig.events("multiplex.request.expired")).toEqual([]);
});

test("a dropped connection counts once, if it fails any request", () => {
  const rig = new Rig({ connection: { pipelineDepth: 4, maxQueueWaitMs: 100 } });
  rig.plc.hold();
  rig.client().send(read(0));
  rig.plc.hangUp();
  rig.plc.step();
  rig.client().send(read(0));
  rig.advance(3000);
  expect(rig.backend).toMatchObject({ disconnectCascades: 0, timeouts: 1 });
  rig.client().send(read(0));
  rig.client().send(read(1));
  rig.plc.switchOff();
  expect(rig.backend).toMatchObject({ disconnectCascades: 1, timeouts: 1 });
});

test("a line that stops while it waits for the end of the turn leaves no timer", () => {
  const rig = new Rig({ connection: { pipelineDepth: 2 } });
  const { socket } = rig.client();
  socket.deliver([0, 1, 0, 0, 0, 6, 1, ...read(0)]);
  socket.terminate();
  rig.gateway.service.stop(() => {});
  expect(rig.clock.timers).toEqual([]);
});
