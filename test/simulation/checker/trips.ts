// A round trip is an exchange with its outcome. Where either of two outcomes is right, as at the very millisecond of a
// timeout, it counts as certain of neither.
import { broadcastModes } from "./calls.ts";
import {
  includes,
  isException,
  isGatewayFailure,
  isMalformed,
  isOdd,
  isTableRead,
  replySize,
  same,
  wordAt,
} from "./pdus.ts";
import { before, msOf, START } from "./time.ts";

export const BROADCAST_REST_MS = 100;
/** A reply that takes this long may have had its read sent again, or another sent behind it. */
export const SLOW_MS = 100;
const ODD_REPLY_WAIT_MS = 250;
const GATEWAY_WAIT_MS = 100;

export function tripsOf(evidence, host, exchanges) {
  const line = new LineReader(evidence, host, exchanges);
  return exchanges.map((exchange, i) => line.trip(exchange, exchanges[i + 1]));
}

/** Requests that differ only in the values that they write count as one. */
export function keyOf({ unit, pdu }) {
  const quantity = isTableRead(pdu) || pdu[0] === 15 || pdu[0] === 16 ? wordAt(pdu, 3) || 0 : 0x10000;
  return ((unit * 256 + pdu[0]) * 0x10001 + quantity) * 0x10000 + (wordAt(pdu, 1) || 0);
}

/** Goes through the exchanges of one line in the order sent. */
class LineReader {
  trips = [];
  /** The calls that have been taken and not answered, and how many have been taken. */
  open = [];
  takenCount = 0;
  /** On a serial line, the requests whose replies may yet come. */
  missing = [];
  hasMissed = false;
  hasSeenOdd = false;
  slowestMs = 0;

  constructor(evidence, host, exchanges) {
    this.exchanges = exchanges;
    this.evidence = evidence;
    this.host = host;
    this.calls = evidence.callsTo(host);
    this.isSerial = evidence.isSerial(host);
    const entries = evidence.entriesOf(host, evidence.history.epochs.at(-1).at);
    this.refreshes = entries.some(({ refreshesAhead }) => refreshesAhead);
    this.probes = entries.flatMap(({ keepalive }) =>
      keepalive.backendHeartbeatIdleMs > 0 ? keepalive.backendHeartbeatProbeAddress : [],
    );
    this.lenient = evidence.setting("lenientReplies", host, START);
  }

