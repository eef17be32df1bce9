// A client that sends without pause and never reads must cost neither memory nor the other clients' service.
import { once } from "node:events";
import net from "node:net";
import { entryFor, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, TcpPlc } from "../support/tcp.ts";
import { adu, read, readWrite, registers, writeRegisters } from "../support/wire.ts";
import { attempt, usage, verdict } from "./measure.ts";

const MAX_PEAK_MB = 110;
const MAX_WAIT_MS = 1000;
const FLOOD_MS = 4000;
/** Far over the memory limit, so that a proxy that buffered it all would miss. */
const MAX_FLOOD_BYTES = 256e6;
const [CACHED, PLAIN, BYSTANDER] = [0, 1000, 9000];

const FLOODS = {
  "uncached reads": (n) => read(PLAIN + n, 125),
  "large cache hits": () => read(CACHED, 125),
  // The most requests that fit before the replies fill the kernel's buffers.
  "small cache hits": () => read(CACHED, 1),
  writes: (n) => writeRegisters(PLAIN, new Array(123).fill(n)),
  "writes with large replies": (n) => readWrite(PLAIN, 125, PLAIN, [n]),
};

async function pour(socket, chunk, over) {
  let bytes = 0;
  while (
    bytes < MAX_FLOOD_BYTES &&
    (await Promise.race([over, new Promise((go) => socket.write(chunk, () => go(true)))]))
  ) {
    if (socket.destroyed) break;
    bytes += chunk.length;
  }
  return bytes;
}

async function pollBeside(proxy) {
  using client = await proxy.connect();
  const waits = [];
  for (const endAt = performance.now() + FLOOD_MS; performance.now() < endAt; await Bun.sleep(10)) {
    const askedAt = performance.now();
    const reply = await Promise.race([client.ask(read(BYSTANDER)), Bun.sleep(MAX_WAIT_MS)]);
    if (!Bun.deepEquals(reply, registers([42]))) throw new Error(`another client got ${reply ?? "no reply in time"}`);
    waits.push(performance.now() - askedAt);
  }
  return waits;
}

async function flood(name, pduFor) {
  using plc = await TcpPlc.start();
  plc.registers[BYSTANDER] = 42;
  plc.onRequest = () => plc.reply(plc.requests.pop());
  const entry = entryFor(plc, { cacheRanges: [{ address: CACHED, count: 125, cacheTtlMs: 60_000 }] });
  await using proxy = await ProxyProcess.start({ plcs: [entry] });
  const socket = net.connect(entry.listenPort, LOOPBACK).on("error", () => {});
  await once(socket, "connect");
  socket.pause();

  const chunk = Buffer.from(Array.from({ length: 4096 }, (_, n) => adu(n, 1, pduFor(n))).flat());
  const pouring = pour(socket, chunk, Bun.sleep(FLOOD_MS));
  const [bytes, waits] = await Promise.all([pouring, pollBeside(proxy)]).finally(() => socket.destroy());
  const { peakMb } = usage(proxy);
  const taken = (await proxy.status()).plcs[0].pdus.forwarded - waits.length;
  verdict(
    peakMb < MAX_PEAK_MB && taken > 0,
    `${name}: peak ${peakMb.toFixed(1)} MB (under ${MAX_PEAK_MB}); ${(bytes / 1e6).toFixed(0)} MB sent, ` +
      `${taken} requests taken; another client waited ${Math.max(...waits).toFixed(0)} ms at most`,
  );
}

export async function checkFloods() {
  for (const [kind, pduFor] of Object.entries(FLOODS)) await attempt(`flood of ${kind}`, (name) => flood(name, pduFor));
}
