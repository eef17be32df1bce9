// A client as they are in the field: it waits only so long.
import { LOOPBACK, TcpClient, within } from "../support/tcp.ts";
import { adu } from "../support/wire.ts";

export class ImpatientClient {
  /** Every request that has ended, as `{ reply, at }`. */
  outcomes = [];
  isStopped = false;

  /** On giving up, one that `reconnects` closes with FIN. Any other stays, and skips the late reply if one comes. */
  constructor(port, { unit = 1, patienceMs = 1000, reconnects = false, host = LOOPBACK, localAddress } = {}) {
    Object.assign(this, { port, unit, patienceMs, reconnects, host, localAddress });
  }

  async connect() {
    if (this.connection && !this.connection.socket.destroyed) return;
    this.connection = await TcpClient.connect(this.port, this.host, { localAddress: this.localAddress });
    this.givenUp = new Set();
    if (this.isStopped) this.close();
  }

  /** Resolves to the reply's PDU, or to "gave up" or "closed". */
  async ask(pdu, unit = this.unit) {
    const reply = await within(this.patienceMs, this.exchange(pdu, unit), "gave up").catch(() => "closed");
    if (reply === "gave up") this.giveUp();
    this.outcomes.push({ reply, at: performance.now() });
    return reply;
  }

  async exchange(pdu, unit) {
    await this.connect();
    this.connection.send([pdu], unit);
    const { tx } = this.connection;
    let reply;
    do reply = await this.connection.next();
    while (this.givenUp.delete(reply.tx));
    return reply.tx === (tx & 0xffff) ? reply.pdu : `the reply to ${reply.tx}, not ${tx}`;
  }

  giveUp() {
    if (this.reconnects) this.close();
    else if (this.connection?.waiters.shift()) this.givenUp.add(this.connection.tx & 0xffff);
  }

  /** Sends every `[pdu, unit]` in one segment, and resolves to the replies. */
  async pipeline(requests) {
    await this.connect();
    const { connection } = this;
    connection.socket.write(Buffer.from(requests.flatMap(([pdu, unit]) => adu(++connection.tx, unit, pdu))));
    return Promise.all(requests.map(async () => (await connection.next()).pdu));
  }

  /** Asks each in turn, one in every `intervalMs` at most, and resolves to the replies. */
  async askEach(pdus, intervalMs = 0) {
    const replies = [];
    for (const pdu of pdus) replies.push((await Promise.all([this.ask(pdu), Bun.sleep(intervalMs)]))[0]);
    return replies;
  }

  /** Asks once in every `intervalMs` until it is stopped, and again at once after giving up. */
  async poll(pdu, intervalMs = 0) {
    while (!this.isStopped) {
      const dueAt = performance.now() + intervalMs;
      const reply = await this.ask(pdu);
      if (reply === "closed") await Bun.sleep(100);
      if (reply !== "gave up" && dueAt > performance.now()) await Bun.sleep(dueAt - performance.now());
    }
  }

  /** The replies that came, or were given up, between two times. */
  replies(from = 0, until = Infinity) {
    return this.outcomes.filter(({ at }) => from <= at && at <= until).map(({ reply }) => reply);
  }

  /** How many of those were `pdu`. */
  count(pdu, from = 0, until = Infinity) {
    return this.replies(from, until).filter((reply) => Bun.deepEquals(reply, pdu)).length;
  }

  close() {
    this.connection?.socket.destroy();
  }

  [Symbol.dispose]() {
    this.isStopped = true;
    this.close();
  }
}