  trip(exchange, next) {
    const { evidence } = this;
    const { connection, unit, pdu, sent, executed, answer, replied, waitedMs = 0 } = exchange;
    const { closed, spoiled } = connection;
    const askers = this.askersOf(exchange);
    const writer = askers.find((call) => call.exchange === exchange);
    const missing = this.missing.filter((other) => this.lenient.most || other.unit === unit);
    const earlier = this.trips.findLast((other) => other.unit === unit);
    const trip = {
      /** It asks again what has just been asked, and not yet answered. */
      repeats: earlier && same(earlier.pdu, pdu) && earlier.endMs >= sent.ms,
      connection,
      host: this.host,
      unit,
      pdu,
      index: this.trips.length,
      key: keyOf(exchange),
      sent,
      written: exchange.written,
      executed,
      answer,
      replied,
      /** When the reply reached the proxy's socket, which in a stall is before `replied`. */
      arrivedMs: msOf(replied) - waitedMs,
      /** The open calls that it asks all of. */
      askers,
      /** A small read that the proxy may have sent only to show that a missing reply is not coming. */
      mayResync: this.hasMissed && isTableRead(pdu) && replySize(pdu) <= (pdu[0] <= 2 ? 2 : 4),
      mayBeHeartbeat: pdu[0] === 3 && wordAt(pdu, 3) === 1 && this.probes.includes(wordAt(pdu, 1)),
      modes: writer ? broadcastModes(evidence, writer, replied ?? closed) : ["off"],
      isOdd: answer !== undefined && isOdd(pdu, answer),
    };
    const mayGoOn = trip.isOdd || missing.length > 0 || before(spoiled, replied);
    const { least, most } = this.timeoutOf(trip, writer, mayGoOn ? closed : (replied ?? closed));
    const inTime = (at, ms) => ms < sent.ms + least && before(at, closed) && before(at, spoiled);
    const timely = inTime(replied, trip.arrivedMs);
    const doubted = timely && missing.some((other) => this.looksLike(other, trip));
    // Where one read is sent behind another, each may be given the other's time as well.
    const isBeside = (other) => other?.connection === connection && isTableRead(pdu) && !this.isSerial;
    const previous = this.trips.at(-1);
    const isPaired =
      (isBeside(next) &&
        next.sent.ms >= sent.ms + SLOW_MS &&
        next.sent.ms <= Math.min(msOf(replied), sent.ms + most)) ||
      (isBeside(previous) && sent.ms >= previous.sent.ms + SLOW_MS && sent.ms <= previous.endMs);
    const dueMs = evidence.awake(isPaired ? evidence.awake(sent.ms + most) + most : sent.ms + most);
    trip.dueMs = dueMs;
    trip.late = msOf(replied) > dueMs || before(closed, replied);
    const odd = this.oddReplies(exchange, trip, dueMs);
    /** The odd replies that the proxy may pass on. */
    trip.odd = odd.filter(({ mayPass }) => mayPass);
    /** The proxy must have believed its true and proper reply. */
    trip.answered = timely && !doubted && !trip.isOdd && trip.odd.length === 0;
    /** The proxy must have believed some reply. */
    const isHeard = timely && !doubted && (!trip.isOdd || (odd.at(-1).mustPass && missing.length === 0));
    // The wait for a better reply is longer on a slow device.
    const oddWaitEndMs = Math.max(msOf(replied) + ODD_REPLY_WAIT_MS, sent.ms + 2 * this.slowestMs);
    const heardByMs = trip.isOdd ? Math.min(dueMs, evidence.awake(oddWaitEndMs)) : msOf(replied);
    if (replied && !trip.late) this.slowestMs = Math.max(this.slowestMs, replied.ms - sent.ms);
    /** The latest and the earliest that it may have ended. */
    trip.endMs = Math.min(msOf(closed), isHeard ? heardByMs : dueMs);
    /** The earliest that it may have timed out. */
    trip.timeoutMs = !isHeard && trip.endMs >= sent.ms + least ? sent.ms + least : Infinity;
    trip.cutOffMs = !trip.answered && trip.endMs === msOf(closed) ? trip.endMs : Infinity;
    /** The earliest that the proxy may have taken a reply for an answer from the unit. */
    const answerMs = replied && !trip.late && !isGatewayFailure(answer) ? replied.ms : Infinity;
    trip.mayAnswerMs = Math.min(answerMs, msOf(trip.odd[0]?.at));
    trip.firstEndMs = Math.min(trip.endMs, trip.timeoutMs, trip.mayAnswerMs, msOf(replied));
    const gatewayWaited = replied && !trip.late && isGatewayFailure(answer) && replied.ms - sent.ms >= GATEWAY_WAIT_MS;
    /** The earliest that it may have counted as silence. */
    trip.silentMs = Math.min(trip.timeoutMs, gatewayWaited ? replied.ms : Infinity);

    this.hasMissed ||= !trip.answered || trip.endMs - sent.ms >= SLOW_MS;
    if (this.isSerial) this.noteOutcome(trip, isHeard);
    if (writer) writer.trip = trip;
    this.trips.push(trip);
    return trip;
  }

  askersOf({ unit, pdu, sent }) {
    const { calls } = this;
    while (before(calls[this.takenCount]?.taken, sent)) this.open.push(calls[this.takenCount++]);
    this.open = this.open.filter(({ reply }) => !before(reply?.sent, sent));
    return this.open.filter((call) => call.unit === unit && includes(pdu, call.pdu));
  }

