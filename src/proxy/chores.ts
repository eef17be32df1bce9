import { Alarm } from "../base/clock.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import type { Entry, ResponseCache } from "../cache/response-cache.ts";
import { Fc, readPdu } from "../modbus/protocol.ts";
import type { Context } from "./context.ts";
import { Job, Question } from "./request.ts";

export interface ChoresOwner {
  readonly rewriter: Rewriter;
  readonly cache: ResponseCache;
  run(): void;
}

/** The reads that the proxy asks for itself, refreshes and heartbeats. They go only when no client is waiting. */
export class Chores {
  /** The unit that last answered, which is whom a heartbeat asks. */
  liveUnit: number | undefined;
  private readonly refreshes = new Set<Entry>();
  private heartbeat: Job | undefined;
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly owner: ChoresOwner,
  ) {
    this.alarm = new Alarm(context.clock, () => owner.run());
  }

  get hasAny(): boolean {
    return this.refreshes.size > 0 || this.context.settings.connection.keepalive.backendHeartbeatIdleMs > 0;
  }

  /** Under load the queue may never empty while entries come and go, so the oldest wishes give way. */
  wantRefresh(entry: Entry): void {
    this.refreshes.add(entry);
    for (const oldest of this.refreshes) {
      if (this.refreshes.size <= this.context.settings.cache.maxEntriesPerPlc) break;
      this.refreshes.delete(oldest);
    }
  }

  /** The next refresh, if `canSend` takes it. One whose entry has since gone or been replaced is forgotten. */
  takeRefresh(now: number, canSend: (question: Question) => boolean): Job | undefined {
    for (const entry of this.refreshes) {
      // A reload may have turned refreshing off since.
      if (this.context.settings.cache.refreshAheadPercent > 0 && this.owner.cache.holds(entry, now)) {
        const question = this.read(entry.unit, entry.fc, entry.address, entry.quantity);
        if (!canSend(question)) return undefined;
        question.ttlMs = entry.ttlMs;
        this.refreshes.delete(entry);
        this.context.counters.refreshAheadCount++;
        return new Job(question, []);
      }
      this.refreshes.delete(entry);
    }
    return undefined;
  }

  /** One register, if nothing has used the connection since `idleSince` for long enough. */
  takeHeartbeat(now: number, idleSince: number, canSend: (question: Question) => boolean): Job | undefined {
    const { enabled, backendHeartbeatIdleMs, backendHeartbeatProbeAddress } =
      this.context.settings.connection.keepalive;
    if (!enabled || backendHeartbeatIdleMs === 0) return undefined;
    if (now < idleSince + backendHeartbeatIdleMs) {
      this.alarm.ringBy(idleSince + backendHeartbeatIdleMs);
      return undefined;
    }
    const unit = this.liveUnit ?? this.context.settings.unitIdMap[1] ?? 1;
    const question = this.read(unit, Fc.readHoldingRegisters, backendHeartbeatProbeAddress, 1);
    if (!canSend(question)) return undefined;
    this.heartbeat = new Job(question, []);
    return this.heartbeat;
  }

  isHeartbeat(job: Job | undefined): boolean {
    return job !== undefined && job === this.heartbeat;
  }

  stop(): void {
    this.refreshes.clear();
    this.alarm.clear();
  }

  private read(unit: number, fc: number, address: number, quantity: number): Question {
    return new Question(unit, readPdu(fc, address, quantity), this.owner.rewriter);
  }
}
