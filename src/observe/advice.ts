// From the traffic that an entry has seen, the config that would spare its device, and by how much.
import type { Outline } from "../config/outline.ts";
import { describeTarget } from "../modbus/describe.ts";
import { Exception } from "../modbus/protocol.ts";
import { type Paste, pasteOf } from "./advice-text.ts";
import { adviseCache, type CacheAdvice, hadValues, MIN_SAMPLE, named, type Seen } from "./cache-advice.ts";
import type { PlcWatch } from "./plc-watch.ts";
import { busiest } from "./traffic-report.ts";

/** Of a client's requests, the share that must have had another behind them. A retry or two is not pipelining. */
const PIPELINING = 0.2;
const MAX_DEPTH = 8;

export interface Advice extends CacheAdvice {
  plc: string;
  sample: { requests: number; seconds: number };
  paste: Paste;
}

/** The ids that answer, where clients also spend the line on ids that never do. */
function adviseUnits({ plc }: PlcWatch, seen: readonly Seen[], advice: CacheAdvice): void {
  const gatewayCodes = [Exception.gatewayPathUnavailable, Exception.gatewayTargetFailed];
  // Under mirror a request that failed has no code.
  const wasHeard = ({ tally: { requests, codes, failed } }: Seen): boolean =>
    requests >
    Math.max(
      failed,
      gatewayCodes.reduce((sum: number, code) => sum + (codes?.get(code) ?? 0), 0),
    );
  const unitsOf = (of: readonly Seen[]): number[] =>
    [...new Set(of.map(({ block }) => block.unit))].sort((a, b) => a - b);
  const heard = unitsOf(seen.filter(wasHeard));
  const silent = unitsOf(seen.filter(({ tally }) => tally.lineMs > 0)).filter((unit) => !heard.includes(unit));
  if (heard.length === 0 || silent.length === 0) return;
  advice.config.units = plc.settings.units?.filter((unit) => !silent.includes(unit)) ?? heard;
  advice.warnings.push(
    `Unit ${named(silent.map(String))} is asked and never answers. With units, any id that is not listed gets ` +
      "exception 0A at once, so add those that are only switched off or seldom asked.",
  );
}

function advisePipeline({ plc, traffic }: PlcWatch, minute: number, advice: CacheAdvice): void {
  const { link, context } = plc.line;
  if (link.matcher.byOrder || context.settings.connection.pipelineDepth > 1 || context.entries.length > 1) return;
  const clients = busiest(traffic.clients, minute)
    .map(({ row }) => row)
    .filter(({ requests, pipelined }) => requests >= MIN_SAMPLE && pipelined >= PIPELINING * requests);
  if (clients.length === 0) return;
  advice.config.connection = { pipelineDepth: Math.min(MAX_DEPTH, Math.max(...clients.map(({ depth }) => depth))) };
  advice.warnings.push(
    `Several requests at once come from ${named(clients.map(({ address }) => address))}. pipelineDepth passes them ` +
      "on together, which shortens waits if the device takes that. Remove it if timeouts follow.",
  );
}

/** Changes nothing. Without `ttlMs`, one is chosen from how often clients poll. */
export async function advise(watch: PlcWatch, outline: Outline | undefined, ttlMs?: number): Promise<Advice> {
  const { traffic, plc } = watch;
  const now = plc.clock.now();
  const minute = traffic.minuteAt(now);
  const seen = busiest(traffic.blocks, minute).map(({ row: { block }, tally }) => ({ block, tally }));
  const requests = traffic.sample.since(now - traffic.windowMs(now));
  const spanMs = Math.max(1, now - (requests[0]?.at ?? now));
  const advice = await adviseCache(watch, seen, requests, spanMs, ttlMs);
  const refused = seen.filter((each) => !hadValues(each) && each.tally.codes?.has(Exception.illegalAddress));
  if (refused.length > 0) {
    const blocks = named(refused.map(({ block }) => `unit ${block.unit} ${describeTarget(block)}`));
    advice.warnings.push(`No cache helps with what only ever gets exception 02. Mend the client that asks: ${blocks}.`);
  }
  adviseUnits(watch, seen, advice);
  advisePipeline(watch, minute, advice);
  return {
    plc: plc.settings.name,
    sample: { requests: requests.length, seconds: Math.round(spanMs / 1000) },
    ...advice,
    paste: pasteOf(advice.config, plc.settings, outline),
  };
}
