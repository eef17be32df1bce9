// Plays sampled requests against the real cache and the real choice of blocks, with a device that takes no time.
import { NO_BYTES } from "../base/bytes.ts";
import type { Clock } from "../base/clock.ts";
import { newCounters } from "../base/counters.ts";
import { type BlockRules, chooseBlock } from "../blocks/choose.ts";
import { ResponseCache } from "../cache/response-cache.ts";
import { ttlOf } from "../cache/ttl.ts";
import { tableOf } from "../modbus/describe.ts";
import { ADDRESS_SPACE, isTableRead, MAX_READ_BITS, MEI_DEVICE_ID, readsBits } from "../modbus/protocol.ts";
import { onlyReads, type Read, readRequest, type Write, widen } from "../modbus/request.ts";
import { Records } from "../multiplexer/records.ts";
import type { PlcSettings } from "../plc/settings.ts";
import type { Block, SampledRequest } from "./sample.ts";

/** The longest that requests wait for a prediction. */
const SLICE_MS = 1;

const STOPPED_CLOCK: Clock = { now: () => 0, wallMs: () => 0, after: () => () => {}, afterInput: () => () => {} };

/** Round trips per minute. */
export interface Prediction {
  readonly before: number;
  readonly after: number;
}

function writeOf({ fc, address, count }: Block, unit: number): Write {
  if (count === 0) return { unit, bits: true, registers: true, start: 0, end: ADDRESS_SPACE };
  const bits = readsBits(tableOf(fc));
  return { unit, bits, registers: !bits, start: address, end: address + count };
}

class Model implements BlockRules {
  private readonly records = new Records();
  private readonly cache: ResponseCache;

  constructor(
    readonly settings: PlcSettings,
    private readonly unanswered: ReadonlySet<Block>,
  ) {
    const log = { debugging: false, emit(): void {} };
    this.cache = new ResponseCache(settings.cache, STOPPED_CLOCK, newCounters(), log, () => {});
  }

  blockTtlOf(read: Read): number {
    return ttlOf(read, this.settings.tags, this.settings.cacheRanges);
  }

  isAllCacheable(range: Read): boolean {
    return range.quantity <= 0 || this.blockTtlOf(range) > 0;
  }

  hasRecent(read: Read, ttlMs: number, now: number): boolean {
    return this.cache.hasRecent(read, ttlMs, now);
  }

  /** Returns whether it costs a round trip. What cannot be cached costs what it did. */
  play({ poll: { block }, wasSent }: SampledRequest, now: number): boolean {
    const { cache, settings } = this;
    const { fc, address, count: quantity } = block;
    const unit = settings.unitIdMap[block.unit] ?? block.unit;
    if (!isTableRead(fc)) {
      if (wasSent && !onlyReads(Uint8Array.of(fc, MEI_DEVICE_ID)))
        cache.invalidate(widen(writeOf(block, unit), settings.invalidate));
      return wasSent;
    }
    if (this.unanswered.has(block)) return wasSent;
    const read = { unit, fc, address, quantity };
    const ttlMs = this.blockTtlOf(read);
    if (ttlMs === 0) return wasSent;
    const record = settings.blockReads ? this.records.recordOf(readRequest(read)).known : undefined;
    record?.onAsked(now);
    if (record) record.isAnswered = true;
    if (cache.find(read, ttlMs, now)) return false;
    if ((settings.blockReads || settings.mergeReads) && cache.findAround(read, ttlMs, now)) return false;

    const limit = readsBits(fc) ? MAX_READ_BITS : settings.maxReadRegisters;
    const wide = record && chooseBlock(read, this.records.reads(), this, limit, () => true, now);
    if (wide && wide.range.quantity > quantity) {
      cache.store(wide.range, NO_BYTES, wide.ttlMs, now, true);
    } else {
      cache.store(read, NO_BYTES, ttlMs, now);
    }
    return true;
  }
}

/**
 * What `requests`, which took `spanMs`, would have cost under `settings`. Block reads are played twice, the first time
 * for the neighbours to be learnt. The first TTL is not counted if there is enough besides, as the cache starts empty.
 */
export async function predict(
  requests: readonly SampledRequest[],
  spanMs: number,
  settings: PlcSettings,
  unanswered: ReadonlySet<Block>,
  ttlMs: number,
): Promise<Prediction> {
  const model = new Model(settings, unanswered);
  const countsFrom = (requests[0]?.at ?? 0) + (spanMs >= 3 * ttlMs ? ttlMs : 0);
  let [all, before, after, sliceEndsAt] = [0, 0, 0, 0];
  for (const shiftMs of settings.blockReads ? [-spanMs - 2 * ttlMs, 0] : [0]) {
    for (const request of requests) {
      if (performance.now() > sliceEndsAt) {
        await new Promise(setImmediate);
        sliceEndsAt = performance.now() + SLICE_MS;
      }
      const isSent = model.play(request, request.at + shiftMs);
      if (shiftMs < 0 || request.at < countsFrom) continue;
      all++;
      before += Number(request.wasSent);
      after += Number(isSent);
    }
  }
  const perMinute = ((requests.length / Math.max(1, all)) * 60_000) / spanMs;
  return { before: before * perMinute, after: after * perMinute };
}
