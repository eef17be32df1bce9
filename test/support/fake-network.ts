/** The proxy's end of a connection. The test plays the peer, through `deliver` and `onWrite`. */
export class FakeSocket {
  remotePort = 40000;
  closed = false;
  paused = false;
  /** How many more bytes the kernel would take. */
  room = Infinity;
  keepAlive;
  handler;
  onWrite = () => {};
  held = [];

  constructor(clock, remoteAddress) {
    this.clock = clock;
    this.remoteAddress = remoteAddress;
  }

  write(bytes, offset, length) {
    if (this.closed) return -1;
    const count = Math.min(length, this.room);
    this.room -= count;
    this.onWrite(Buffer.from(bytes.slice(offset, offset + count)));
    return count;
  }

  pause() {
    this.paused = true;
  }

  resume() {
    this.paused = false;
    this.clock.after(0, () => this.pass());
  }

  end() {
    if (this.closed) return;
    this.closed = true;
    this.handler?.onClose();
  }

  terminate() {
    this.end();
  }

  setKeepAlive(enabled, idleMs) {
    this.keepAlive = enabled && idleMs;
  }

  /** Bytes from the peer, or null for its FIN. */
  deliver(bytes) {
    this.held.push(bytes && Uint8Array.from(bytes));
    this.pass();
  }

  pass() {
    while (this.held.length > 0 && !this.paused && !this.closed) {
      const chunk = this.held.shift();
      if (chunk) this.handler.onData(chunk);
      else this.handler.onEnd();
    }
  }
}

const isWildcard = (host) => [undefined, "::", "0.0.0.0"].includes(host);
const overlap = (a, b) => a === b || isWildcard(a) || isWildcard(b);

export class FakeNetwork {
  /** What is listening, as `{ host, port, accept }`. */
  bound = [];
  /** Name to its addresses, or to "hung". Any other name does not resolve. */
  names = new Map();
  /** Ports that some other program holds. */
  taken = new Set();
  /** Port to device. */
  devices = new Map();

  constructor(clock) {
    this.clock = clock;
  }

  /** Port to accept function, for ports that are open on one address. */
  get listeners() {
    return new Map(this.bound.map(({ port, accept }) => [port, accept]));
  }

  /** The accept function that a client of this address and port would reach. */
  listenerAt(host, port) {
    return this.bound.find((open) => open.port === port && overlap(open.host, host))?.accept;
  }

  listen(host, port, accept) {
    if (this.taken.has(port) || this.listenerAt(host, port)) throw Object.assign(new Error(), { code: "EADDRINUSE" });
    const listener = { host, port, accept };
    this.bound.push(listener);
    return () => {
      this.bound = this.bound.filter((open) => open !== listener);
    };
  }

  resolve(name, done) {
    const addresses = this.names.get(name);
    if (addresses === "hung") return () => "the DNS lookup has not been answered";
    return this.clock.after(0, () =>
      done(addresses ? { addresses } : { addresses: [], problem: "the DNS lookup failed" }),
    );
  }

  /** This machine's. */
  addresses = [];

  ownAddresses() {
    return this.addresses;
  }

  macOf(ip) {
    return [...this.devices.values()].find((device) => device.ip === ip)?.mac;
  }

  /** The test ends the handshake, through the socket's `handshake`. */
  acceptTls(socket, _tls, _hello, handler) {
    socket.handler = undefined;
    socket.handshake = (certificate) => {
      socket.handler = handler.onOpen(socket, certificate);
    };
    return () => socket.terminate();
  }

  dialUdp(host, port, handler) {
    return this.dial(host, port, handler);
  }

  dial(_host, port, handler, _timeoutMs, tls) {
    return this.clock.after(0, () => {
      const device = this.devices.get(port);
      device?.dialTimes.push(this.clock.now());
      if (device?.mode === "black hole") return;
      if (!device || device.mode === "off") return handler.onFail("connection refused");
      const socket = new FakeSocket(this.clock, device.ip);
      socket.tls = tls;
      device.accept(socket);
      socket.handler = handler.onOpen(socket);
    });
  }
}
