import { joinHostPort, unmapIpv4 } from "../base/address.ts";
import { Outbox } from "../base/bytes.ts";
import { type Clock, Timeout } from "../base/clock.ts";
import type { Socket, SocketHandler } from "../base/io.ts";
import { remove } from "../base/lists.ts";
import type { PendingWork, Task } from "../base/pending-work.ts";
import type { ClientCertificate } from "../base/tls.ts";
import type { Frame } from "../modbus/framing.ts";
import { isBroadcastWrite } from "../modbus/request.ts";
import type { Client, ClientRequest } from "../plc/client-request.ts";
import { FailedWrites } from "./failed-writes.ts";
import { type Broken, RequestStream } from "./request-stream.ts";
import type { Routes } from "./routes.ts";
import { Ways } from "./ways.ts";

export const MAX_OPEN_REQUESTS = 64;
export const STALL_TIMEOUT_MS = 30_000;
/** Replies gather up to this size before they are written. */
const WRITE_BATCH_BYTES = 16_384;

/** A client that asks again when its read is this old, and has never done so sooner, has given that read up. */
export const MOVED_ON_MS = 400;
/** With no ids a client can hardly pipeline, so only requests that are sent together count as that. */
const RTU_MOVED_ON_MS = 50;

export interface SessionOwner {
  readonly address: string;
  readonly routes: Routes;
  onClosed(session: Session): void;
}

/**
 * `open` takes requests. `ending` takes what has been received, after a FIN. `draining` takes no more, and closes once
 * the open ones are answered and read. `overdue` does not wait for them to be read.
 */
type State = "open" | "ending" | "draining" | "overdue" | "closed";
const STATES: readonly State[] = ["open", "ending", "draining", "overdue", "closed"];

/** One client's connection: takes its requests while there is room, and returns the replies in the order asked. */
export class Session implements SocketHandler, Client, Task {
  readonly address: string;
  readonly remote: string;
  readonly connectedAtWallMs: number;
  requestCount = 0;
  lastActiveAt: number;
  isPending = false;
  nextPending: Task | undefined = undefined;
  readonly ways: Ways;
  /** Oldest first. */
  readonly open: ClientRequest[] = [];
  /** The reads that it has given up. They are out of the order of replies. */
  private readonly abandoned: ClientRequest[] = [];
  private pipelines = false;
  private latest: ClientRequest | undefined;
  private state: State = "open";

  readonly requests: RequestStream;
  private readonly outbox = new Outbox();
  private readonly stall: Timeout;
  /** The socket refused part of the last write. */
  private blocked = false;
  private paused = false;
  private isWorking = false;
  private receivedBytes = 0;
  private readonly failedWrites: FailedWrites;

  constructor(
    readonly socket: Socket,
    readonly certificate: ClientCertificate | undefined,
    private readonly owner: SessionOwner,
    private readonly clock: Clock,
    private readonly pending: PendingWork,
  ) {
    this.address = unmapIpv4(socket.remoteAddress ?? "unknown");
    this.remote = joinHostPort(this.address, socket.remotePort ?? 0);
    this.connectedAtWallMs = clock.wallMs();
    this.lastActiveAt = clock.now();
    this.requests = new RequestStream(owner.routes.first.settings.listenProtocol, clock, this);
    this.stall = new Timeout(clock, () => this.drop(`it has not read its replies for ${STALL_TIMEOUT_MS / 1000} s`));
    this.failedWrites = new FailedWrites(clock, () => {
      this.releaseReplies();
      this.wake();
    });
    this.ways = new Ways(owner.routes, this);
  }

  get listenAddress(): string {
    return this.owner.address;
  }

  setRoutes(routes: Routes): void {
    this.ways.follow(routes, this.open);
  }

