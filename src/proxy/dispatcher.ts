import { Alarm } from "../base/clock.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import { Fc, readPdu } from "../modbus/protocol.ts";
import type { Write } from "../modbus/request.ts";
import type { Context } from "./context.ts";
import { Link, type LinkOwner } from "./link.ts";
import { Queue } from "./queue.ts";
import { Job, Question, type Request } from "./request.ts";
import { UnitHealth } from "./unit-health.ts";
import type { Exchange } from "./wire.ts";

export interface DispatcherOwner {
  readonly rewriter: Rewriter;
  /** The request is on the wire, so its client's next may have its turn. */
  onSent(request: Request, now: number): void;
  /** It is to be sent once more. */
  onPutBack(request: Request): void;
  onAnswer(job: Job, reply: Uint8Array, now: number): void;
  onFailure(request: Request): void;
  onLateWrite(write: Write): void;
  run(): void;
}

/** Moves jobs from the queue to the link, and decides what becomes of one that gets no answer. */
export class Dispatcher implements LinkOwner {
  readonly link: Link;
  readonly units: UnitHealth;
  private readonly queue: Queue;
  private readonly expiry: Alarm;
  private readonly heartbeat: Alarm;
  private heartbeatJob: Job | undefined;
  /** The unit that last answered, which is whom a heartbeat asks. */
  private liveUnit = 1;
  /** `connectsSuccess` of a connection whose drop cut requests off and has not yet failed any. */
  private uncountedDrop: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly owner: DispatcherOwner,
  ) {
    this.link = new Link(context, this);
    this.units = new UnitHealth(context);
    this.queue = new Queue(context);
    this.expiry = new Alarm(context.clock, () => this.expire());
    this.heartbeat = new Alarm(context.clock, () => owner.run());
  }

  /** Gives a request its turn. Before this returns, it may have failed, or joined a read that is on the wire. */
  submit(request: Request, now: number): void {
    if (this.isOverdue(request, now)) {
      this.failOverdue(request);
    } else if (this.isHopeless(request, now)) {
      this.owner.onFailure(request);
    } else {
      const job = this.queue.enter(request);
      if (job.sentAs > 0) this.markSent(request, job, now);
      else this.expiry.ringBy(this.deadlineOf(request));
    }
  }

  /** Takes back the queued requests that pass a test. */
  withdraw(test: (request: Request) => boolean): Request[] {
    return this.queue.extract(test);
  }

  /** Sends all that may go now, in one write. */
  pump(now: number): void {
    const { jobs } = this.queue;
    for (let job = jobs[0]; job; job = jobs[0]) {
      if (this.isHopeless(job.question, now)) {
        jobs.shift();
        this.fail(job);
      } else if (!this.link.canSend(job.question, now)) {
        break;
      } else if (job.parties.some((party) => this.isOverdue(party, now))) {
        this.dropOverdue(now);
      } else {
        jobs.shift();
        this.send(job, now);
      }
    }
    if (jobs.length === 0 && this.link.inFlight === 0) this.beat(now);
    this.link.flush();
  }

  /** Brings deadlines under new settings. */
  review(): void {
    this.link.review();
    if (this.queue.jobs.length > 0) this.expiry.ringIn(0);
  }

  /** What is still open fails at the next `pump`. */
  stop(): void {
    this.link.stop();
    this.expiry.clear();
    this.heartbeat.clear();
  }

  run(): void {
    this.owner.run();
  }

  onReply({ question, jobs }: Exchange, reply: Uint8Array, now: number): void {
    this.units.onReply(question.unit);
    this.liveUnit = question.unit;
    for (const job of jobs) {
      this.queue.close(job);
      if (job !== this.heartbeatJob) this.owner.onAnswer(job, reply, now);
    }
  }

  onTimeout({ question, jobs }: Exchange, now: number): void {
    if (jobs[0] === this.heartbeatJob) {
      this.link.restart();
      return;
    }
    this.units.onTimeout(question.unit, now);
    for (const job of jobs) this.fail(job);
    for (const request of this.withdraw(({ unit }) => this.units.refuses(unit, now))) this.owner.onFailure(request);
  }

  /** A read is sent once more. A write may have been carried out, so it never is. */
  onCutOff(exchanges: readonly Exchange[]): void {
    const jobs = exchanges.flatMap((exchange) => exchange.jobs);
    if (jobs.length > 0) this.uncountedDrop = this.context.counters.connectsSuccess;
    const again: Job[] = [];
    for (const job of jobs) {
      if (job.question.write || job.retried || job.parties.every((party) => party.client.closed)) this.fail(job);
      else again.push(job);
      job.retried = true;
    }
    this.putBack(again);
  }

  onLateWrite(write: Write): void {
    this.queue.barrier();
    this.owner.onLateWrite(write);
  }

  private send(job: Job, now: number): void {
    this.queue.markSent(job);
    this.units.onSent(job.question.unit, now);
    this.link.send(job.question, [job], now);
    // A copy, since a client's next request may join this very job.
    for (const party of job.parties.slice()) this.markSent(party, job, now);
  }

  private markSent(request: Request, job: Job, now: number): void {
    request.client.lastSentAs = job.sentAs;
    this.owner.onSent(request, now);
  }

  private putBack(jobs: readonly Job[]): void {
    this.queue.putBack(jobs);
    for (const party of jobs.flatMap((job) => job.parties)) {
      this.owner.onPutBack(party);
      this.expiry.ringBy(this.deadlineOf(party));
    }
  }

  private fail(job: Job): void {
    const { counters } = this.context;
    if (this.uncountedDrop === counters.connectsSuccess && job.parties.length > 0) {
      counters.disconnectCascades++;
      this.uncountedDrop = undefined;
    }
    this.queue.close(job);
    for (const party of job.parties) this.owner.onFailure(party);
  }

  /** One register, read when nothing else has used the connection for a while. */
  private beat(now: number): void {
    const { enabled, backendHeartbeatIdleMs, backendHeartbeatProbeAddress } =
      this.context.settings.connection.keepalive;
    if (!enabled || backendHeartbeatIdleMs === 0 || !this.link.connector.socket) return;
    const dueAt = this.link.lastUsedAt + backendHeartbeatIdleMs;
    if (now < dueAt) {
      this.heartbeat.ringBy(dueAt);
      return;
    }
    const pdu = readPdu(Fc.readHoldingRegisters, backendHeartbeatProbeAddress, 1);
    const question = new Question(this.liveUnit, pdu, this.owner.rewriter);
    if (!this.link.canSend(question, now)) return;
    this.heartbeatJob = new Job(question, []);
    this.link.send(question, [this.heartbeatJob], now);
  }

  private isHopeless(question: Question, now: number): boolean {
    return this.link.connector.unreachable || this.units.refuses(question.unit, now);
  }

  private deadlineOf(request: Request): number {
    return request.arrivedAt + this.context.settings.connection.maxQueueWaitMs;
  }

  private isOverdue(request: Request, now: number): boolean {
    return now >= this.deadlineOf(request);
  }

  private expire(): void {
    this.dropOverdue(this.context.clock.now());
    for (const job of this.queue.jobs) for (const party of job.parties) this.expiry.ringBy(this.deadlineOf(party));
    this.owner.run();
  }

  private dropOverdue(now: number): void {
    for (const request of this.withdraw((party) => this.isOverdue(party, now))) this.failOverdue(request);
  }

  private failOverdue(request: Request): void {
    const { maxQueueWaitMs } = this.context.settings.connection;
    this.context.log.emit("multiplex.request.expired", `a request waited ${maxQueueWaitMs} ms and was not sent`);
    this.owner.onFailure(request);
  }
}
