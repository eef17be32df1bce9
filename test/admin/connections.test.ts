import { expect, test } from "bun:test";
import { HTTP_PATIENCE_MS, HttpConnections, MAX_HEAD_BYTES, STREAM_TYPE } from "../../src/admin/connections.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { until } from "../support/tcp.ts";

const echo = ({ method, url, headers }) => new Response(`${method} ${url} ${headers.get("a")}`);

function server(handler = echo) {
  const clock = new FakeClock();
  const connections = new HttpConnections(clock, 3, handler);
  const connect = (text = "", room = Infinity) => {
    const peer = { got: "", room, closedBy: undefined };
    const close = (how) => () => {
      peer.closedBy ??= how;
      peer.handler.onClose();
    };
    const write = (bytes, offset, length) => {
      const taken = Math.min(length, peer.room);
      peer.room -= taken;
      peer.got += Buffer.from(bytes.subarray(offset, offset + taken));
      return taken;
    };
    peer.handler = connections.accept({ write, end: close("end"), terminate: close("reset"), setKeepAlive() {} });
    if (text) peer.handler.onData(Buffer.from(text));
    return peer;
  };
  return { clock, connect };
}

test("a request may come byte by byte, and its reply be read slowly after a half-close", async () => {
  const peer = server().connect("", 10);
  for (const byte of Buffer.from("GET /ö?x HTTP/1.1\r\nA:  b:c \r\n\r\n")) peer.handler.onData(Uint8Array.of(byte));
  peer.handler.onEnd();
  await until(() => peer.got);
  expect([peer.got, peer.closedBy]).toEqual(["HTTP/1.1 2", undefined]);
  peer.room = Infinity;
  peer.handler.onDrain();
  expect(await until(() => peer.closedBy)).toBe("end");
  expect(peer.got).toMatch(/\r\nDate: .* GMT\r\n.*\r\n\r\nGET http:\/\/mbproxy\/%c3%b6\?x b:c$/is);
});

test.each([
  ["hello\r\n\r\n", 400],
  ["GET / HTTP/1.1\r\nno colon\r\n\r\n", 400],
  [`GET / HTTP/1.1\r\nA: ${"a".repeat(MAX_HEAD_BYTES)}`, 431],
  ["GET http://gateway:8080/ HTTP/1.0\n\n", 200],
  ["GET / HTTP/1.1\r\nHost: [no such\r\n\r\nGET / HTTP/1.1\r\n\r\n", 200],
])("odd request %# gets its status, once", async (text, status) => {
  const peer = server().connect(text);
  expect([await until(() => peer.closedBy), peer.got.match(/(?<=HTTP\/1.1 )\d+/g)]).toEqual(["end", [`${status}`]]);
});

test("a reply that is not read is given up", async () => {
  const { clock, connect } = server();
  const peer = connect("GET / HTTP/1.1\r\n\r\n", 5);
  await until(() => peer.got);
  clock.advance(HTTP_PATIENCE_MS);
  expect(peer.closedBy).toBe("reset");
});

function streaming() {
  const seen = { pulls: 0, isCancelled: false };
  const source = {
    async pull(controller) {
      await Bun.sleep(1);
      if (!seen.isCancelled) controller.enqueue(Buffer.from(`${++seen.pulls}`.padEnd(50_000)));
    },
    cancel() {
      seen.isCancelled = true;
    },
  };
  const headers = { "content-type": STREAM_TYPE };
  return { seen, ...server(() => new Response(new ReadableStream(source, { highWaterMark: 0 }), { headers })) };
}

test("at the cap the oldest idle connection gives way, and a stream is pulled only as it is read", async () => {
  const { clock, connect, seen } = streaming();
  const stream = connect("GET / HTTP/1.1\r\n\r\n", 500);
  await until(() => stream.got);
  const idle = [connect("GET"), connect(), connect()];
  expect([stream, ...idle].map(({ closedBy }) => closedBy)).toEqual([undefined, "end", undefined, undefined]);
  clock.advance(HTTP_PATIENCE_MS);
  expect([stream, ...idle].map(({ closedBy }) => closedBy)).toEqual([undefined, "end", "end", "end"]);
  await Bun.sleep(50);
  expect(seen.pulls).toBeLessThan(8);
  stream.handler.onEnd();
  expect(await until(() => seen.isCancelled)).toBe(true);
});

test.each([
  ["1.1", true],
  ["1.0", false],
])("a stream to an HTTP/%s client has chunks: %p", async (version, hasChunks) => {
  const peer = streaming().connect(`GET / HTTP/${version}\r\n\r\n`, 500);
  await until(() => peer.room === 0);
  peer.handler.onClose();
  expect(/chunked|c350\r/i.test(peer.got)).toBe(hasChunks);
});
