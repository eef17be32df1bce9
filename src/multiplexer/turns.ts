import { remove } from "../base/lists.ts";
import { QueueLimit } from "./queue-limit.ts";
import { type ClientQueue, type Request, RoundTrip } from "./request.ts";
import { isShareable, type Sharing } from "./sharing.ts";

/** Whether a round trip may be picked. It has no side effects. */
export type MayGo = (trip: RoundTrip) => boolean;

const hasPriority = ({ hasPriority, queue }: Request): boolean => hasPriority && !queue.hasClosed;
const hasClosed = ({ queue }: Request): boolean => queue.hasClosed;

function countSharing({ entry: { counters } }: Request, isShared: boolean): void {
  if (isShared) counters.coalescedHitCount++;
  else counters.coalescedMissCount++;
}

/**
 * The order in which requests reach the line. It ends no request and sends nothing.
 *
 * The first request of each client's queue has a round trip in `trips`, alone or with identical reads, and those go
 * in turn. Writes and priority reads go ahead of that round, but take at most every other turn.
 */
export class Turns {
  /** By turn. */
  readonly trips: RoundTrip[] = [];
  readonly limit = new QueueLimit();
  /** Not yet sent, in order of arrival. */
  private readonly writes: Request[] = [];
  private priorityCount = 0;
  /** Numbers arrivals, turns and sendings, so that any two can be put in order. */
  private sequence = 0;
  private lastWentAhead = false;
  /** Of the round trips that went ahead, the latest was for a write. A priority read then goes before the next. */
  private lastAheadWasWrite = false;
  /** Clients that have sent FIN share one turn in the round, which is no earlier than this. */
  private closedTurn = 0;
  /** After a silence, what can expect an answer goes first, up to this turn: all that came before the next answer. */
  private silenceTurn = 0;

  constructor(private readonly sharing: Sharing) {}

  add(request: Request): void {
    request.sequence = ++this.sequence;
    if (request.write) this.writes.push(request);
    request.queue.requests.push(request);
    this.enter(request);
  }

  /** A read that must be sent again goes back ahead of its client's later requests, and keeps its turn. */
  putBack(request: Request): void {
    const { requests } = request.queue;
    const place = requests.findLastIndex(({ sequence }) => sequence < request.sequence) + 1;
    if (place === 0 && requests[0]) this.leaveTrip(requests[0]);
    requests.splice(place, 0, request);
    request.trip = undefined;
    request.isRetry = true;
    // Its turn to be looked up again may have passed while it was on the wire, and then nothing would release it.
    request.isHeld = false;
    this.enter(request);
  }

  /** Takes a waiting request out. */
  cancel(request: Request): void {
    this.leaveTrip(request);
    this.leaveQueue(request);
    this.advance(request.queue);
  }

  /** Lets a held read go to the device after all. */
  release(request: Request): void {
    this.leaveTrip(request);
    request.isHeld = false;
    this.advance(request.queue);
  }

  /** The waiting reads of clients that have sent FIN, oldest first. */
  readsOfClosedClients(): Request[] {
    const hasAny = this.trips.some(({ waiters }) => waiters.some(hasClosed));
    return hasAny ? this.waiting().filter((request) => !request.write && hasClosed(request)) : [];
  }

  /** Every waiting request, in order of arrival. */
  waiting(): Request[] {
    const all = this.trips.flatMap(({ waiters }) => waiters.flatMap(({ queue }) => queue.requests));
    return all.sort((a, b) => a.sequence - b.sequence);
  }

  next(mayGo: MayGo): RoundTrip | undefined {
    const ahead = this.nextAhead(mayGo);
    return ahead && !this.lastWentAhead ? ahead : (this.nextInRound(mayGo) ?? ahead);
  }

  /** Nothing, unless there has just been a silence. */
  nextAfterSilence(expectsAnswer: MayGo): RoundTrip | undefined {
    const { silenceTurn, trips } = this;
    if (silenceTurn === 0) return undefined;
    if (trips.some((trip) => trip.turn < silenceTurn && expectsAnswer(trip))) return this.next(expectsAnswer);
    if (silenceTurn < Infinity) this.silenceTurn = 0;
    return undefined;
  }

  /** Notes that a round trip has had its turn, though only its resync read may go now. */
  useTurn(trip: RoundTrip): void {
    const isForWrite = trip === this.tripOfFirstWrite();
    this.lastWentAhead = isForWrite || (this.priorityCount > 0 && trip.waiters.some(hasPriority));
    if (this.lastWentAhead) this.lastAheadWasWrite = isForWrite;
  }

