// Modbus peers on real loopback sockets.
import { once } from "node:events";
import net from "node:net";
import { adu, frameReader, Memory } from "./wire.ts";

export const LOOPBACK = "127.0.0.1";

const handedOut = new Set();

/** Below the kernel's ephemeral range, so that no outgoing connection takes it before the test does. */
export function freePort() {
  for (let attempt = 0; attempt < 1000; attempt++) {
    const port = 20000 + Math.floor(Math.random() * 12000);
    if (handedOut.has(port)) continue;
    try {
      Bun.listen({ hostname: LOOPBACK, port, socket: { data() {} } }).stop(true);
      handedOut.add(port);
      return port;
    } catch {}
  }
  throw new Error("no free port");
}

/** Resolves to the first truthy result of `probe`, for what another process does and sends no event about. */
export async function until(probe, what = String(probe), timeoutMs = 10_000) {
  for (const deadline = performance.now() + timeoutMs; performance.now() < deadline; await Bun.sleep(10)) {
    const result = await probe();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Settles as `promise` does, or resolves to `otherwise` if that takes longer than `ms`. */
export function within(ms, promise, otherwise = undefined) {
  let timer;
  const late = new Promise((resolve) => {
    timer = setTimeout(resolve, ms, otherwise);
  });
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

export class TcpClient {
  tx = 0;
  arrived = [];
  waiters = [];

  static async connect(port, host = LOOPBACK, options = {}) {
    const socket = net.connect({ port, host, noDelay: true, ...options });
    await once(socket, "connect");
    return new TcpClient(socket);
  }

  constructor(socket) {
    const cut = frameReader();
    this.socket = socket;
    this.closed = new Promise((resolve) => socket.on("close", resolve));
    socket.on("error", () => {});
    socket.on("data", (chunk) => {
      this.arrived.push(...cut(chunk));
      while (this.arrived.length > 0 && this.waiters.length > 0) this.waiters.shift().resolve(this.arrived.shift());
    });
    socket.on("close", () => {
      for (const { reject } of this.waiters.splice(0)) reject(new Error("the connection closed"));
    });
  }

  /** All in one write. */
  send(pdus, unit = 1) {
    this.socket.write(Buffer.from(pdus.flatMap((pdu) => adu(++this.tx & 0xffff, unit, pdu))));
  }

  /** The next reply, as `{ tx, unit, pdu }`. */
  next() {
    if (this.arrived.length > 0) return Promise.resolve(this.arrived.shift());
    if (this.socket.destroyed) return Promise.reject(new Error("the connection closed"));
    return new Promise((resolve, reject) => this.waiters.push({ resolve, reject }));
  }

  async ask(pdu, unit = 1) {
    this.send([pdu], unit);
    return (await this.next()).pdu;
  }

  [Symbol.dispose]() {
    this.socket.destroy();
  }
}

/** A device's memory behind a loopback port. A subclass has `onFrame`, which gets `{ tx, unit, pdu, socket }`. */
export class TcpServer extends Memory {
  sockets = new Set();
  connectionCount = 0;
  newReader = frameReader;

  async listen(port = freePort(), createServer = (accept) => net.createServer({ noDelay: true }, accept)) {
    this.port = port;
    this.server = createServer((socket) => this.accept(socket));
    await once(this.server.listen(port, LOOPBACK), "listening");
    return this;
  }

  accept(socket) {
    const cut = this.newReader();
    this.connectionCount++;
    this.sockets.add(socket);
    socket.on("error", () => {});
    socket.on("close", () => this.sockets.delete(socket));
    socket.on("data", (chunk) => {
      for (const frame of cut(chunk)) this.onFrame({ ...frame, socket });
    });
  }

  [Symbol.dispose]() {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }
}

/** Answers from memory at once, unless `onRequest` is replaced. */
export class TcpPlc extends TcpServer {
  requests = [];
  onRequest = (request) => this.reply(request);

  static start(port = undefined) {
    return new TcpPlc().listen(port);
  }

  onFrame(request) {
    this.requests.push(request);
    this.onRequest(request);
  }

  reply({ socket, tx, unit, pdu }) {
    socket.write(Buffer.from(adu(tx, unit, this.answer(pdu))));
  }
}