  /** Each entry has its own timeout, so it depends on who asked. */
  timeoutOf({ askers, mayResync, mayBeHeartbeat, modes }, writer, end) {
    const { evidence } = this;
    const key = "backendRequestTimeoutMs";
    const ranges = (writer ? [writer] : askers).map((call) => evidence.ownSetting(key, call, end));
    if (!writer && (askers.length === 0 || this.refreshes || mayResync || mayBeHeartbeat)) {
      ranges.push(evidence.setting(key, this.host, START, end));
    }
    if (!modes.includes("off")) ranges.length = 0;
    if (modes.some((mode) => mode !== "off")) ranges.push({ least: BROADCAST_REST_MS, most: BROADCAST_REST_MS });
    return {
      least: ranges.reduce((ms, { least }) => Math.min(ms, least), Infinity),
      most: ranges.reduce((ms, { most }) => Math.max(ms, most), 0),
    };
  }

  /**
   * An odd reply is discarded if the same request has had a proper one. Otherwise it is passed on, unless a proper one
   * follows soon; that wait is skipped once the device has shown the habit.
   */
  oddReplies({ pdu, sent, answer, replied, strays = [] }, trip, dueMs) {
    const frames = strays.filter((stray) => isOdd(pdu, stray.pdu));
    if (trip.isOdd && replied) frames.push({ pdu: answer, at: replied });
    if (frames.length === 0) return frames;
    this.hasSeenOdd = true;
    const earlier = this.trips.filter(({ key }) => key === trip.key);
    const proper = earlier.filter((other) => other.replied && !other.isOdd && !isException(other.answer));
    return frames.map(({ pdu: reply, at }) => {
      const isKnown = (other) =>
        other.answered && before(other.replied, at) && this.evidence.remembers(this.host, other.sent, sent);
      const isHabit = earlier.some((other) => other.odd.some((odd) => odd.pdu.length === reply.length));
      const isOvertaken =
        reply !== answer && trip.arrivedMs < Math.min(dueMs, at.ms + ODD_REPLY_WAIT_MS) && !isHabit && !trip.isOdd;
      const isInTime = at.ms <= dueMs && before(at, trip.connection.closed);
      const isDiscarded = isTableRead(pdu) && proper.some(isKnown);
      const mayPass = isInTime && !isDiscarded && !(isOvertaken && before(replied, trip.connection.spoiled));
      // Part of a frame behind an odd reply may be the rest of it.
      const { spoiled, splits } = trip.connection;
      const isFollowed = [spoiled, ...splits].some((part) => part && !before(part, at) && part.ms <= dueMs);
      const hasHadProper = this.exchanges.some(
        (other) =>
          keyOf(other) === trip.key &&
          before(other.replied, at) &&
          !isOdd(other.pdu, other.answer) &&
          !isException(other.answer),
      );
      return { pdu: reply, at, mayPass, mustPass: proper.length === 0 && !hasHadProper && !isFollowed };
    });
  }

  /** With no transaction id, a reply that looks like a missing one may be that one, so a proxy need not believe it. */
  looksLike(other, { pdu, answer }) {
    if (other.pdu[0] !== pdu[0]) return false;
    return isException(answer) || this.hasSeenOdd || isMalformed(other.pdu) || replySize(other.pdu) === replySize(pdu);
  }

  /** A reply that looks like none of the missing ones shows that they will never come. */
  noteOutcome(trip, isHeard) {
    if (isHeard) this.missing = this.missing.filter(({ unit }) => !this.lenient.least && unit !== trip.unit);
    else this.missing.push(trip);
    // Where nothing else tells them apart, the late reply to the very same request will do.
    for (const other of this.missing) {
      if (other === trip || other.unit !== trip.unit || !same(other.pdu, trip.pdu)) continue;
      if (!before(trip.sent, other.replied) || !(other.replied?.ms <= trip.dueMs)) continue;
      Object.assign(other, { late: false, mayServeRetry: true });
      if (other.isOdd) trip.odd.push({ pdu: other.answer, at: other.replied });
    }
  }
}
