import { u8 } from "../base/bytes.ts";
import { ADDRESS_SPACE, Exception, MAX_READ_BITS, readPdu, readsBits } from "../modbus/protocol.ts";
import { contains, type Read } from "../modbus/request.ts";
import type { Context } from "./context.ts";
import { type Job, Question } from "./request.ts";

const MAX_REMEMBERED = 256;
/** A refusal says something of the device's memory map. Silence may only have been an outage. */
export const AVOID_MS = { refused: 3_600_000, unanswered: 60_000 };
/** Exceptions that say nothing about the range. */
const PASSING: readonly number[] = [Exception.busy, Exception.gatewayPathUnavailable];

/** Decides which queued reads go as one, and remembers the ranges that the device would not read whole. */
export class Merger {
  private failures: { read: Read; until: number }[] = [];

  constructor(private readonly context: Context) {}

  /**
   * Grows `lead` by the queued reads that overlap or touch it. Each one is removed from `queued` and handed to `take`,
   * which may queue more. Returns the read that covers them all.
   */
  gather(lead: Job, queued: Job[], now: number, mayTake: (job: Job) => boolean, take: (job: Job) => void): Question {
    let whole = lead.question;
    if (!this.isMergeable(lead)) return whole;
    for (let i = 0, job = queued[0]; job && !job.question.write; job = queued[++i]) {
      const wider = this.isMergeable(job) ? this.union(whole, job.question, now) : undefined;
      if (!wider || !mayTake(job)) continue;
      whole = wider;
      queued.splice(i, 1);
      take(job);
      // The wider range may touch a read that was passed over.
      i = -1;
    }
    return whole;
  }

  /** No range that holds this one is tried for a while. Narrower ones are, so the real boundary gets found. */
  onFailure(read: Read, reply: Uint8Array | undefined, now: number): void {
    const code = reply ? u8(reply, 1) : Exception.gatewayTargetFailed;
    if (PASSING.includes(code)) return;
    const until = now + (code === Exception.gatewayTargetFailed ? AVOID_MS.unanswered : AVOID_MS.refused);
    const others = this.failures.filter((old) => old.until > (contains(old.read, read) ? until : now));
    this.failures = [...others, { read, until }].slice(-MAX_REMEMBERED);
  }

  private limitOf(fc: number): number {
    return readsBits(fc) ? MAX_READ_BITS : this.context.settings.maxReadRegisters;
  }

  /** An illegal read goes alone, for the PLC to judge. */
  private isMergeable({ question: read, isRepeat }: Job): boolean {
    if (!read.isTableRead || isRepeat) return false;
    return (
      read.quantity >= 1 && read.quantity <= this.limitOf(read.fc) && read.address + read.quantity <= ADDRESS_SPACE
    );
  }

  private union(a: Question, b: Question, now: number): Question | undefined {
    const { unit, fc } = a;
    if (b.unit !== unit || b.fc !== fc) return undefined;
    const address = Math.min(a.address, b.address);
    const quantity = Math.max(a.address + a.quantity, b.address + b.quantity) - address;
    if (quantity > a.quantity + b.quantity || quantity > this.limitOf(fc)) return undefined;
    const whole = new Question(unit, readPdu(fc, address, quantity), a.rewriter);
    return this.failures.some(({ read, until }) => now < until && contains(whole, read)) ? undefined : whole;
  }
}