  onData(chunk: Uint8Array): void {
    // Reading on and discarding keeps the close from becoming a reset, which could cost the client its last replies.
    if (this.state !== "open") return;
    this.receivedBytes += chunk.length;
    // Whatever it says now, whole or garbled, an RTU client no longer waits.
    if (this.requests.isRtu && this.clock.now() - this.lastActiveAt >= RTU_MOVED_ON_MS) this.latest = undefined;
    this.requests.push(chunk);
    this.wake();
  }

  onDrain(): void {
    this.wake();
  }

  onEnd(): void {
    this.ways.close(false);
    this.moveOn("ending");
  }

  /** Its waiting reads are dropped. Its writes still go. */
  onClose(): void {
    if (this.state === "closed") return;
    this.state = "closed";
    this.stall.clear();
    this.failedWrites.stop();
    this.requests.stop();
    this.ways.close(true);
    for (const request of this.open.toReversed()) if (!request.write) request.entry.fail(request, "client-gone");
    this.owner.onClosed(this);
    this.pending.run();
  }

  /** States only ever move towards `closed`. */
  moveOn(state: "ending" | "draining" | "overdue"): void {
    if (STATES.indexOf(state) > STATES.indexOf(this.state)) this.state = state;
    this.wake();
  }

  /** Closes the connection at once. */
  drop(reason?: string): void {
    if (reason) this.warn(reason);
    this.onClose();
    this.socket.terminate();
  }

  onReply(request: ClientRequest, isFailedWrite: boolean): void {
    // Under mirror, a client that waits for each reply has seen the failure for itself before it writes again.
    if (isFailedWrite && (this.pipelines || !request.entry.mirrors)) this.failLaterWrites(request);
    if (request.isAbandoned) {
      if (request.entry.mirrors && this.wouldMistake(request)) remove(this.abandoned, request);
      else this.putReply(request, this.abandoned);
    }
    this.releaseReplies();
  }

  /** Some clients give every request one id. The reply to a read that they gave up would put them out of step for good. */
  private wouldMistake({ frame }: ClientRequest): boolean {
    const next = this.latest?.frame;
    if (next?.transactionId !== frame.transactionId) return false;
    // A retry keeps its id too, and either reply will do for it.
    return next.unit !== frame.unit || !Bun.deepEquals(next.pdu, frame.pdu);
  }

  onLateReply(request: ClientRequest, reply: Uint8Array): void {
    if (request !== this.latest || this.open.length > 0 || this.requests.inbox.length > 0) return;
    request.reply = reply;
    this.putReply(request);
    this.pending.addForClient(this);
  }

  hangUp(): void {
    if (this.state === "open" || this.state === "ending") this.state = "draining";
  }

  private releaseReplies(): void {
    const { open } = this;
    for (let oldest = open[0]; oldest?.reply; oldest = open[0]) {
      if (this.state !== "closed" && this.failedWrites.waitForInput(oldest)) break;
      this.putReply(oldest, open);
      open[0]?.entry.onNextInLine(open[0]);
    }
    if (!this.isWorking) this.pending.addForClient(this);
  }

  private putReply(request: ClientRequest, from?: ClientRequest[]): void {
    const { frame, reply, entry } = request;
    if (from) remove(from, request);
    if (this.state === "closed" || !reply?.length) return;
    // An RTU client would take the reply to a broadcast, or to what it has given up, for that of its next request.
    if (this.requests.isRtu && (isBroadcastWrite(frame) || (request !== this.latest && !this.pipelines))) return;
    this.requests.put(this.outbox, frame, reply);
    entry.counters.upstreamOut += this.requests.frameSize(reply);
  }

  /** Does all that can be done now. */
  work(): void {
    let starved = false;
    this.isWorking = true;
    while (this.state !== "closed") {
      starved = this.takeRequests();
      this.write();
      if (starved || !this.hasRoom) break;
    }
    this.isWorking = false;
    if (this.state === "closed") return;

    const finished = this.state !== "open" && (starved || this.state !== "ending");
    if (this.open.length > 0 || this.abandoned.length > 0 || !finished) {
      this.failedWrites.update(this.open, this.paused, this.receivedBytes);
      this.setPaused(!starved && !finished && this.requests.inbox.length > this.failedWrites.readAheadBytes);
      this.failedWrites.update(this.open, this.paused, this.receivedBytes);
    } else if (!this.blocked) {
      this.onClose();
      this.socket.end();
    } else if (this.state === "overdue") {
      this.drop("its replies were still unread at shutdown");
    }
  }

