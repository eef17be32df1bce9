import { u8 } from "../base/bytes.ts";
import { chooseBlock } from "../blocks/choose.ts";
import { Refusals } from "../blocks/refusals.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { ADDRESS_SPACE, Exception, MAX_READ_BITS, readsBits } from "../modbus/protocol.ts";
import { type Read, readRequest } from "../modbus/request.ts";
import { isData } from "./outcomes.ts";
import type { Records } from "./records.ts";
import { RoundTrip } from "./request.ts";
import type { Sharing } from "./sharing.ts";
import type { Turns } from "./turns.ts";

/** Exceptions that may have nothing to do with the range. */
const PASSING: readonly number[] = [Exception.busy, Exception.gatewayPathUnavailable, Exception.gatewayTargetFailed];

function limitOf({ request, entry }: RoundTrip): number {
  return readsBits(request.fc) ? MAX_READ_BITS : entry.settings.maxReadRegisters;
}

const takesBlocks = ({ entry, request }: RoundTrip): boolean => entry.blockTtlOf(request) > 0;

/** An illegal read goes alone, for the PLC to judge. So does one that has failed alone, and one on its second try. */
export function mayWiden(trip: RoundTrip): boolean {
  const { request: read, entry, waiters, record } = trip;
  const { mergeReads, blockReads, shareReads } = entry.settings;
  if (!(mergeReads || blockReads) || !shareReads || !read.isTableRead || record.known?.failsAlone) return false;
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

  constructor(
    private readonly records: Records,
    private readonly turns: Turns,
    private readonly sharing: Sharing,
  ) {}

  /** Returns the round trip to send for `lead`, which has been taken. Takes the waiting reads that go with it. */
  widen(lead: RoundTrip, mayTake: (trip: RoundTrip) => boolean, now: number): RoundTrip {
    const { entry } = lead;
    const limit = limitOf(lead);
    const isAllowed = (range: Read): boolean => range.quantity <= limit && this.refusals.allows(range, now);
    const isUnwritten = (range: Read): boolean => !this.sharing.isBeingWritten(range, entry.settings.invalidate);
    const block = takesBlocks(lead)
      ? chooseBlock(
          lead.request,
          this.records.reads(),
          entry,
          limit,
          (wider) => isAllowed(wider) && isUnwritten(wider),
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
    if (isBlock) {
      wide.blockTtlMs = Math.max(block.ttlMs, ...wide.waiters.map(({ ttlMs }) => ttlMs));
      entry.counters.blockReadCount++;
    }
    this.turns.markSent(wide);
    for (const record of wide.parts) this.sharing.offer(record, wide);
    return wide;
  }

  /** Learns from how a read ended. */
  onOutcome({ record, parts }: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { known } = record;
    if (!known) return;
    const inside = parts?.flatMap((part) => part.known ?? []);
    if (isData(outcome)) {
      this.refusals.onRead(known, inside);
    } else if (inside) {
      const isCertain = outcome.kind === "reply" && (outcome.isOdd || !PASSING.includes(u8(outcome.pdu, 1)));
      this.refusals.onFailed(known.read, inside, isCertain, this.records.reads(), now);
    } else if (outcome.kind === "reply" || outcome.reason === "timeout") {
      this.refusals.onFailedAlone(known);
    }
  }
}
