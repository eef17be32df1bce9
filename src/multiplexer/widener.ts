import { u8 } from "../base/bytes.ts";
import type { Log } from "../base/events.ts";
import { Checks } from "../blocks/checks.ts";
import { chooseBlock } from "../blocks/choose.ts";
import type { KnownRead, LongReply } from "../blocks/known-read.ts";
import { type Fault, Refusals } from "../blocks/refusals.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { describeRead } from "../modbus/describe.ts";
import { ADDRESS_SPACE, Exception, isException, MAX_READ_BITS, readsBits } from "../modbus/protocol.ts";
import { sliceReply } from "../modbus/reply.ts";
import { type Read, readRequest } from "../modbus/request.ts";
import { isData } from "./outcomes.ts";
import type { Records } from "./records.ts";
import { type ClientQueue, type Request, RoundTrip } from "./request.ts";
import type { Sharing } from "./sharing.ts";
import type { Turns } from "./turns.ts";

/** Exceptions that say nothing about a range. */
const PASSING: readonly number[] = [
  Exception.deviceFailure,
  Exception.acknowledge,
  Exception.busy,
  Exception.gatewayPathUnavailable,
  Exception.gatewayTargetFailed,
];

function faultOf(outcome: Reply | Unknown): Fault {
  if (outcome.kind === "unknown") return outcome.reason === "timeout" ? "silence" : "cut-off";
  return !outcome.isOdd && PASSING.includes(u8(outcome.pdu, 1)) ? "passing" : "refusal";
}

function limitOf({ request, entry }: RoundTrip): number {
  return readsBits(request.fc) ? MAX_READ_BITS : entry.settings.maxReadRegisters;
}

const takesBlocks = ({ entry, request }: RoundTrip): boolean => entry.blockTtlOf(request) > 0;

/** A read that got no data last time goes alone, and so does one on its second try. */
export function mayWiden(trip: RoundTrip): boolean {
  const { request: read, entry, waiters, record } = trip;
  const { mergeReads, blockReads, shareReads } = entry.settings;
  if (!(mergeReads || blockReads) || !shareReads || !record.known?.isAnswered) return false;
  if (trip.isHeartbeat || waiters.some(({ isRetry }) => isRetry)) return false;
  return read.quantity >= 1 && read.address + read.quantity <= ADDRESS_SPACE;
}

/** The range of two reads that overlap or touch. */
function union(a: Read, b: Read): Read | undefined {
  const { unit, fc } = a;
  if (b.unit !== unit || b.fc !== fc) return undefined;
  const address = Math.min(a.address, b.address);
  const quantity = Math.max(a.address + a.quantity, b.address + b.quantity) - address;
  return quantity <= a.quantity + b.quantity ? { unit, fc, address, quantity } : undefined;
}

/**
 * Lets one round trip stand for several reads: those that are waiting beside it (`mergeReads`), and those that clients
 * are expected to ask (`blockReads`). Each reply is then cut from its one reply.
 */
export class Widener {
  readonly refusals = new Refusals();
  readonly checks: Checks;

  constructor(
    private readonly records: Records,
    private readonly turns: Turns,
    private readonly sharing: Sharing,
    log: Log,
  ) {
    this.checks = new Checks((range, read) => {
      const what = `unit ${range.unit} answers ${describeRead(read)} differently within ${describeRead(range)}`;
      log.emit("multiplex.long_read.wrong", `${what}, so reads there now go singly`, { ...range });
    });
  }

