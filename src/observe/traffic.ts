import { Streak } from "../base/streak.ts";
import type { ClientCertificate } from "../base/tls.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import { targetOf } from "../modbus/describe.ts";
import { readKey } from "../modbus/request.ts";
import type { Client, ClientRequest } from "../plc/client-request.ts";
import type { Fate } from "./fate.ts";
import { type Block, Poll, Sample } from "./sample.ts";
import { Lately, MINUTE_MS, Row, Table, WINDOW_MINUTES } from "./tally.ts";

export const MAX_CLIENT_ROWS = 256;
export const MAX_BLOCK_ROWS = 1024;
/** A row takes up to 2 kB, so many PLCs share this many, down to a least number each. */
export const BLOCK_ROWS = { inAll: 16_384, least: 64 };
export const blockRowsFor = (plcs: number): number =>
  Math.max(BLOCK_ROWS.least, Math.min(MAX_BLOCK_ROWS, Math.floor(BLOCK_ROWS.inAll / plcs)));
export const MAX_CLIENTS_OF_BLOCK = 16;
export const MAX_CERTIFICATES_OF_CLIENT = 8;
export const WINDOW_MS = WINDOW_MINUTES * MINUTE_MS;

export class ClientRow extends Row {
  /** These three count from when the address was first seen. */
  connections = 0;
  requests = 0;
  /** Requests that ended with another of the same connection waiting behind them. */
  pipelined = 0;
  /** The most that one connection has had waiting at once. */
  depth = 1;
  readonly lateRequests = new Lately();
  readonly lateLineMs = new Lately();
  /** Its latest request that the proxy refused, and those of its requests and of its writes that have been in a row. */
  refusal: { readonly request: ClientRequest; readonly code: number } | undefined = undefined;
  readonly refusals = new Streak(WINDOW_MS);
  readonly refusedWrites = new Streak(WINDOW_MS);
  /** The certificates that it has shown, the latest last. */
  certificates: { subject: string; role: string | null }[] = [];

  constructor(readonly address: string) {
    super();
  }

  noteCertificate({ subject, role }: ClientCertificate): void {
    const shown = { subject, role: role ?? null };
    const others = this.certificates.filter((other) => !Bun.deepEquals(other, shown));
    this.certificates = [...others, shown].slice(-MAX_CERTIFICATES_OF_CLIENT);
  }
}

export interface SeenReply {
  readonly pdu: Uint8Array;
  readonly receivedAt: number;
  /** What it was decoded by. */
  readonly rewriter: Rewriter;
}

export class BlockRow extends Row {
  polls: Poll[] = [];
  /** Its latest reply with data, where values are kept. */
  seen: SeenReply | undefined = undefined;

  constructor(readonly block: Block) {
    super();
  }

  pollOf(client: string | undefined, now: number): Poll {
    for (const poll of this.polls) if (poll.client === client) return poll;
    const current = this.polls.filter(({ lastAt }) => now - lastAt < WINDOW_MS);
    if (client !== undefined && current.length >= MAX_CLIENTS_OF_BLOCK) return this.pollOf(undefined, now);
    const poll = new Poll(this.block, client);
    this.polls = [...current, poll];
    return poll;
  }
}

/** Who asks one entry for what. */
export class Traffic {
  readonly clients = new Table<string, ClientRow>(MAX_CLIENT_ROWS);
  readonly blocks = new Table<number, BlockRow>(MAX_BLOCK_ROWS);
  readonly sample = new Sample();
  /** So that an address is looked up once for each connection. */
  private readonly connections = new WeakMap<Client, ClientRow>();

  constructor(private readonly startedAt: number) {}

  add(request: ClientRequest, fate: Fate, code: number, now: number): BlockRow {
    const minute = this.minuteAt(now);
    const waitMs = now - request.arrivedAt;
    const client = this.clientOf(request.client, minute);
    client.at(minute).count(fate, code, waitMs, request.lineMs);
    client.requests++;
    client.onAsked(now);
    client.lateRequests.add(1, now);
    client.lateLineMs.add(request.lineMs, now);
    if (fate === "refused") {
      client.refusal = { request, code };
      client.refusals.add(now);
      if (request.write) client.refusedWrites.add(now);
    } else {
      client.refusals.clear();
      if (request.write) client.refusedWrites.clear();
    }
    const behind = fate === "sent" ? request.queue.requests.length : 0;
    if (behind > 0) {
      client.pipelined++;
      client.depth = Math.max(client.depth, behind + 1);
    }

    const block = this.blockOf(request, minute);
    block.at(minute).count(fate, code, waitMs, request.lineMs);
    block.onAsked(now);
    const poll = block.pollOf(client.address, now);
    poll.lastAt = now;
    this.sample.add(poll, request.ownTrips > 0, now);
    return block;
  }

  minuteAt(now: number): number {
    return Math.floor((now - this.startedAt) / MINUTE_MS);
  }

  /** How long the rows have been counting, which is under the full window by what is left of this minute. */
  windowMs(now: number): number {
    return Math.max(1, now - this.startedAt - Math.max(0, this.minuteAt(now) + 1 - WINDOW_MINUTES) * MINUTE_MS);
  }

  private clientOf(client: Client, minute: number): ClientRow {
    const known = this.connections.get(client);
    if (known && !known.isEvicted) return known;
    const { address } = client;
    const row = this.clients.rows.get(address) ?? this.clients.add(address, new ClientRow(address), minute);
    row.connections++;
    if (client.certificate) row.noteCertificate(client.certificate);
    this.connections.set(client, row);
    return row;
  }

  private blockOf(request: ClientRequest, minute: number): BlockRow {
    const { unit, pdu } = request.frame;
    const target = request.isTableRead ? undefined : targetOf(pdu);
    const address = target ? target.address : request.address;
    const count = target ? target.count : request.quantity;
    const { fc } = request;
    const key = readKey({ unit, fc, address, quantity: count });
    return this.blocks.rows.get(key) ?? this.blocks.add(key, new BlockRow({ unit, fc, address, count }), minute);
  }
}