  /** Marks it as sent, which brings its clients' next requests forward. */
  take(trip: RoundTrip): void {
    remove(this.trips, trip);
    this.markSent(trip);
    // Counted first, since a client's next request may join this very round trip.
    for (let i = 0, count = trip.waiters.length; i < count; i++) {
      const request = trip.waiters[i] as Request;
      this.onSent(request, trip);
      this.advance(request.queue);
    }
  }

  markSent(trip: RoundTrip): void {
    trip.sentAs = ++this.sequence;
  }

  /** Its turn lasts until it ends, so those that came meanwhile go before the next of its kind. */
  onEnded(trip: RoundTrip, wasSilent: boolean): void {
    if (wasSilent || this.silenceTurn === Infinity) this.silenceTurn = wasSilent ? Infinity : ++this.sequence;
    if (trip.waiters.every(hasClosed)) this.closedTurn = ++this.sequence;
    // On a pipelined line, a read that was sent after the write may still have been carried out before it.
    if (trip.request.write) for (const { queue } of trip.waiters) queue.joinsFrom = ++this.sequence;
  }

  /** The oldest write cannot overtake its own client's reads, so those go ahead in its place. */
  private tripOfFirstWrite(): RoundTrip | undefined {
    return this.writes[0]?.queue.requests[0]?.trip;
  }

  private nextAhead(mayGo: MayGo): RoundTrip | undefined {
    const first = this.tripOfFirstWrite();
    const write = first && mayGo(first) ? first : undefined;
    if (this.priorityCount === 0) return write;
    const read = this.trips.find((trip) => !trip.isHeld && trip.waiters.some(hasPriority) && mayGo(trip));
    return this.lastAheadWasWrite ? (read ?? write) : (write ?? read);
  }

  private nextInRound(mayGo: MayGo): RoundTrip | undefined {
    let best: RoundTrip | undefined;
    let bestTurn = Infinity;
    for (const trip of this.trips) {
      if (trip.turn >= bestTurn) break;
      if (trip.request.write || trip.isHeld || (this.priorityCount > 0 && trip.waiters.some(hasPriority))) continue;
      let { turn } = trip;
      if (turn < this.closedTurn && trip.waiters.every(hasClosed)) turn = this.closedTurn;
      if (turn >= bestTurn || !mayGo(trip)) continue;
      best = trip;
      bestTurn = turn;
    }
    return best;
  }

  private enter(request: Request): void {
    request.state = "waiting";
    this.limit.add(request);
    if (request.hasPriority) this.priorityCount++;
    this.advance(request.queue);
  }

  private leaveQueue(request: Request): void {
    remove(request.queue.requests, request);
    if (request.write) remove(this.writes, request);
    this.limit.remove(request);
    if (request.hasPriority) this.priorityCount--;
  }

  private leaveTrip(request: Request): void {
    const { trip } = request;
    if (!trip) return;
    request.trip = undefined;
    remove(trip.waiters, request);
    if (trip.waiters.length > 0) return;
    remove(this.trips, trip);
    this.sharing.withdraw(trip);
  }

  private onSent(request: Request, trip: RoundTrip): void {
    this.leaveQueue(request);
    request.state = "sent";
    request.queue.joinsFrom = trip.sentAs;
  }

  /** Gives the queue's first request a round trip. One that joins a read on the wire makes way for the next. */
  private advance({ requests }: ClientQueue): void {
    for (let request = requests[0]; request && !request.trip; request = requests[0]) {
      const shares = isShareable(request) && !request.isHeld;
      const shared = shares ? this.sharing.tripFor(request) : undefined;
      if (request.turn === 0 && !request.isHeld) {
        request.turn = ++this.sequence;
        if (request.isTableRead && !request.isBackground) countSharing(request, shared !== undefined);
      }
      const trip = shared ?? this.newTrip(request, shares);
      trip.waiters.push(request);
      request.trip = trip;
      if (trip.sentAs > 0) this.onSent(request, trip);
    }
  }

  private newTrip(request: Request, isShared: boolean): RoundTrip {
    const { trips } = this;
    const trip = new RoundTrip(request, request.record, request.entry);
    trip.turn = request.turn || ++this.sequence;
    trip.isBroadcast = request.isBroadcast;
    if (trip.turn === this.sequence) trips.push(trip);
    else trips.splice(trips.findLastIndex(({ turn }) => turn < trip.turn) + 1, 0, trip);
    if (isShared) this.sharing.offer(request.record, trip);
    return trip;
  }
}
