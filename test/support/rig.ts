import { snapshot } from "../../src/admin/status.ts";
import { loadValue } from "../../src/config/load.ts";
import { Gateway } from "../../src/service/gateway.ts";
import { FakeClock } from "./fake-clock.ts";
import { FakeNetwork, FakeSocket } from "./fake-network.ts";
import { adu, frameReader, Memory } from "./wire.ts";

/** A PLC that the test scripts. It answers at once unless `hold()` was called or `onRequest` replaced. */
class ScriptedPlc extends Memory {
  /** "on", "off" or "black hole". */
  mode = "on";
  ip = "127.0.0.1";
  dialTimes = [];
  sockets = [];
  requests = [];
  /** Received and not answered. */
  pending = [];
  onRequest = (request) => this.reply(request);
  onAccept = () => {};

  constructor(clock) {
    super();
    this.clock = clock;
  }

  get socket() {
    return this.sockets.at(-1);
  }

  get pdus() {
    return this.requests.map(({ pdu }) => pdu);
  }

  accept(socket) {
    const cut = frameReader();
    this.sockets.push(socket);
    socket.onWrite = (chunk) => {
      for (const frame of cut(chunk)) {
        const request = { ...frame, socket, at: this.clock.now() };
        this.requests.push(request);
        this.clock.after(0, () => this.onRequest(request));
      }
    };
    this.clock.after(0, () => this.onAccept(socket));
  }

  reply(request, pdu = this.answer(request.pdu)) {
    request.socket.deliver(adu(request.tx, request.unit, pdu));
  }

  hold() {
    this.onRequest = (request) => this.pending.push(request);
  }

  /** Answers the oldest held request. */
  step(pdu) {
    this.reply(this.pending.shift(), pdu);
    this.clock.advance(0);
  }

  /** Answers all that is held, and what follows. */
  release() {
    this.onRequest = (request) => this.reply(request);
    while (this.pending.length > 0) this.step();
  }

  sendRaw(bytes) {
    this.socket.deliver(bytes);
    this.clock.advance(0);
  }

  hangUp() {
    this.pending = [];
    this.sendRaw(null);
  }

  switchOff(mode = "off") {
    this.mode = mode;
    this.hangUp();
  }
}

class ScriptedClient {
  replies = [];
  tx = 0;

  constructor(clock, socket) {
    const cut = frameReader();
    this.clock = clock;
    this.socket = socket;
    socket.onWrite = (chunk) => this.replies.push(...cut(chunk));
  }

  get pdus() {
    return this.replies.map(({ pdu }) => pdu);
  }

  sendRaw(bytes) {
    this.socket.deliver(bytes);
    this.clock.advance(0);
    return this;
  }

  /** All in one segment, to unit 1. */
  send(...pdus) {
    return this.sendTo(1, ...pdus);
  }

  sendTo(unit, ...pdus) {
    return this.sendRaw(pdus.flatMap((pdu) => adu(++this.tx, unit, pdu)));
  }

  /** The reply PDU, if it comes without time passing. */
  ask(pdu, unit = 1) {
    const count = this.replies.length;
    return this.sendTo(unit, pdu).replies[count]?.pdu;
  }

  reset() {
    this.socket.terminate();
    this.clock.advance(0);
  }
}

export const plcEntry = (n, keys = {}) => ({
  name: `p${n}`,
  listenPort: 5020 + n,
  host: "plc",
  port: 502 + n,
  ...keys,
});

/** The real service on a fake clock and network. The config's `plc` holds keys for its one PLC. */
export class Rig {
  clock = new FakeClock();
  network = new FakeNetwork(this.clock);
  logs = [];
  devices = [0, 1, 2].map(() => new ScriptedPlc(this.clock));
  plc = this.devices[0];

  /** Unless `prepare` sets this, lines start out long connected, to a device that does not hang up after each reply. */
  startsFresh = false;

  constructor(config = {}, prepare = () => {}) {
    const log = { debugging: true, emit: (event, message, fields) => this.logs.push({ event, message, ...fields }) };
    for (const [n, device] of this.devices.entries()) this.network.devices.set(502 + n, device);
    prepare(this);
    this.gateway = new Gateway({ clock: this.clock, network: this.network, log, random: () => 0 }, () => {});
    const loaded = this.load(config);
    if (!loaded.config) throw new Error(loaded.errors.join("\n"));
    this.gateway.apply(loaded.config, [], loaded.outline);
    this.settle();
  }

  load({ plc, ...rest }) {
    return loadValue({ plcs: [plcEntry(0, plc)], ...rest });
  }

  reload(config) {
    this.gateway.reload(this.load(config));
    this.settle();
  }

  settle() {
    this.advance(0);
    for (const { plc } of this.startsFresh ? [] : this.gateway.service.running) {
      plc.line.link.pacing.habit = "stays";
      if (this.clock.time === 0) plc.line.link.connection.dialedAt = -Infinity;
    }
  }

  /** The first entry's line. */
  get line() {
    return this.gateway.service.running[0].plc.line;
  }

  advance(ms) {
    this.clock.advance(ms);
  }

  client(port = 5020, address = "127.0.0.1") {
    const socket = new FakeSocket(this.clock, address);
    const client = new ScriptedClient(this.clock, socket);
    socket.handler = this.network.listeners.get(port)(socket);
    return client;
  }

  /** A client of a TLS port that has shown this role. `standing` is what its certificate is worth. */
  tlsClient(role, address = "127.0.0.1", standing = () => ({ untilWallMs: Infinity })) {
    const client = this.client(5020, address).sendRaw([0x16]);
    client.socket.handshake({ subject: "CN=client", role, standing });
    return client;
  }

  clients(count) {
    return Array.from({ length: count }, () => this.client());
  }

  /** `.stopped` turns true once it has. */
  stop() {
    this.gateway.service.stop(() => {
      this.stopped = true;
    });
    this.advance(0);
  }

  events(name) {
    return this.logs.filter(({ event }) => event === name);
  }

  get status() {
    return snapshot(this.gateway, this.monitor);
  }

  get backend() {
    return this.status.plcs[0].backend;
  }
}
