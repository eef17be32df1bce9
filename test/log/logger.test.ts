import { expect, test } from "bun:test";
import { Logger } from "../../src/log/logger.ts";
import { STATE_SETTLES_MS } from "../../src/log/rate-limit.ts";
import { Rig } from "../support/rig.ts";
import { read } from "../support/wire.ts";

function logged() {
  const rig = new Rig();
  const lines = [];
  const logger = new Logger(rig.clock, { write: (line) => lines.push(line) });
  rig.gateway.environment.log.emit = (...line) => logger.emit(...line);
  return { rig, logger, lines, lastWord: () => /mbproxy\.([\w.]+)/.exec(lines.at(-1))[1] };
}

test.each([
  [7, "device.disappeared"],
  [8, "backend.connected"],
])("after %d changes in a minute, the last word is %s, and the log is short", (changes, word) => {
  const { rig, lines, lastWord } = logged();
  const client = rig.client();
  for (let i = 0; i < changes; i++, rig.advance(3000)) {
    if (i % 2 === 0) rig.plc.switchOff();
    else rig.plc.mode = "on";
    client.send(read(0));
  }
  rig.advance(STATE_SETTLES_MS);
  expect([lastWord(), lines.length < 5]).toEqual([word, true]);
});

test("a dropped connection is not the last word, even at a shutdown", () => {
  const { rig, logger, lastWord } = logged();
  rig.plc.onRequest = (request) =>
    rig.plc.requests.length % 2 === 1 ? request.socket.deliver(null) : rig.plc.reply(request);
  const client = rig.client();
  for (let i = 0; i < 3; i++, rig.advance(1000)) client.send(read(0));
  logger.writeHeld();
  expect(lastWord()).toBe("backend.connected");
});

test("a line has pino's level, the time, the event, its fields and then the message, which is never a template", () => {
  const { logger, lines } = logged();
  logger.emit("client.connected", "hidden");
  logger.setLevel("debug");
  logger.emit("client.connected", '100%s "full"\n', { plc: "Öfen" });
  logger.setLevel("silent");
  logger.emit("admin.request_failed", "hidden");
  expect(lines).toEqual([
    '{"level":20,"time":"2026-01-01T00:00:00.000Z","event":"mbproxy.client.connected","plc":"Öfen","msg":"100%s \\"full\\"\\n"}\n',
  ]);
});
