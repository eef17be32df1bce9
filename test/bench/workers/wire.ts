// A unit at the end of a line whose bytes take time: wire.ts PATH BAUD GAP_MS [N], which ignores every Nth request.
// It blocks, to keep time below 1 ms.
import { readSync } from "node:fs";
import { Pty } from "../../support/pty.ts";
import { Memory, readSerialFrame, rtuFrame } from "../../support/wire.ts";

const [path, baud, gap, lostEvery] = process.argv.slice(2);
const [characterMs, gapMs] = [10_000 / Number(baud), Number(gap)];
/** A sleep overshoots, so the last of each wait is spent looking at the clock. */
const SPIN_MS = 0.3;

const pty = new Pty(path);
const memory = new Memory();
for (let i = 0; i < 65_536; i++) memory.registers[i] = i;
const [buffer, sleeper] = [Buffer.alloc(256), new Int32Array(new SharedArrayBuffer(4))];
console.log("ready");

for (let repliedAt = -Infinity, count = 1; ; count++) {
  const length = readSync(pty.fd, buffer);
  const startedAt = performance.now();
  const request = readSerialFrame("rtu", [...buffer.subarray(0, length)]);
  // After a loss the proxy may repeat a read that only a stall of this process has kept waiting. That is a collision.
  if (lostEvery && (count % Number(lostEvery) === 0 || !request || startedAt - repliedAt < gapMs)) continue;
  if (!request) throw new Error("the proxy sent bytes that are no frame");
  if (startedAt - repliedAt < gapMs) throw new Error(`a request came ${startedAt - repliedAt} ms after a reply`);
  const reply = rtuFrame(request.unit, memory.answer(request.pdu));
  repliedAt = startedAt + (length + reply.length) * characterMs + gapMs;
  Atomics.wait(sleeper, 0, 0, Math.max(0, repliedAt - performance.now() - SPIN_MS));
  while (performance.now() < repliedAt);
  pty.write(reply);
}
