import { u8 } from "../base/bytes.ts";
import type { Reply, Unknown } from "../link/exchange.ts";
import { ADDRESS_SPACE, Exception, isException, MAX_READ_BITS, readsBits } from "../modbus/protocol.ts";
import { contains, type Read, readRequest } from "../modbus/request.ts";
import { chooseBlock } from "./blocks.ts";
import type { History } from "./history.ts";
import { Refusals } from "./refusals.ts";
import { RoundTrip } from "./request.ts";
import type { Scheduler } from "./scheduler.ts";
import type { Sharing } from "./sharing.ts";

/** Exceptions that may have nothing to do with the range. */
const PASSING: readonly number[] = [Exception.busy, Exception.gatewayPathUnavailable, Exception.gatewayTargetFailed];

/** Inside a range that has been read whole, this many lost blocks in a row do not count as refusals. */
const LOSSES_FORGIVEN = 3;

function limitOf({ request, entry }: RoundTrip): number {
  return readsBits(request.fc) ? MAX_READ_BITS : entry.settings.maxReadRegisters;
}

const takesBlocks = ({ entry, request }: RoundTrip): boolean => entry.blockTtlOf(request) > 0;

/** An illegal read goes alone, for the PLC to judge. So does one that has failed alone, and one on its second try. */
export function mayWiden(trip: RoundTrip): boolean {
  const { request: read, entry, waiters, record } = trip;
  const { mergeReads, blockReads, shareReads } = entry.settings;
  if (!(mergeReads || blockReads) || !shareReads || !read.isTableRead || record.failsAlone) return false;
  if (waiters.some(({ isRepeat }) => isRepeat)) return false;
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
    private readonly history: History,
    private readonly scheduler: Scheduler,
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
          this.history.records(),
          entry,
          limit,
          (wider) => isAllowed(wider) && isUnwritten(wider),
          now,
        )
      : undefined;
    const isBlock = block !== undefined && block.range.quantity > lead.request.quantity;

    let range = block?.range ?? lead.request;
    const taken = [lead];
    const { trips } = this.scheduler;
    for (let i = 0, trip = trips[0]; trip; trip = trips[++i]) {
      const wider = trip.entry === entry && mayWiden(trip) ? union(range, trip.request) : undefined;
      // A block holds only what is cacheable, and without mergeReads nothing else is merged.
      if (!wider || ((isBlock || !entry.settings.mergeReads) && !(block && takesBlocks(trip)))) continue;
      if (!isAllowed(wider) || !isUnwritten(trip.request) || !mayTake(trip)) continue;
      range = wider;
      taken.push(trip);
      entry.counters.mergedReadCount++;
      this.scheduler.take(trip);
      // Taking it brings its clients' next reads forward, and the wider range may touch one that was passed over.
      i = -1;
    }
    if (taken.length === 1 && !isBlock) return lead;

    const request = readRequest(range);
    const wide = new RoundTrip(request, this.history.recordOf(request), entry);
    wide.parts = [...new Set([...taken.map(({ record }) => record), ...(isBlock ? block.parts : [])])];
    wide.waiters.push(...taken.flatMap(({ waiters }) => waiters));
    if (isBlock) {
      wide.blockTtlMs = Math.max(block.ttlMs, ...wide.waiters.map(({ ttlMs }) => ttlMs));
      entry.counters.blockReadCount++;
    }
    this.scheduler.markSent(wide);
    for (const record of wide.parts) this.sharing.offer(record, wide);
    return wide;
  }

  /** Learns from how a read ended. */
  onOutcome(trip: RoundTrip, outcome: Reply | Unknown, now: number): void {
    const { request, record, parts } = trip;
    if (outcome.kind === "reply" && !outcome.isOdd && !isException(outcome.pdu)) {
      this.refusals.onRead(request);
      record.lossesLeft = LOSSES_FORGIVEN;
      if (parts) for (const part of parts) part.failsAlone = false;
      else record.failsAlone = false;
    } else if (parts) {
      const isCertain = outcome.kind === "reply" && (outcome.isOdd || !PASSING.includes(u8(outcome.pdu, 1)));
      if (!isCertain && this.forgivesLoss(request)) return;
      this.refusals.add(
        request,
        parts.flatMap(({ read }) => read ?? []),
        isCertain,
        now,
      );
    } else if (!record.failsAlone && (outcome.kind === "reply" || outcome.reason === "timeout")) {
      record.failsAlone = true;
      this.refusals.onFailedAlone(request);
    }
  }

  /** Otherwise a flaky connection would in time have every block taken for refused. */
  private forgivesLoss(range: Read): boolean {
    const around = [...this.history.records()].filter(
      ({ read, lossesLeft }) => lossesLeft > 0 && read && contains(read, range),
    );
    for (const record of around) record.lossesLeft--;
    return around.length > 0;
  }
}
