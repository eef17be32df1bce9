// Asks the devices of a config whether they are what it says: there, under those unit ids, and with BCD in those tags.
import { hex, u8 } from "../base/bytes.ts";
import type { Environment } from "../base/io.ts";
import { hasIds } from "../base/line-settings.ts";
import { firstOf } from "../base/lists.ts";
import { decodeBcd } from "../bcd/codec.ts";
import { type Tag, tagEnd } from "../bcd/tags.ts";
import type { Reply } from "../link/exchange.ts";
import { describeException, readValues } from "../modbus/describe.ts";
import { BROADCAST_UNIT, Fc, isException } from "../modbus/protocol.ts";
import { isGatewayFailure } from "../modbus/reply.ts";
import type { Read } from "../modbus/request.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { lineOf } from "../service/service.ts";
import { Probe, type ProbeResult } from "./probe.ts";

/** After so many unanswered reads of tags, the rest are not tried. */
const MAX_SILENCES = 2;
const MOST_NAMED = 8;

export interface LiveReport {
  readonly plc: PlcSettings;
  /** What is wrong. With none, `summary` says what was seen. */
  readonly faults: readonly string[];
  readonly summary: string;
}

const nameOf = ({ name, address }: Tag): string => (name ? `${name} (${address})` : `${address}`);

const hasData = (result: ProbeResult): result is Reply =>
  result.kind === "reply" && !result.isOdd && !isException(result.pdu);

function whyNoData(result: ProbeResult, probe: Probe, timeoutMs: number): string {
  if (result.kind === "unreachable") return result.why;
  if (result.kind === "reply")
    return isException(result.pdu) ? describeException(u8(result.pdu, 1)) : "a reply of an odd size";
  return probe.explain(result) ?? `no reply within ${timeoutMs} ms`;
}

/** The device's own ids. With no `units`, the one that most clients ask for. */
function unitsOf({ units, unitIdMap, protocol }: PlcSettings): number[] {
  const mapped = Object.keys(unitIdMap).map(Number);
  const ids = (units ?? (mapped.length > 0 ? mapped : [1])).map((unit) => unitIdMap[unit] ?? unit);
  return [...new Set(ids)].filter((unit) => hasIds(protocol) || unit !== BROADCAST_UNIT);
}

/** Tags that follow each other, as many as one read holds. */
function runsOf(tags: readonly Tag[], most: number): Tag[][] {
  const runs: Tag[][] = [];
  for (const tag of tags) {
    const run = runs.at(-1);
    if (run && tagEnd(run.at(-1) as Tag) === tag.address && tagEnd(tag) - (run[0] as Tag).address <= most)
      run.push(tag);
    else runs.push([tag]);
  }
  return runs;
}

async function checkTags(tags: readonly Tag[], unit: number, plc: PlcSettings, probe: Probe): Promise<string[]> {
  const timeoutMs = plc.connection.backendRequestTimeoutMs;
  const runs = runsOf(tags, plc.maxReadRegisters);
  const [notBcd, unreadable]: [string[], string[]] = [[], []];
  let silences = 0;
  while (silences < MAX_SILENCES && runs[0]) {
    const run = runs.shift() as Tag[];
    const { address } = run[0] as Tag;
    const read: Read = { unit, fc: Fc.readHoldingRegisters, address, quantity: tagEnd(run.at(-1) as Tag) - address };
    const result = await probe.askTwice(read, timeoutMs);
    // A tag is for input registers too, and a device may have only those.
    const mayBeInput = result.kind === "reply" && isException(result.pdu) && run.length === 1;
    const last = mayBeInput ? await probe.askTwice({ ...read, fc: Fc.readInputRegisters }, timeoutMs) : result;
    if (last.kind !== "reply") silences++;
    if (hasData(last)) {
      const values = readValues(last.pdu);
      for (const tag of run) {
        const bad = values
          .slice(tag.address - address, tagEnd(tag) - address)
          .find((word) => decodeBcd(word) === undefined);
        if (bad !== undefined) notBcd.push(`${nameOf(tag)} is 0x${hex(bad, 4)}`);
      }
    } else if (result.kind === "reply" && run.length > 1) {
      runs.unshift(...run.map((tag) => [tag]));
    } else {
      unreadable.push(`${firstOf(run.map(nameOf), MOST_NAMED)}: ${whyNoData(result, probe, timeoutMs)}`);
    }
  }
  return [
    notBcd.length > 0 && `unit ${unit} has tags that hold no BCD: ${firstOf(notBcd, MOST_NAMED)}`,
    unreadable.length > 0 && `unit ${unit} has tags that cannot be read: ${firstOf(unreadable, MOST_NAMED)}`,
    runs.length > 0 && `${runs.flat().length} more tags were not tried`,
  ].filter((fault) => fault !== false);
}

async function checkEntry(plc: PlcSettings, probe: Probe): Promise<LiveReport> {
  if (!plc.enabled) return { plc, faults: [], summary: "not asked, as enabled is false" };
  const { backendRequestTimeoutMs: timeoutMs, keepalive } = plc.connection;
  // Where reads are not shared, a read may change what it reads.
  const tags = plc.shareReads ? plc.tags.toJSON() : [];
  const address = tags[0]?.address ?? keepalive.backendHeartbeatProbeAddress;
  const units = unitsOf(plc);
  const faults: string[] = [];
  for (const unit of units) {
    const result = await probe.askTwice({ unit, fc: Fc.readHoldingRegisters, address, quantity: 1 }, timeoutMs);
    if (result.kind === "unreachable")
      return { plc, faults: [...faults, `cannot be reached: ${result.why}`], summary: "" };
    if (result.kind === "reply" && !isGatewayFailure(result.pdu))
      faults.push(...(await checkTags(tags, unit, plc, probe)));
    else faults.push(`unit ${unit} does not answer: ${whyNoData(result, probe, timeoutMs)}`);
  }
  const ofTags = tags.length > 0 ? `; ${tags.length === 1 ? "its tag holds" : `${tags.length} tags hold`} BCD` : "";
  const unread = tags.length === 0 && !plc.tags.isEmpty ? "; tags are not read, as shareReads is false" : "";
  return { plc, faults, summary: `answers as unit ${firstOf(units.map(String), MOST_NAMED)}${ofTags}${unread}` };
}

/** All lines at once, each over one connection. The reports are in the order of the config. */
export async function checkLive(
  plcs: readonly PlcSettings[],
  environment: Omit<Environment, "log">,
): Promise<LiveReport[]> {
  const reports = new Map<PlcSettings, LiveReport>();
  const checkLine = async (entries: PlcSettings[]): Promise<void> => {
    const probe = new Probe(entries[0] as PlcSettings, environment);
    for (const plc of entries) reports.set(plc, await checkEntry(plc, probe));
    probe.close();
  };
  await Promise.all([...Map.groupBy(plcs, lineOf).values()].map(checkLine));
  return plcs.map((plc) => reports.get(plc) as LiveReport);
}
