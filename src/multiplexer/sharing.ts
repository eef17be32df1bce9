import { overlaps, type Read, type Write, type WriteScope, widen } from "../modbus/request.ts";
import type { RequestRecord } from "./records.ts";
import type { Request, RoundTrip } from "./request.ts";

export function isShareable({ isTableRead, entry: { settings } }: Request): boolean {
  return isTableRead && settings.shareReads;
}

/** Keeps the reads on the wire that a write could change from being joined or cached. */
export function outdate(open: readonly RoundTrip[], write: Write): void {
  for (const trip of open) trip.isOutdated ||= overlaps(widen(write, trip.entry.settings.invalidate), trip.request);
}

/** Which round trip an identical read may join, and the open writes that stand in the way of that. */
export class Sharing {
  /** Waiting or on the wire, in order of arrival. */
  private readonly openWrites = new Set<Request>();

  beginWrite(request: Request): void {
    this.openWrites.add(request);
  }

  endWrite(request: Request): void {
    this.openWrites.delete(request);
  }

  /** Whether an open write that arrived after `since` could change the read. */
  isBeingWritten(read: Read, scope: WriteScope, since = 0): boolean {
    if (this.openWrites.size === 0) return false;
    for (const { write, sequence } of this.openWrites) {
      if (write && sequence > since && overlaps(widen(write, scope), read)) return true;
    }
    return false;
  }

  offer(record: RequestRecord, trip: RoundTrip): void {
    record.joinable = trip;
  }

  withdraw(trip: RoundTrip): void {
    if (trip.record.joinable === trip) trip.record.joinable = undefined;
    if (trip.parts) for (const record of trip.parts) if (record.joinable === trip) record.joinable = undefined;
  }

  tripFor(request: Request): RoundTrip | undefined {
    const trip = request.record.joinable as RoundTrip | undefined;
    if (!trip) return undefined;
    const { maxParties, connection, invalidate } = request.entry.settings;
    if (trip.waiters.length >= maxParties || trip.timeoutMs !== connection.backendRequestTimeoutMs) return undefined;
    if (trip.sentAs === 0) return this.isBeingWritten(request, invalidate, trip.turn) ? undefined : trip;
    // A read on the wire must not predate a write that could change it, nor anything that this client asked earlier.
    const isFresh =
      !trip.isOutdated && trip.sentAs >= request.queue.joinsFrom && request.arrivedAt < trip.joinableUntil;
    return isFresh && !this.isBeingWritten(request, invalidate) ? trip : undefined;
  }
}
