// The real service, reached only through its config and its environment. No other file here imports from src.
import { loadValue } from "../../src/config/load.ts";
import { Gateway } from "../../src/service/gateway.ts";
import { Random } from "../support/random.ts";

const CONNECT_MS = 2;

/** Few scenarios differ in their config, and loading one takes longer than a run. */
const configs = new Map();

function configFor({ line, baud, timeoutMs, setsTimeout, keys }) {
  const entry = {
    name: "device",
    listenPort: 5020,
    ...(line === "serial" ? { serial: { path: "/dev/rs485", baud } } : { host: "192.0.2.10" }),
    ...(line === "rtu-over-tcp" && { protocol: line }),
    ...(setsTimeout && { connection: { backendRequestTimeoutMs: timeoutMs } }),
    ...keys,
  };
  const key = JSON.stringify(entry);
  if (!configs.has(key)) configs.set(key, loadValue({ plcs: [entry] }));
  const { config, errors } = configs.get(key);
  if (!config) throw new Error(errors.join("\n"));
  return config;
}

/** One end of a connection, as the proxy expects a socket to be. */
class Socket {
  remotePort = 40000;
  isPaused = false;
  isClosed = false;
  /** What has arrived and is not yet read: chunks, and null for FIN. */
  inbox = [];

  constructor(clock, wire, remoteAddress, open) {
    this.clock = clock;
    this.wire = wire;
    this.remoteAddress = remoteAddress;
    wire.onData = (bytes) => this.arrive(new Uint8Array(bytes));
    wire.onEnd = () => this.arrive(null);
    wire.onReset = () => this.closed();
    this.handler = open(this);
  }

  write(bytes, offset, length) {
    if (this.isClosed) return -1;
    const copy = [];
    for (let i = 0; i < length; i++) copy.push(bytes[offset + i]);
    this.wire.send(copy);
    return length;
  }

  pause() {
    this.isPaused = true;
  }

  resume() {
    this.isPaused = false;
    this.clock.after(0, () => this.read());
  }

  end() {
    this.wire.close();
    this.closed();
  }

  terminate() {
    this.wire.reset();
    this.closed();
  }

  setKeepAlive() {}

  arrive(chunk) {
    this.inbox.push(chunk);
    this.read();
  }

  read() {
    while (this.inbox.length > 0 && !this.isPaused && !this.isClosed) {
      const chunk = this.inbox.shift();
      if (chunk) this.handler?.onData(chunk);
      else this.handler?.onEnd();
    }
  }

  closed() {
    if (this.isClosed) return;
    this.isClosed = true;
    this.handler?.onClose();
  }
}

/** Returns how it accepts a client. */
export function startProxy({ clock, note }, scenario, _framing, dial, device) {
  let accept;
  const open = (handler, address) =>
    clock.after(CONNECT_MS, () => {
      if (device.refusesConnections) handler.onFail("connection refused");
      else new Socket(clock, dial(), address, (socket) => handler.onOpen(socket));
    });
  const network = {
    dial: (host, _port, handler) => open(handler, host),
    openSerial: (_serial, handler) => open(handler, undefined),
    resolve: (name, done) => clock.after(0, () => done({ addresses: [name] })),
    listen(_host, _port, onClient) {
      accept = onClient;
      return () => {};
    },
  };
  const log = { debugging: Boolean(note), emit: (event, message) => note?.("proxy", `${event}: ${message}`) };
  const random = new Random(scenario.seed);
  new Gateway({ clock, network, log, random: () => random.next() }, () => {}).apply(configFor(scenario), []);
  return (client) => new Socket(clock, client, "198.51.100.7", accept);
}
