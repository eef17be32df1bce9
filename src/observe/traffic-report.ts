// What /plcs/NAME/traffic.json holds.
import { hex } from "../base/bytes.ts";
import type { Block } from "./sample.ts";
import type { Row, Table, Tally } from "./tally.ts";
import type { ClientRow, Traffic } from "./traffic.ts";

export interface Figures {
  requests: number;
  requestsPerSecond: number;
  hits: number;
  shared: number;
  exceptions: number;
  refused: number;
  failed: number;
  exceptionsByCode: Record<string, number>;
  meanWaitMs: number;
  maxWaitMs: number;
  lineShare: number;
}

export interface ClientFigures extends Figures {
  address: string;
  certificates: ClientRow["certificates"];
  connections: number;
  idleSeconds: number;
  requestsPerSecondNow: number;
}

export interface BlockFigures extends Block, Figures {
  clients: string[];
}

export interface TrafficReport {
  windowSeconds: number;
  clients: ClientFigures[];
  blocks: BlockFigures[];
  /** What was asked by, or of, those that the tables had no room for. */
  otherClients: Figures;
  otherBlocks: Figures;
}

export const rounded = (value: number): number => Math.round(value * 1000) / 1000;

function figuresOf(tally: Tally, windowMs: number): Figures {
  const { requests, hits, shared, exceptions, refused, failed } = tally;
  return {
    requests,
    requestsPerSecond: rounded((1000 * requests) / windowMs),
    hits,
    shared,
    exceptions,
    refused,
    failed,
    exceptionsByCode: Object.fromEntries([...(tally.codes ?? [])].map(([code, n]) => [`code${hex(code, 2)}`, n])),
    meanWaitMs: rounded(tally.waitMs / Math.max(1, requests)),
    maxWaitMs: rounded(tally.maxWaitMs),
    lineShare: rounded(Math.min(1, tally.lineMs / windowMs)),
  };
}

/** The rows with any request in the last `minutes`, those that took most of the line first. */
export function busiest<Item extends Row>(
  table: Table<unknown, Item>,
  minute: number,
  minutes?: number,
): { row: Item; tally: Tally }[] {
  return [...table.rows.values()]
    .map((row) => ({ row, tally: row.sum(minute, minutes) }))
    .filter(({ tally }) => tally.requests > 0)
    .sort((a, b) => b.tally.lineMs - a.tally.lineMs || b.tally.requests - a.tally.requests);
}

export function reportOf(traffic: Traffic, now: number): TrafficReport {
  const [minute, windowMs] = [traffic.minuteAt(now), traffic.windowMs(now)];
  // A row's rate is of the time in which it has been asked. That began half a pause before its first request.
  const spanOf = ({ firstAt }: Row, { requests }: Tally): number =>
    requests < 2 ? windowMs : Math.min(windowMs, Math.max(1000, ((now - firstAt) * requests) / (requests - 0.5)));
  return {
    windowSeconds: Math.round(windowMs / 1000),
    clients: busiest(traffic.clients, minute).map(({ row, tally }) => ({
      address: row.address,
      certificates: row.certificates,
      connections: row.connections,
      idleSeconds: Math.floor((now - row.lastAt) / 1000),
      requestsPerSecondNow: rounded(row.lateRequests.perSecond(now, row.firstAt)),
      ...figuresOf(tally, spanOf(row, tally)),
    })),
    blocks: busiest(traffic.blocks, minute).map(({ row, tally }) => ({
      ...row.block,
      clients: row.polls.flatMap(({ client = "others", lastAt }) => (now - lastAt <= windowMs ? client : [])),
      ...figuresOf(tally, spanOf(row, tally)),
    })),
    otherClients: figuresOf(traffic.clients.other.sum(minute), windowMs),
    otherBlocks: figuresOf(traffic.blocks.other.sum(minute), windowMs),
  };
}
