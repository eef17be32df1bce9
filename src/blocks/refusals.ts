import { contains, type Read } from "../modbus/request.ts";
import type { KnownRead } from "./known-read.ts";

export const MAX_REFUSALS = 1024;
/** Inside a range that has been read whole, this many lost blocks in a row do not count as refusals. */
const LOSSES_FORGIVEN = 3;
/** A refusal says something of the device's memory map. One silence may only have been a lost frame. */
export const AVOID_MS = { certain: 86_400_000, doubtful: 60_000 };

interface Refusal {
  readonly range: Read;
  /** Where its reads began, less those that the device has since read across. One of them is the boundary. */
  joints: number[];
  readonly until: number;
}

const endOf = ({ address, quantity }: Read): number => address + quantity;
const spans = (range: Read, joint: number): boolean => range.address < joint && joint < endOf(range);

function meet(a: Read, b: Read): boolean {
  return a.unit === b.unit && a.fc === b.fc && a.address < endOf(b) && b.address < endOf(a);
}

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

  /** `isCertain`: the device said that it will not. Any other failure is believed the second time. */
  onFailed(
    range: Read,
    parts: readonly KnownRead[],
    isCertain: boolean,
    known: Iterable<KnownRead>,
    now: number,
  ): void {
    // Otherwise a flaky connection would in time have every block taken for refused.
    const around = isCertain
      ? []
      : [...known].filter(({ read, lossesLeft }) => lossesLeft > 0 && contains(read, range));
    for (const each of around) each.lossesLeft--;
    if (around.length > 0) return;
    const starts = new Set(parts.map(({ read }) => read.address));
    const isRepeat = this.all.some((old) => meet(old.range, range));
    const until = now + (isCertain || isRepeat ? AVOID_MS.certain : AVOID_MS.doubtful);
    // This one explains any wider failure around it, and takes over what has been learnt of that.
    const wider = this.all.filter((old) => contains(old.range, range));
    const joints = [...starts].filter(
      (joint) => spans(range, joint) && wider.every((old) => old.joints.includes(joint)),
    );
    this.all = [...this.all.filter((old) => !wider.includes(old)), { range, joints, until }].slice(-MAX_REFUSALS);
  }

  /** The device has read this range whole. */
  onRead(known: KnownRead, parts: readonly KnownRead[] | undefined): void {
    const range = known.read;
    known.lossesLeft = LOSSES_FORGIVEN;
    if (parts) for (const part of parts) part.failsAlone = false;
    else known.failsAlone = false;
    if (this.all.length === 0) return;
    for (const refusal of this.all) {
      if (meet(range, refusal.range)) refusal.joints = refusal.joints.filter((joint) => !spans(range, joint));
    }
    this.all = this.all.filter((refusal) => !contains(range, refusal.range));
  }

  /** A read that used to work fails by itself, which explains the failure of any range that held it. */
  onFailedAlone(known: KnownRead): void {
    if (known.failsAlone) return;
    known.failsAlone = true;
    this.all = this.all.filter((refusal) => !contains(refusal.range, known.read));
  }
}
