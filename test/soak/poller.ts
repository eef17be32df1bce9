// One soak client: it connects, polls, leaves in one of three ways, and starts again. An impatient one also
// gives up waiting, and then asks again on the same connection or on a new one.
import { LOOPBACK, TcpClient, within } from "../support/tcp.ts";
import { read, writeRegisters } from "../support/wire.ts";
import { BCD16, END, SLOTS, UNITS } from "./layout.ts";

/** The default queue wait, two request timeouts (a read may be sent again), and some to spare. */
const REPLY_DEADLINE_MS = 20_000;
/** Few, so that clients meet in the cache and in the queue. */
const READS = [[0, END], [0, SLOTS[0]], [BCD16, 1], [SLOTS[0], 4], ...SLOTS.map((address) => [address, 2])];
/** The shorter ones run out in ordinary traffic, and the longer ones only when a PLC is in trouble. */
const PATIENCES_MS = [20, 100, 500, 1000, 1000];
/** With four requests a try, this stays below the 64 that the proxy takes from a client at once. */
const MOST_RETRIES = 3;
/** A read that is this old when its client asks again has been given up. Its reply may come at any time, or never. */
const GIVEN_UP_MS = 300;

let sessionCount = 0;

export class Poller {
  stopping = false;
  connected = false;

  /** Of `kind`, "staying" leaves only when the proxy closes it, as a SCADA system does, and "impatient" gives up. */
  constructor(judge, random, kind) {
    Object.assign(this, { judge, random, kind });
  }

  async run() {
    const visits = new Set();
    for (let returnTo; !this.stopping; ) {
      const { openPorts } = this.judge.timeline;
      const port = openPorts.includes(returnTo) ? returnTo : this.random.pick(openPorts);
      // A connection that was given up is still heard out and judged, while the next one is in use.
      const { promise: gaveUp, resolve: onGiveUp } = Promise.withResolvers();
      const visit = this.connect(port, () => onGiveUp(port)).then(() => void visits.delete(visit));
      visits.add(visit);
      returnTo = await Promise.race([visit, gaveUp]);
      this.connected = false;
    }
    await Promise.all(visits);
  }

  async connect(port, onGiveUp) {
    const session = {
      id: ++sessionCount,
      port,
      startedAt: performance.now(),
      version: 0,
      open: [],
      givenUp: new Map(),
      onGiveUp,
    };
    try {
      using client = await TcpClient.connect(port, LOOPBACK, { allowHalfOpen: true });
      client.socket.on("end", () => client.socket.destroy());
      client.tx = this.random.int(0, 0xffff);
      this.connected = true;
      await this.visit(session, client);
    } catch (error) {
      if (!error.code && error.message !== "the connection closed") throw error;
      this.judge.onClosed(session, session.open);
      await Bun.sleep(100);
    }
  }

  async visit(session, client) {
    const { judge, random } = this;
    const leaveAt = this.kind === "staying" ? Infinity : performance.now() + random.int(500, 30_000);
    while (!this.stopping && performance.now() < leaveAt) {
      await Bun.sleep(random.int(50, 420));
      const requests = this.send(session, client);
      const replies = this.receive(session, client);
      if (this.kind !== "impatient") await replies;
      else if (!(await this.retry(session, client, requests, replies))) return this.giveUp(session, client, replies);
    }
    const how = random.pick(["close", "half-close", "reset"]);
    judge.count(`client leaves: ${how}`);
    if (how === "close") return;
    this.send(session, client);
    if (how === "reset") {
      await Bun.sleep(random.int(0, 10));
      if (!client.socket.destroyed) client.socket.resetAndDestroy();
      return;
    }
    await this.halfClose(session, client, this.receive(session, client));
  }

  /** Resolves to whether every try was answered before its patience ran out. */
  async retry(session, client, requests, replies) {
    const patienceMs = this.random.pick(PATIENCES_MS);
    for (let left = this.random.int(0, MOST_RETRIES); (await within(patienceMs, replies, "late")) === "late"; left--) {
      if (left === 0) return false;
      this.judge.count("client gives up: retry");
      this.send(session, client, requests);
    }
    return true;
  }

  /** Either way the proxy sees a FIN. Only after a half-close can the late replies be judged. */
  async giveUp(session, client, replies) {
    const how = this.random.pick(["close", "half-close"]);
    this.judge.count(`client gives up: ${how}`);
    session.onGiveUp();
    if (how === "half-close") return this.halfClose(session, client, replies);
    client.socket.destroy();
    await replies.catch(() => {});
  }

  async halfClose(session, client, replies) {
    client.socket.end();
    session.hasClosed = true;
    await replies;
    await this.inTime(client.closed, "a half-closed client was never closed", session);
    for (const reply of client.arrived) this.onReply(session, reply);
  }

  /** One to four requests to one unit. One without a `count` is a write. */
  choose() {
    const { random } = this;
    const unit = random.pick(UNITS);
    return random.list(random.int(1, 4), () => {
      if (random.chance(1 / 6)) return { unit, address: random.pick(SLOTS) };
      const [address, count] = random.pick(READS);
      return { unit, address, count, pdu: read(address, count, random.chance(1 / 4) ? 4 : 3) };
    });
  }

  /** In one segment. A write that is sent again has a new serial number, so that each try can be told apart. */
  send({ id, port, open, givenUp }, client, choices = this.choose()) {
    const { judge } = this;
    const sentAt = performance.now();
    const times = { sentAt, busySince: open[0]?.busySince ?? sentAt, lap: judge.lap };
    for (const request of open.filter(({ count, sentAt: at }) => count && sentAt - at >= GIVEN_UP_MS)) {
      givenUp.set(request.tx, request);
      open.splice(open.indexOf(request), 1);
    }
    const pdus = choices.map((choice, n) => {
      const order = client.tx + n + 1;
      const request = { session: id, port, order, tx: order & 0xffff, ...times, ...choice };
      if (!request.count) {
        const { serial } = judge.newWrite(request);
        Object.assign(request, { serial, pdu: writeRegisters(request.address, [serial & 0xffff, serial >> 16]) });
      }
      open.push(request);
      return request.pdu;
    });
    client.send(pdus, choices[0].unit);
    return choices;
  }

  async receive(session, client) {
    while (session.open.length > 0) {
      const reply = await this.inTime(client.next(), "a reply is missing", session);
      if (reply) this.onReply(session, reply);
      else session.open.shift();
    }
  }

  onReply(session, reply) {
    const givenUp = session.givenUp.get(reply.tx);
    const request = givenUp ?? session.open.shift();
    session.givenUp.delete(reply.tx);
    if (request) this.judge.onReply(givenUp ? { version: 0 } : session, request, reply);
    else this.judge.fail("a reply came that nothing asked for", reply);
  }

  async inTime(promise, complaint, { port, open }) {
    const result = await within(REPLY_DEADLINE_MS, promise, "late");
    return result === "late" ? void this.judge.fail(complaint, { port, open }) : result;
  }
}
