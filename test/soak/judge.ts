// Decides whether what clients and PLCs saw keeps the proxy's promises. It shares no code with the proxy.
import { exception } from "../support/wire.ts";
import { BCD16, CLOCK, constant, SLOTS, SWITCHED, TICK_MS, toBcd, WORDS } from "./layout.ts";

/** The PLC's clock is read before its reply travels, and the TTL starts after. */
const AGE_SLACK_MS = 1000;
const TIMEOUT_MS = 3000;
const FAULTS_SHOWN = 20;
/**
 * Each lap is a trip through the proxy, and so a turn of its event loop. After the lap in which a request was sent,
 * it may take one turn to accept the connection, one to read it, and one to finish with the other sockets of that turn.
 */
const LAPS_TO_RECEIVE = 5;

export class Judge {
  counts = {};
  faultCount = 0;
  /** By serial number. `place` is its position among the writes that its slot has received. */
  writes = [];
  /** A clock that stops when the proxy does: a lap ends with the first reply to a request that was sent during it. */
  lap = 0;
  /** By device: of the writes that have reached it, the one that was sent last. */
  newestWrites = new Map();

  constructor(timeline) {
    this.timeline = timeline;
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  fail(why, evidence) {
    if (++this.faultCount > FAULTS_SHOWN) return;
    console.log(`FAIL at ${Math.round(performance.now())} ms: ${why} ${JSON.stringify(evidence) ?? ""}`);
  }

  newWrite(request) {
    const write = { serial: this.writes.length, request };
    this.writes.push(write);
    return write;
  }

  newSlot() {
    const slot = { latest: this.newWrite(), acknowledged: [] };
    Object.assign(slot.latest, { slot, place: 0 });
    return slot;
  }

  onWrite(device, unit, address, serial) {
    const write = this.writes[serial];
    const request = write?.request;
    if (request?.unit !== unit || request.address !== address) {
      return this.fail("a PLC got a write that no client sent", { device: device.id, unit, address, serial });
    }
    if (write.slot) return this.fail("a write arrived twice", request);
    if (!this.timeline.since(request.sentAt, request.port).some(({ plc }) => plc?.device === device)) {
      this.fail(`a write reached the wrong device, ${device.id}`, request);
    }
    const slot = device.slot(unit, address);
    Object.assign(write, { slot, place: slot.latest.place + 1 });
    if (isBehind(slot.latest.request, request)) this.fail("a write was overtaken by its client's next", request);
    slot.latest = write;
    const newest = this.newestWrites.get(device) ?? request;
    if (newest.lap - request.lap >= LAPS_TO_RECEIVE && !this.mayHaveWaited(request)) {
      this.fail("a write landed after one that was sent once it had been received", { request, newest });
    }
    this.newestWrites.set(device, newest.lap > request.lap ? newest : request);
  }

  /** A reply is right if one config explains all of it, and that config is no older than the previous reply's. */
  onReply(session, request, reply) {
    if (reply.tx !== request.tx || reply.unit !== request.unit) return this.fail("wrong ids", { request, reply });
    if (request.lap === this.lap) this.lap++;
    const failed = Bun.deepEquals(reply.pdu, exception(request.pdu[0], 0x0b));
    const isWrite = request.serial !== undefined;
    if (isWrite) this.writes[request.serial].told = failed ? "0B" : "done";
    const check = failed ? this.checkFailure : isWrite ? this.checkWrite : this.checkRead;
    const objections = [];
    for (const { number, plc } of this.timeline.since(request.sentAt, request.port)) {
      if (!plc || (number < session.version && plc.device !== session.device)) continue;
      const objection = check.call(this, plc, request, reply.pdu, session);
      if (!objection) {
        Object.assign(session, { version: Math.max(number, session.version), device: plc.device });
        if (failed && isWrite && !this.writes[request.serial].slot) session.unsentAt = performance.now();
        return this.count(failed ? "0x0B near a fault" : isWrite ? "writes" : "reads");
      }
      objections.push(`as device ${plc.device.id}: ${objection}`);
    }
    this.fail(objections.join("; ") || "a removed port answered", { request, reply });
  }

  /** The proxy closed or refused a connection. Only removing its port may do that, and only with nothing taken. */
  onClosed(session, unanswered) {
    const removal = this.timeline.since(session.startedAt, session.port).find(({ plc }) => !plc);
    if (!removal) return this.fail("a client of a configured port was closed or refused", { port: session.port });
    this.count("clients of removed ports closed");
    for (const request of unanswered) {
      const wasTaken =
        this.writes[request.serial]?.slot || (request.sentAt < removal.from && !this.mayHaveWaited(request));
      if (wasTaken) this.fail("a client was closed with a request open", request);
    }
  }

  /** After a re-pointing, a request is not taken until those before it have finished on the old device. */
  mayHaveWaited({ busySince, port }) {
    const plcs = this.timeline.since(busySince, port).filter(({ plc }) => plc);
    return new Set(plcs.map(({ plc }) => plc.device)).size > 1;
  }

  checkFailure({ device }, request, _pdu, session) {
    if (device.wasAtFault(request.sentAt, performance.now()) || device.wasSilent(request)) return undefined;
    // A device that has left the config is not dialled again, once a timeout has cost it its connection.
    const hasLeft = this.timeline.since(request.sentAt, request.port).some(({ plc }) => plc?.device !== device);
    if (hasLeft && device.silences.at(-1)?.at > request.sentAt - TIMEOUT_MS) return undefined;
    const write = this.writes[request.serial];
    if (write && !write.slot) {
      // A write that fails unsent takes with it those that were already behind it on its connection.
      if (request.sentAt < session.unsentAt) return undefined;
      // One whose client has closed outlasts one stall, but not two.
      if (session.hasClosed && device.stalls.at(-2) > request.sentAt - TIMEOUT_MS) return undefined;
    }
    return "0x0B from a healthy PLC";
  }

  checkWrite({ device }, request, pdu) {
    const write = this.writes[request.serial];
    if (!Bun.deepEquals(pdu, request.pdu.slice(0, 5))) return "not the write's echo";
    if (write.slot !== device.slot(request.unit, request.address)) return "acknowledged, but it never arrived";
    write.slot.acknowledged.push({ write, at: performance.now() });
  }

  checkRead(plc, request, pdu) {
    if (pdu[0] !== request.pdu[0] || pdu[1] !== request.count * 2 || pdu.length !== 2 + pdu[1]) return "wrong shape";
    const bytes = Buffer.from(pdu);
    const at = (address) => bytes.readUInt16BE(2 + (address - request.address) * 2);
    for (let address = request.address; address < request.address + request.count; address++) {
      let objection;
      if (address === CLOCK) objection = checkAge(plc, request, at(address));
      else if (address < SLOTS[0]) objection = checkConstant(plc, request.unit, address, at(address));
      else if (SLOTS.includes(address)) objection = this.checkSlot(plc, request, address, at(address + 1), at(address));
      if (objection) return `register ${address} ${objection}`;
    }
  }

  checkSlot({ device }, request, address, high, low) {
    const slot = device.slot(request.unit, address);
    const seen = this.writes[high * 65536 + low];
    if (seen?.slot !== slot) return "holds a value that was never written there";
    if (isBehind(seen.request, request)) return "shows a write that its client sent later";
    // Acknowledgements reach different clients out of order, so the last one alone would not do.
    for (const { write, at } of slot.acknowledged.slice(-32)) {
      const follows = at < request.sentAt || isBehind(request, write.request);
      if (follows && write.place > seen.place) return `is from before write ${write.serial}`;
    }
  }
}

function isBehind(later, earlier) {
  return later !== undefined && later.session === earlier.session && later.order > earlier.order;
}

function checkAge({ ttlMs }, request, ticks) {
  const now = performance.now();
  const answeredAt = now - ((Math.floor(now / TICK_MS) - ticks) & 0xffff) * TICK_MS;
  const ageMs = Math.round(request.sentAt - answeredAt);
  return ageMs > ttlMs + AGE_SLACK_MS ? `is ${ageMs} ms old, with a TTL of ${ttlMs}` : undefined;
}

function checkConstant({ device, switched }, unit, address, value) {
  const tagged = [BCD16, WORDS, WORDS + 1].includes(address) || (address === SWITCHED && switched);
  const expected = tagged ? constant(device, unit, address) : toBcd(constant(device, unit, address));
  return value === expected ? undefined : `is ${value}, not ${expected}`;
}
