import { Streak } from "../base/streak.ts";
import { KnownRead } from "../blocks/known-read.ts";
import type { Exchange, ReplyHistory } from "../link/exchange.ts";
import { type ParsedRequest, readKey } from "../modbus/request.ts";

/** A request is remembered until at least this many others have been asked since, and at most twice as many. */
export const REMEMBERED_REQUESTS = 1024;
/** A rest is remembered for this long after the thing was last asked for. */
export const REMEMBERED_MS = 300_000;

/** A unit or a request: what may rest. */
export class Responder {
  /** When it last got any answer of its unit's. */
  answeredAt = -Infinity;
  /** In a row. For a unit, only those that count towards its rest. */
  silences = 0;
  /** The longest timeout that it has been silent for, in that row. */
  silentForMs = 0;
  /** Of the last of them: when it ended, the line time that it took, and how many answers the line had carried. */
  silentAt = 0;
  lineMs = 0;
  answersBefore = 0;
  /** When it was last refused or silent. */
  wantedAt = -Infinity;

  get hasAnswered(): boolean {
    return this.answeredAt > -Infinity;
  }
}

export class UnitRecord extends Responder {
  /** Silences of any kind since it last answered. */
  misses = 0;
  /** Of the reads that were refused in its rest, the one that has gone longest without a try. */
  nextToTry: RequestRecord | undefined = undefined;
  /** The times that it was refused or given a try while others were being answered. */
  readonly suspended = new Streak(REMEMBERED_MS);

  /** Its round trips. */
  meanMs: number | undefined = undefined;
  slowestMs = 0;
  /** It loses requests. */
  isLossy = false;
  /** How many more of its repeats have timed out than were answered, and the losses that must pass before the next. */
  vainRepeats = 0;
  lossesToSkip = 0;
  /** The number of the connection on which its last request seems to have been lost. */
  lostOn: number | undefined = undefined;

  constructor(readonly id: number) {
    super();
  }

  get isAnswering(): boolean {
    return this.hasAnswered && this.misses === 0;
  }
}

/** What is known of one request to one line, whoever asks it. */
export class RequestRecord extends Responder implements ReplyHistory {
  properFor: number | undefined = undefined;
  oddSize: number | undefined = undefined;
  /** What it got last time. `other` is an exception or an odd reply, and `nothing` may be that it was never sent. */
  lastGot: "data" | "other" | "nothing" = "nothing";
  triedAt = -Infinity;
  /** How many identical reads are waiting, and how many places in the queue they take. */
  waiting = 0;
  places = 0;
  /** The round trip that an identical read may join. `Sharing` keeps this. */
  joinable: Exchange | undefined = undefined;

  /** Undefined unless it reads a table. */
  readonly known: KnownRead | undefined;

  constructor(
    readonly unit: UnitRecord,
    { fc, address, quantity, isTableRead }: ParsedRequest,
  ) {
    super();
    this.known = isTableRead ? new KnownRead({ unit: unit.id, fc, address, quantity }) : undefined;
  }
}

/** A write counts by its address. */
function keyOf(request: ParsedRequest): number {
  const { unit, fc, address, isTableRead } = request;
  if (isTableRead) return readKey(request);
  // A table read of an odd size must not be taken for the proper one.
  return -1 - readKey({ unit, fc, address, quantity: 0 });
}

/** The one table of what a line has learnt about requests. Two generations keep it bounded at no cost per lookup. */
export class Records {
  readonly units = new Map<number, UnitRecord>();
  private recent = new Map<number, RequestRecord>();
  private older = new Map<number, RequestRecord>();

  recordOf(request: ParsedRequest): RequestRecord {
    const key = keyOf(request);
    return this.recent.get(key) ?? this.remember(key, request);
  }

  *all(): Iterable<RequestRecord> {
    yield* this.recent.values();
    yield* this.older.values();
  }

  *reads(): Iterable<KnownRead> {
    for (const { known } of this.all()) if (known) yield known;
  }

  private remember(key: number, request: ParsedRequest): RequestRecord {
    const unit = this.units.get(request.unit) ?? new UnitRecord(request.unit);
    this.units.set(unit.id, unit);
    const record = this.older.get(key) ?? new RequestRecord(unit, request);
    this.older.delete(key);
    if (this.recent.size >= REMEMBERED_REQUESTS) [this.older, this.recent] = [this.recent, new Map()];
    this.recent.set(key, record);
    return record;
  }
}
