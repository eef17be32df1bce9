import { contains, meet, type Read } from "../modbus/request.ts";
import type { KnownRead } from "./known-read.ts";

export const MAX_REFUSALS = 1024;
/** Inside a range that has been read whole, this many lost blocks in a row do not count as refusals. */
const LOSSES_FORGIVEN = 3;
/** A refusal says something of the device's memory map. One silence may only have been a lost frame. */
export const AVOID_MS = { certain: 86_400_000, doubtful: 60_000 };

const FAULTS_TO_BELIEVE = 3;

/** Only a `refusal` says at once that the device will not read the range. Any other fault is believed if it recurs. */
export type Fault = "refusal" | "silence" | "cut-off" | "passing";

interface Refusal {
  readonly range: Read;
  /** Where its reads began, less those that the device has since read across. One of them is the boundary. */
  joints: number[];
  readonly until: number;
  readonly parts: readonly KnownRead[];
  readonly wasRefused: boolean;
}

const endOf = ({ address, quantity }: Read): number => address + quantity;
const spans = (range: Read, joint: number): boolean => range.address < joint && joint < endOf(range);

/**
 * The one memory of what a device will not read whole, for merged reads and blocks alike. A later range may cross at
 * most half of the places where a failed one could have been divided, so each try halves them, until one is left.
 */
export class Refusals {
  private all: Refusal[] = [];

  count(now: number): number {
    return this.all.filter(({ until }) => now < until).length;
  }

  allows(range: Read, now: number): boolean {
    for (const { range: failed, joints, until } of this.all) {
      if (now >= until || !meet(range, failed)) continue;
      if (contains(range, failed) || joints.filter((joint) => spans(range, joint)).length * 2 > joints.length)
        return false;
    }
    return true;
  }

  /** `known` are all the reads of the line. */
  onFailed(range: Read, parts: readonly KnownRead[], fault: Fault, known: Iterable<KnownRead>, now: number): void {
    // Any one of them may now be ignored, and each try to find it in a block would stall the line.
    if (fault === "silence") for (const part of parts) part.isAnswered = false;
    // But some devices give such an exception for a range that they lack, every time.
    if (fault === "passing" && Math.max(...parts.map((part) => ++part.passingFaults)) < FAULTS_TO_BELIEVE) return;
    // Otherwise a flaky connection would in time have every block taken for refused.
    const isForgiving = ({ read, lossesLeft }: KnownRead): boolean => lossesLeft > 0 && contains(read, range);
    const around = fault === "refusal" || fault === "passing" ? [] : [...known].filter(isForgiving);
    for (const each of around) each.lossesLeft--;
    if (around.length > 0) return;
    const starts = new Set(parts.map(({ read }) => read.address));
    const isRepeat = this.all.some((old) => meet(old.range, range));
    const until = now + (fault === "refusal" || isRepeat ? AVOID_MS.certain : AVOID_MS.doubtful);
    // This one explains any wider failure around it, and takes over what has been learnt of that.
    const wider = this.all.filter((old) => contains(old.range, range));
    const joints = [...starts].filter(
      (joint) => spans(range, joint) && wider.every((old) => old.joints.includes(joint)),
    );
    this.all = [
      ...this.all.filter((old) => !wider.includes(old)),
      { range, parts, joints, until, wasRefused: fault === "refusal" },
    ].slice(-MAX_REFUSALS);
  }

  /** The device has read this range whole. */
  onRead(known: KnownRead, parts: readonly KnownRead[] | undefined): void {
    const range = known.read;
    known.lossesLeft = LOSSES_FORGIVEN;
    known.isAnswered ||= !parts;
    for (const part of parts ?? []) Object.assign(part, { isAnswered: true, passingFaults: 0 });
    if (this.all.length === 0) return;
    for (const refusal of this.all) {
      if (meet(range, refusal.range)) refusal.joints = refusal.joints.filter((joint) => !spans(range, joint));
    }
    this.all = this.all.filter((refusal) => !contains(range, refusal.range));
  }

  /** A read fails by itself, which explains the failure of any range that it was part of. */
  onFailedAlone(known: KnownRead, fault: Fault): void {
    if (fault === "cut-off") return;
    known.isAnswered &&= fault === "passing";
    known.passingFaults = 0;
    this.all = this.all.filter(
      (refusal) => !refusal.parts.includes(known) || (fault === "passing" && refusal.wasRefused),
    );
  }
}
