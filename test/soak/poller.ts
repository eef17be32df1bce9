// One soak client: it connects, polls, leaves in one of three ways, and starts again.
import { LOOPBACK, TcpClient } from "../support/tcp.ts";
import { read, writeRegisters } from "../support/wire.ts";
import { BCD16, END, SLOTS, UNITS } from "./layout.ts";

/** The default queue wait, two request timeouts (a read may be sent again), and some to spare. */
const REPLY_DEADLINE_MS = 20_000;
/** Few, so that clients meet in the cache and in the queue. */
const READS = [[0, END], [0, SLOTS[0]], [BCD16, 1], [SLOTS[0], 4], ...SLOTS.map((address) => [address, 2])];

let sessionCount = 0;

export class Poller {
  stopping = false;
  connected = false;

  /** One that `stays` leaves only when the proxy closes it, as a SCADA system does. */
  constructor(judge, random, stays) {
    Object.assign(this, { judge, random, stays });
  }

  async run() {
    while (!this.stopping) {
      const port = this.random.pick(this.judge.timeline.openPorts);
      const session = { id: ++sessionCount, port, startedAt: performance.now(), version: 0, open: [] };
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
      this.connected = false;
    }
  }

  async visit(session, client) {
    const { judge, random } = this;
    const leaveAt = this.stays ? Infinity : performance.now() + random.int(500, 30_000);
    while (!this.stopping && performance.now() < leaveAt) {
      await Bun.sleep(random.int(50, 420));
      this.send(session, client);
      await this.receive(session, client);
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
    client.socket.end();
    await this.receive(session, client);
    await this.inTime(client.closed, "a half-closed client was never closed", session);
    if (client.arrived.length > 0) judge.fail("a reply came that nothing asked for", client.arrived);
  }

  /** One to four requests, in one segment. */
  send(session, client) {
    const { judge, random } = this;
    const unit = random.pick(UNITS);
    for (let left = random.int(1, 4); left > 0; left--) {
      const order = client.tx + session.open.length + 1;
      const { id, port } = session;
      const request = { session: id, port, order, tx: order & 0xffff, unit, sentAt: performance.now() };
      if (random.chance(1 / 6)) {
        const [{ serial }, address] = [judge.newWrite(request), random.pick(SLOTS)];
        Object.assign(request, { serial, address, pdu: writeRegisters(address, [serial & 0xffff, serial >> 16]) });
      } else {
        const [address, count] = random.pick(READS);
        Object.assign(request, { address, count, pdu: read(address, count, random.chance(1 / 4) ? 4 : 3) });
      }
      session.open.push(request);
    }
    const pdus = session.open.map(({ pdu }) => pdu);
    client.send(pdus, unit);
  }

  async receive(session, client) {
    while (session.open.length > 0) {
      const reply = await this.inTime(client.next(), "a reply is missing", session);
      const request = session.open.shift();
      if (reply) this.judge.onReply(session, request, reply);
    }
  }

  async inTime(promise, complaint, { port, open }) {
    let timer;
    const late = new Promise((resolve) => {
      timer = setTimeout(() => resolve(void this.judge.fail(complaint, { port, open })), REPLY_DEADLINE_MS);
    });
    return Promise.race([promise, late]).finally(() => clearTimeout(timer));
  }
}
