import type { RoundTrip } from "./request.ts";
import type { LineParts } from "./sender.ts";

/** Timeouts in a row that cost the connection: of units that have answered before, and of any kind. */
export const TIMEOUTS_TO_RECONNECT = { telling: 3, any: 10 };

/** Whether a timeout costs the connection. An absent unit says little against it, and a login may hang on it. */
export class Deafness {
  private telling = 0;
  private any = 0;
  /** How many frames and connections the line had seen at the last timeout. Any more end the row. */
  private seen = 0;

  constructor(private readonly line: LineParts) {}

  /** Counts it, and returns whether the connection must be reset. */
  onTimeout(trip: RoundTrip): boolean {
    const { link, device, context } = this.line;
    const isNew = link.connection.replies === 0;
    const seen = link.frames + context.counters.connectsSuccess;
    if (seen !== this.seen) this.telling = this.any = 0;
    this.seen = seen;
    if (trip.passedAt === undefined) {
      if ((trip.isExpectedToAnswer || isNew) && !trip.heard) device.onMiss("timeout");
      if (trip.record.unit.hasAnswered || isNew) this.telling++;
      this.any++;
    }
    // A write may still be in the kernel's buffer, and only a reset keeps it from being delivered later.
    const isUnsafe = trip.request.write !== undefined || trip.asked.isHeartbeat;
    const isDeaf = this.telling >= TIMEOUTS_TO_RECONNECT.telling || this.any >= TIMEOUTS_TO_RECONNECT.any;
    // Opening a serial port anew cures no silence.
    return link.isOutOfStep || (!link.receiver.port && (isUnsafe || isDeaf));
  }
}