  /** Returns the round trip to send for `lead`, which has been taken. Takes the waiting reads that go with it. */
  widen(lead: RoundTrip, mayTake: (trip: RoundTrip) => boolean, now: number): RoundTrip {
    const { entry } = lead;
    const limit = limitOf(lead);
    const isAllowed = (range: Read): boolean =>
      range.quantity <= limit && this.refusals.allows(range, now) && this.checks.allows(range, now);
    const isWorthTrying = ({ record: { known } }: RoundTrip, range: Read): boolean =>
      known !== undefined && this.checks.isWorthTrying(known, range);
    const isUnwritten = (range: Read): boolean => !this.sharing.isBeingWritten(range, entry.settings.invalidate);
    const block = takesBlocks(lead)
      ? chooseBlock(
          lead.request,
          this.records.reads(),
          entry,
          limit,
          (wider) => isAllowed(wider) && isUnwritten(wider) && isWorthTrying(lead, wider),
          now,
        )
      : undefined;
    const isBlock = block !== undefined && block.range.quantity > lead.request.quantity;

    let range = block?.range ?? lead.request;
    const taken = [lead];
    const { trips } = this.turns;
    for (let i = 0, trip = trips[0]; trip; trip = trips[++i]) {
      const wider = trip.entry === entry && mayWiden(trip) ? union(range, trip.request) : undefined;
      // A block holds only what is cacheable, and without mergeReads nothing else is merged.
      if (!wider || ((isBlock || !entry.settings.mergeReads) && !(block && takesBlocks(trip)))) continue;
      if (!isAllowed(wider) || !isUnwritten(trip.request) || !mayTake(trip)) continue;
      if (![...taken, trip].every((each) => isWorthTrying(each, wider))) continue;
      range = wider;
      taken.push(trip);
      entry.counters.mergedReadCount++;
      this.turns.take(trip);
      // Taking it brings its clients' next reads forward, and the wider range may touch one that was passed over.
      i = -1;
    }
    if (taken.length === 1 && !isBlock) return lead;

    const request = readRequest(range);
    const wide = new RoundTrip(request, this.records.recordOf(request), entry);
    wide.parts = [
      ...new Set([
        ...taken.map(({ record }) => record),
        ...(isBlock ? block.parts : []).map(({ read }) => this.records.recordOf(readRequest(read))),
      ]),
    ];
    wide.waiters.push(...taken.flatMap(({ waiters }) => waiters));
    for (const waiter of wide.waiters) waiter.trip = wide;
    if (isBlock) {
      wide.blockTtlMs = Math.max(block.ttlMs, ...wide.waiters.map(({ ttlMs }) => ttlMs));
      entry.counters.blockReadCount++;
    }
    this.turns.markSent(wide);
    for (const record of wide.parts) this.sharing.offer(record, wide);
    return wide;
  }

  /** Learns from how a read ended. */
  onOutcome(trip: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { record, parts, entry } = trip;
    const { known } = record;
    if (!known || !(parts || entry.settings.mergeReads || entry.settings.blockReads)) return;
    const inside = parts?.flatMap((part) => part.known ?? []);
    if (outcome.kind === "reply" && isData(outcome)) {
      this.refusals.onRead(known, inside);
      if (!inside) this.checks.onAlone(known, outcome.pdu, now);
      // The furthest first, since a value that agrees there vouches for the blanks before it.
      const long = trip.replyOf(outcome.pdu);
      for (const part of inside?.sort((a, b) => b.read.address - a.read.address) ?? [])
        this.checks.mayServe(part, long);
    } else if (inside) {
      this.refusals.onFailed(known.read, inside, faultOf(outcome), this.records.reads(), now);
    } else {
      this.refusals.onFailedAlone(known, faultOf(outcome));
    }
  }

  /** What a waiter may be given of a reply that has come after the timeout. */
  lateSlice({ record: { known }, address, quantity }: Request, long: LongReply): Uint8Array | undefined {
    if (isException(long.pdu) || !known || !this.checks.mayServe(known, long)) return undefined;
    return sliceReply(long.pdu, address - long.range.address, quantity);
  }

  /** The waiters of a longer read that it may not answer, and those that their clients asked after them. */
  unchecked({ waiters, entry }: RoundTrip, long: LongReply): Set<Request> {
    const unchecked = new Set<Request>();
    const [queues, reads] = [new Set<ClientQueue>(), new Set<KnownRead>()];
    for (const request of waiters.toSorted((a, b) => a.sequence - b.sequence)) {
      const { known } = request.record;
      if (known && !this.checks.mayServe(known, long)) reads.add(known);
      else if (!queues.has(request.queue)) continue;
      unchecked.add(request);
      queues.add(request.queue);
    }
    for (const known of reads) known.vainTries++;
    entry.counters.checkReadCount += reads.size;
    return unchecked;
  }
}
