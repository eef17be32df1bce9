import type { Gateway } from "../service/gateway.ts";
import { type Advice, advise } from "./advice.ts";
import { MIN_SAMPLE } from "./cache-advice.ts";
import type { PlcWatch } from "./plc-watch.ts";

/** Working advice out takes the processor for a while, so one goes at a time and few may wait. */
const MAX_WAITING = 8;
/** How long a page shows the same advice. */
const KEEP_MS = 20_000;
/** After this, a page is drawn with the advice before, or with none. */
const PAGE_PATIENCE_MS = 300;

interface Kept {
  advice: Advice | undefined;
  renewAt: number;
  /** Advice is for one config. */
  readonly outline: Gateway["outline"];
}

export class Adviser {
  private last: Promise<unknown> = Promise.resolve();
  private waiting = 0;
  private readonly kept = new WeakMap<PlcWatch, Kept>();

  constructor(private readonly gateway: Gateway) {}

  /** Undefined if too many wait already. */
  fresh(watch: PlcWatch, ttlMs?: number): Promise<Advice> | undefined {
    if (this.waiting >= MAX_WAITING) return undefined;
    this.waiting++;
    const advice = this.last.then(() => advise(watch, this.gateway.outline, ttlMs)).finally(() => this.waiting--);
    this.last = advice.catch(() => {});
    return advice;
  }

  /** For a page, which asks again every few seconds. */
  async latest(watch: PlcWatch): Promise<Advice | undefined> {
    const { outline } = this.gateway;
    const old = this.kept.get(watch);
    const kept = old && old.outline === outline ? old : { advice: undefined, renewAt: 0, outline };
    this.kept.set(watch, kept);
    const now = watch.plc.clock.now();
    const renewal = now >= kept.renewAt && this.fresh(watch);
    if (!renewal) return kept.advice;
    kept.renewAt = now + KEEP_MS;
    const stored = renewal.then((advice) => {
      kept.advice = advice;
      if (advice.sample.requests < MIN_SAMPLE) kept.renewAt = now;
    });
    await Promise.race([stored, Bun.sleep(PAGE_PATIENCE_MS)]);
    return kept.advice;
  }
}
