import { exception } from "../../support/wire.ts";
import { isRead, onRequests, RTU, wordAt } from "./frames.ts";
import { DRAW, Luck } from "./luck.ts";
import { Memory } from "./memory.ts";
import { carryOut } from "./registers.ts";

/** Requests are lost only from then on, so that every poll has worked once. */
const LOSS_FROM_MS = 5000;

/**
 * The device, with whatever is in front of it. Its profile has `delayMs`, and any of these faults:
 *
 * - `slow: { oneIn, delayMs }`: some replies take longer. With `overtaken`, they hold up no others.
 * - `lossOneIn`: a request or its reply is lost. With `lossesApartMs`, never two within that time.
 * - `dead: [{ unit, fromMs, untilMs }]`, and `ignoresFrom`, an address: no answer.
 * - `gateway: { holdMs, answers }`: what gets no answer holds the one bus, and may then get 0B.
 * - `hangsUpAt`: an address that it closes the connection for.
 * - `whenBusy`: what it does with a request while it works on another from that connection.
 * - `labelsWithNewestId`, `highestId`: what it does with transaction ids.
 * - `deaf: [{ fromMs, untilMs }]`: connections open at the start carry nothing to it until the end. New ones work.
 * - `away: { outages: [{ fromMs, untilMs }], refuses }`: it hangs up, and then refuses connections or hangs up on them.
 * - `memory`: see memory.ts.
 */
export class Device {
  requests = 0;
  /** Counted apart from `requests`. */
  hangUpReads = 0;
  carriedOut = [];
  losesFromMs = LOSS_FROM_MS;
  connections = [];
  /** When the device will have done all that it has been asked. On RTU each unit has a time of its own. */
  freeAt = [];

  constructor({ clock, note }, { seed, line, device }, framing) {
    this.clock = clock;
    this.note = note;
    this.profile = device;
    this.framing = framing;
    this.isRtuBus = line === "rtu-over-tcp" || line === "serial";
    this.luck = new Luck(seed);
    this.memory = device.memory && new Memory(device.memory);
    for (const { fromMs } of device.away?.outages ?? []) {
      clock.at(fromMs, () => {
        for (const connection of this.connections) if (!connection.end.isClosed) this.hangUp(connection);
      });
    }
    for (const { fromMs, untilMs } of device.deaf ?? []) {
      clock.at(fromMs, () => {
        note?.("device", `its connections are deaf until ${untilMs} ms`);
        for (const { end } of this.connections) if (!end.isClosed) end.peer.blockUntil(untilMs);
      });
    }
  }

  get isAway() {
    const { time } = this.clock;
    return this.profile.away?.outages.some(({ fromMs, untilMs }) => fromMs <= time && time < untilMs);
  }

  get refusesConnections() {
    return this.isAway && this.profile.away.refuses;
  }

  accept(end) {
    const connection = { end, number: this.connections.length + 1, newestId: 0, job: undefined, isReset: false };
    this.connections.push(connection);
    this.tell(connection, "opens");
    end.onData = onRequests(this.framing, (request) => this.receive(connection, request));
    end.onEnd = () => {
      this.tell(connection, "is closed");
      end.close();
    };
    end.onReset = () => {
      this.tell(connection, "is reset");
      connection.isReset = true;
    };
  }

  receive(connection, request) {
    const { profile } = this;
    const { tx, unit, pdu } = request;
    this.tell(connection, "gets", request);
    if (this.isAway) return this.hangUp(connection);
    if (wordAt(pdu, 1) === profile.hangsUpAt && isRead(pdu)) {
      this.hangUpReads++;
      return this.hangUp(connection);
    }
    this.requests++;
    connection.newestId = tx;
    const luck = this.luck.of(unit, pdu);
    if (tx > profile.highestId) return this.tell(connection, "ignores that id");
    if (profile.whenBusy && connection.job) return this.refuse(connection, request);
    if (this.isDead(unit) || wordAt(pdu, 1) >= profile.ignoresFrom) return this.ignore(connection, request);
    const isLost = profile.lossOneIn && this.clock.time >= this.losesFromMs && luck.isLost(profile.lossOneIn);
    if (isLost) this.losesFromMs = this.clock.time + (profile.lossesApartMs ?? 0);
    if (isLost && luck.between(DRAW.lostPart, [0, 1]) === 0) return this.tell(connection, "loses that request");
    this.work(connection, request, luck, isLost);
  }

  isDead(unit) {
    const { time } = this.clock;
    return this.profile.dead?.some((dead) => dead.unit === unit && dead.fromMs <= time && time < dead.untilMs);
  }

  ignore(connection, request) {
    const { gateway } = this.profile;
    if (!gateway) return;
    const end = this.reserve(request.unit, gateway.holdMs) + gateway.holdMs;
    if (gateway.answers) this.clock.at(end, () => this.reply(connection, request, exception(request.pdu[0], 0x0b)));
  }

  refuse(connection, request) {
    const { whenBusy } = this.profile;
    this.tell(connection, `is busy, and ${whenBusy}`);
    if (whenBusy === "hangs up") this.hangUp(connection);
    if (whenBusy === "answers 06") this.reply(connection, request, exception(request.pdu[0], 6));
    if (whenBusy === "drops both") {
      connection.job.isDropped = true;
      connection.job = undefined;
    }
  }

  /** A request is carried out when its turn comes, and answered after the delay, so a late reply has old data. */
  work(connection, request, luck, losesReply) {
    const { clock, profile } = this;
    const isSlow = profile.slow && luck.isOneIn(DRAW.slow, profile.slow.oneIn);
    const usualMs = luck.between(DRAW.delay, profile.delayMs);
    const delayMs = isSlow ? luck.between(DRAW.slowDelay, profile.slow.delayMs) : usualMs;
    const start = this.reserve(request.unit, profile.slow?.overtaken ? usualMs : delayMs);
    const job = { answer: undefined, isDropped: false };
    connection.job = job;
    const begin = () => {
      // A serial server has already put it on the bus. Any other device still had it in the connection's buffer.
      if (job.isDropped || (connection.isReset && !this.isRtuBus)) return;
      const what = [this.carriedOut, clock.time, request.unit, request.pdu];
      job.answer = this.memory ? this.memory.carryOut(...what, start + delayMs) : carryOut(...what);
    };
    if (start > clock.time) clock.at(start, begin);
    else begin();
    clock.at(start + delayMs, () => {
      if (connection.job === job) connection.job = undefined;
      if (losesReply) this.tell(connection, "loses the reply to", request);
      else if (job.answer && !job.isDropped) this.reply(connection, request, job.answer);
    });
  }

  /** Returns when the work can start. */
  reserve(unit, durationMs) {
    const worker = this.isRtuBus ? unit : 0;
    const start = Math.max(this.clock.time, this.freeAt[worker] ?? 0);
    this.freeAt[worker] = start + durationMs;
    return start;
  }

  reply(asker, request, pdu) {
    const connection = this.framing === RTU ? this.connections.at(-1) : asker;
    if (connection.end.isClosed) return;
    const tx = this.profile.labelsWithNewestId ? connection.newestId : request.tx;
    if (this.note) this.tell(connection, "sends", { tx, unit: request.unit, pdu });
    connection.end.send(this.framing.pack(tx, request.unit, pdu));
  }

  hangUp(connection) {
    this.tell(connection, "hangs up");
    connection.isReset = true;
    connection.end.close();
  }

  tell(connection, text, frame) {
    this.note?.(`device #${connection.number}`, text, frame);
  }
}