  onFrameDropped(): void {
    this.owner.routes.dropFrame(this.remote);
  }

  wake(): void {
    this.pending.addForClient(this);
    this.pending.run();
  }

  private get hasRoom(): boolean {
    const isTaking = this.state === "open" || this.state === "ending";
    return isTaking && this.open.length < MAX_OPEN_REQUESTS && !this.blocked && !this.requests.isPutOff;
  }

  /** Returns true if it stopped for want of bytes. */
  private takeRequests(): boolean {
    while (this.hasRoom && this.outbox.length < WRITE_BATCH_BYTES) {
      const startsAt = this.receivedBytes - this.requests.inbox.length;
      const frame = this.requests.next(this.owner.routes.takesAnySize);
      if (frame === "incomplete") return true;
      if ("pdu" in frame) this.take(frame, this.failedWrites.fails(frame.unit, startsAt));
      else this.refuseStream(frame);
    }
    return false;
  }

  private refuseStream({ what, cure }: Broken): void {
    const sent = `sent ${what}${cure ? `; ${cure} would take it` : ""}`;
    if (cure) this.owner.routes.first.onClientHint(`${this.address} ${sent}`);
    this.warn(`it ${sent}`);
    this.state = "draining";
  }

  private take(frame: Frame, followsFailedWrite: boolean): void {
    const request = this.ways.newRequest(frame, this.clock.now());
    request.entry.counters.upstreamIn += this.requests.frameSize(frame.pdu);
    this.requestCount++;
    this.latest = request;
    this.lastActiveAt = request.arrivedAt;
    if (this.open.length > 0 && !this.pipelines) this.noteMovingOn(request);
    request.followsAbandoned = this.abandoned.length > 0;
    this.open.push(request);
    request.entry.submit(request, this.open.length === 1, followsFailedWrite);
  }

  /** A client that waits for each reply would take our late 0B for the answer to whatever it asks next. */
  private noteMovingOn(next: ClientRequest): void {
    const [oldest] = this.open;
    this.pipelines = this.open.some(({ arrivedAt, frame }) =>
      this.requests.isRtu
        ? next.arrivedAt - arrivedAt < RTU_MOVED_ON_MS && !isBroadcastWrite(frame)
        : next.arrivedAt - arrivedAt < MOVED_ON_MS,
    );
    for (const request of this.pipelines ? [] : this.open.filter(({ write, state }) => !write && state === "sent")) {
      request.isAbandoned = true;
      remove(this.open, request);
      this.abandoned.push(request);
    }
    if (this.open[0] && this.open[0] !== oldest) this.open[0].entry.onNextInLine(this.open[0]);
    this.releaseReplies();
  }

  private failLaterWrites(failed: ClientRequest): void {
    this.failedWrites.add(failed);
    for (const request of this.open.slice(this.open.indexOf(failed) + 1)) {
      if (request.write && request.frame.unit === failed.frame.unit)
        request.entry.fail(request, "earlier-write-failed");
    }
  }

  private write(): void {
    if (this.outbox.length === 0) return;
    const written = this.outbox.writeTo(this.socket);
    this.blocked = this.outbox.length > 0;
    if (written > 0) this.stall.clear();
    if (this.blocked && this.state !== "closed") this.stall.ringIn(STALL_TIMEOUT_MS);
  }

  private setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  private warn(reason: string): void {
    this.owner.routes.first.log.emit("client.dropped", `closing ${this.address}: ${reason}`, { remote: this.remote });
  }
}
