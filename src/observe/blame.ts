// Who and what is behind a verdict, in words.
import { percent } from "../base/format.ts";
import { firstOf } from "../base/lists.ts";
import { describeException, describeTarget, targetOf } from "../modbus/describe.ts";
import { Exception } from "../modbus/protocol.ts";
import { isWellFormed } from "../modbus/request.ts";
import type { PlcWatch } from "./plc-watch.ts";
import { MINUTE_MS } from "./tally.ts";
import type { ClientRow } from "./traffic.ts";
import { busiest } from "./traffic-report.ts";

/** With less of the work than this, a client is the busiest of several and not the cause. */
const BLAME_SHARE = 1 / 3;
export const MOST_NAMED = 2;
/** This minute and the one before. */
export const BLAME_MINUTES = 2;

export function busiestClient({ traffic, plc }: PlcWatch): string {
  const now = plc.clock.now();
  const clients = [...traffic.clients.rows.values()]
    .map(({ address, lateLineMs }) => ({ address, lineMs: lateLineMs.perSecond(now) }))
    .filter(({ lineMs }) => lineMs > 0)
    .sort((a, b) => b.lineMs - a.lineMs);
  const [top] = clients;
  if (!top) return "";
  const share = top.lineMs / clients.reduce((sum, { lineMs }) => sum + lineMs, 0);
  return share >= BLAME_SHARE
    ? `; ${top.address} causes ${percent(share)} of its work`
    : `; of ${clients.length} clients, the busiest is ${top.address}, with only ${percent(share)} of its work`;
}

export function commonestException({ traffic, plc }: PlcWatch): string {
  const now = plc.clock.now();
  const blocks = busiest(traffic.blocks, traffic.minuteAt(now), BLAME_MINUTES);
  const [top] = blocks.sort((a, b) => b.tally.exceptions - a.tally.exceptions);
  const [commonest] = [...(top?.tally.codes ?? [])].sort((a, b) => b[1] - a[1]);
  if (!top || !commonest) return "";
  const { block, polls } = top.row;
  const askers = polls.flatMap(({ client = "others", lastAt }) =>
    now - lastAt < BLAME_MINUTES * MINUTE_MS ? client : [],
  );
  const which = `unit ${block.unit}, ${describeTarget(block)}: ${describeException(commonest[0])}`;
  return `; most often ${which}, asked by ${firstOf(askers, MOST_NAMED)}`;
}

/** What the proxy last refused a client, and the key that made it. */
export function refusalOf({ plc }: PlcWatch, { request, code }: NonNullable<ClientRow["refusal"]>): string {
  const { client, frame } = request;
  const { units, allowWriters } = plc.settings;
  const { refusal, mayWrite } = plc.accessOf(client);
  const writers = allowWriters?.length ? "it is not in allowWriters" : "the PLC is readOnly";
  const causes: Record<number, string | undefined> = {
    [Exception.gatewayPathUnavailable]:
      units?.includes(frame.unit) === false ? `unit ${frame.unit} is not in units` : refusal,
    [Exception.illegalFunction]: mayWrite ? "writeRules do not allow it" : writers,
    [Exception.illegalAddress]: "it cuts a uint32 tag in two, or masks a BCD tag",
    [Exception.illegalValue]: isWellFormed(frame.pdu)
      ? "its value does not fit a BCD tag"
      : "its size is wrong; see connection.lenientFraming",
    [Exception.busy]: "it is past its writeLimits",
  };
  return `${client.address} is refused unit ${frame.unit}, ${describeTarget(targetOf(frame.pdu))}: ${causes[code] ?? describeException(code)}`;
}
