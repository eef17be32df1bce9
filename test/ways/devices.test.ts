import { describe, expect, test } from "bun:test";
import { serialRig } from "../serial/two-wire-line.ts";
import { Rig } from "../support/rig.ts";
import { WatchedRig } from "../support/watched-rig.ts";
import { adu, asciiFrame, exception, read, registers, rtuFrame, writeRegister } from "../support/wire.ts";
import { speakAscii } from "./stage.ts";

const withAngle = (bytes) => bytes.with(0, 0x3e);

describe("ASCII", () => {
  test.each([
    ["as specified", asciiFrame],
    ["that start with >", (unit, pdu) => withAngle(asciiFrame(unit, pdu))],
    ["behind noise", (unit, pdu) => [0xff, ...asciiFrame(unit, pdu)]],
  ])("over TCP, replies %s are served", (_, frame) => {
    const rig = new Rig({ plc: { protocol: "ascii-over-tcp" } }, ({ plc }) => speakAscii(plc, frame));
    const client = rig.client();
    expect([client.ask(writeRegister(5, 7)), client.ask(read(5))]).toEqual([writeRegister(5, 7), registers([7])]);
  });

  test("over TCP, a reply may pause for most of a second", () => {
    const rig = new Rig({ plc: { protocol: "ascii-over-tcp" } }, ({ plc }) => speakAscii(plc));
    const reply = asciiFrame(1, registers([7]));
    rig.plc.hold();
    const client = rig.client().send(read(5));
    for (const part of [[0], reply.slice(0, 6), reply.slice(6)]) {
      rig.advance(900);
      rig.plc.sendRaw(part);
    }
    expect([client.pdus, rig.plc.sockets.length]).toEqual([[registers([7])], 1]);
  });

  test("on a port, replies that start with > are served", () => {
    const { line, ask } = serialRig({ wire: { protocol: "ascii" } });
    line.onRequest = (request) => line.reply(request, { change: withAngle });
    expect(ask(read(5))).toEqual(registers([1005]));
  });
});

describe("UDP", () => {
  const udpRig = (connection) => new Rig({ plc: { protocol: "udp", connection } });

  test("each request of a pipeline is a datagram of its own", () => {
    const rig = udpRig({ pipelineDepth: 4 });
    const sizes = [];
    rig.plc.socket.onWrite = (bytes) => sizes.push(bytes.length);
    rig.client().send(read(0), read(1), read(2));
    expect(sizes).toEqual([12, 12, 12]);
  });

  test("the double of a reply is not taken for a later request's, however late it comes", () => {
    const rig = udpRig({ lenientReplies: true });
    const client = rig.client();
    client.ask(read(0));
    const double = adu(rig.plc.requests[0].tx, 1, registers([666]));
    rig.plc.onRequest = (request) => {
      request.socket.deliver(double);
      rig.plc.reply(request);
    };
    for (let i = 0; i < 600; i++) expect(client.ask(read(1))).toEqual(registers([0]));
    expect(rig.backend).toMatchObject({ discardedReplies: 600, hint: null, connectsSuccess: 1 });
  });

  test("junk, and half a frame, cost nothing", () => {
    const rig = udpRig();
    rig.plc.onRequest = (request) => {
      for (const bytes of [[1], rtuFrame(1, registers([666])), adu(request.tx, 1, registers([666])).slice(0, -1)])
        request.socket.deliver(bytes);
      rig.plc.reply(request);
    };
    expect([rig.client().ask(read(1)), rig.plc.requests.length]).toEqual([registers([0]), 1]);
  });

  test("a port where nothing listens is a fault that says so, and a write is not sent again", () => {
    const rig = udpRig();
    rig.plc.onRequest = ({ socket }) => socket.end();
    const client = rig.client().send(writeRegister(0, 1));
    for (let i = 0; i < 3; i++) {
      rig.advance(300);
      client.send(read(0));
    }
    rig.advance(1000);
    expect([client.pdus[0], rig.plc.pdus.filter(([fc]) => fc === 6).length]).toEqual([exception(6, 0x0b), 1]);
    expect(rig.status.plcs[0].health).toMatchObject({
      level: "fault",
      reason: expect.stringContaining("nothing listens"),
    });
  });

  test("a reload from TCP dials anew, even while an attempt is under way", () => {
    const rig = new Rig({}, ({ plc }) => (plc.mode = "black hole"));
    let dials = 0;
    rig.network.dialUdp = () => void dials++;
    rig.reload({ plc: { protocol: "udp" } });
    expect(dials).toBe(1);
  });
});

describe.each(["rtu", "ascii"])("a second master that speaks %s", (protocol) => {
  const frame = protocol === "rtu" ? rtuFrame : asciiFrame;

  test.each([[read(5)], [read(0x4000, 10)]])("is named in the status until a minute after it has stopped", (pdu) => {
    const { rig, line, ask } = serialRig({ wire: { protocol } }, WatchedRig);
    ask(read(5));
    rig.advance(1000);
    line.talk("other", frame(1, pdu));
    rig.advance(1000);
    expect(rig.status.plcs[0]).toMatchObject({ health: { state: "Second master" }, backend: { hint: null } });
    rig.advance(65_000);
    expect([ask(read(5)), rig.status.plcs[0].health.state]).toEqual([registers([1005]), "OK"]);
  });

  test("does not get its reply served for ours", () => {
    const { line, ask } = serialRig({ wire: { protocol } });
    line.onRequest = () => {
      line.onRequest = (request) => line.reply(request);
      line.talk("other", frame(1, read(9))).onEnd((heard) => line.hear(heard));
    };
    expect(ask(read(5))).toEqual(registers([1005]));
  });
});
