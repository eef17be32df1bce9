import { tcp } from "./framing.ts";
import { TappedSocket } from "./socket.ts";

/** One connection from a client. What is asked on it, and when, is up to its `user`. */
export class Client {
  /** It sends nothing more. */
  done = false;
  /** It has closed for good, so the next bytes that it is sent bring a reset. */
  isDeaf = false;
  lastMs = 0;

  constructor(world, profile, random, user) {
    this.world = world;
    this.profile = profile;
    this.random = random;
    this.user = user;
  }

  /** Returns whether anything was listening. */
  connect(network) {
    const { world } = this;
    const { address, port, window } = this.profile;
    const accept = network.listenerAt(undefined, port);
    if (!accept) return false;
    const name = `${address}#${world.history.clients.length}`;
    this.record = { name, address, port, opened: world.moment(), requests: [], replies: [], longestStallMs: 0 };
    world.history.clients.push(this.record);
    this.socket = new TappedSocket(world, address, tcp, window, this);
    this.socket.handler = accept(this.socket);
    if (this.socket.handler) this.watchTaking(this.socket.handler);
    return true;
  }

  /** No socket shows when a request that was held back is taken up, but the status does: this is `pdusForwarded`. */
  watchTaking(session) {
    let count = 0;
    const set = (next) => {
      for (; count < next; count++) this.record.requests[count].taken = this.world.moment();
    };
    Object.defineProperty(session, "requestCount", { get: () => count, set });
  }

  onSent(reply) {
    this.record.replies.push(reply);
  }

  onWritten(reply) {
    if (!this.isDeaf) return this.user.onReply(reply);
    this.world.after(1, () => this.reset());
  }

  onUnblocked(afterMs) {
    this.record.longestStallMs = Math.max(this.record.longestStallMs, afterMs);
  }

  onClosed() {
    this.done = true;
    this.record.closed = this.world.moment();
    this.record.stalledAtCloseMs = this.socket.blockedForMs;
  }

  /** Sends them in one go, unless it splits a frame. Returns the record of the last. */
  ask(questions) {
    const { random, record, world } = this;
    let chunk = [];
    let whole = [];
    const flush = (gapMs) => {
      const [arriving, last] = [whole, record.requests.at(-1)];
      this.send(chunk, gapMs, (arrivedMs) => {
        const at = world.moment();
        for (const request of arriving) Object.assign(request, { arrived: at, arrivedMs });
        for (const request of [...arriving, last]) request.began ??= at;
      });
      chunk = [];
      whole = [];
    };
    for (const { unit, pdu } of questions) {
      const index = record.requests.length;
      // A broadcast, or a read that was given up, may get no reply, and only its id can show whether it did.
      const tx = (index * 0x9e37) & 0xffff;
      const request = { tx, unit, pdu, client: record, index };
      record.requests.push(request);
      const bytes = tcp.frame(tx, unit, pdu);
      if (random.chance(this.profile.splitRate)) {
        this.note("split");
        chunk.push(...bytes.splice(0, random.int(1, bytes.length - 1)));
        flush(random.int(0, 3));
      }
      chunk.push(...bytes);
      whole.push(request);
    }
    flush(random.int(0, 1));
    return record.requests.at(-1);
  }

  leave(how) {
    const { random, record, socket, world } = this;
    if (how === "stay" || this.done) return;
    this.done = true;
    this.note(how);
    if (how === "reset") return this.reset();
    const finish = () => {
      record.finished = world.moment();
      if (how !== "bad_framing" && !socket.paused && socket.held.length === 0) record.fin = record.finished;
    };
    if (how === "bad_framing") {
      const [protocolId, tooShort, tooLong] = [
        [0, 1, 0, 6],
        [0, 0, 0, 1],
        [0, 0, 8, 0],
      ];
      this.send([0, 1, ...random.pick([protocolId, tooShort, tooLong]), 1, 3, 0, 0, 0, 1], 0, finish);
    } else {
      if (how === "half_close" && random.chance(0.3)) this.send([0, 1, 0, 0, 0, 6, 1, 6], 0);
      this.isDeaf = how === "close";
      this.send(null, 0, finish);
    }
  }

  reset() {
    if (this.socket.closed || this.socket.wasReset) return;
    this.record.reset = this.world.moment();
    this.socket.reset(this.random.int(0, 3));
  }

  /** Bytes, or null for a FIN, after all that it has sent before. */
  send(bytes, gapMs, onArrival) {
    const now = this.world.clock.time;
    this.lastMs = Math.max(this.lastMs, now) + gapMs;
    const dueMs = this.lastMs;
    this.world.toProxy(dueMs - now, () => {
      if (this.socket.closed || this.socket.wasReset) return;
      onArrival?.(dueMs);
      this.socket.deliver(bytes);
    });
  }

  note(what, detail = "") {
    this.world.note(`client.${what}`, `${this.record.name} ${detail}`);
  }
}
