import { Alarm } from "../base/clock.ts";
import { isException } from "../modbus/protocol.ts";
import { sliceReply } from "../modbus/reply.ts";
import { isBroadcast, overlaps, type Write } from "../modbus/request.ts";
import { Chores, type ChoresOwner } from "./chores.ts";
import type { Context } from "./context.ts";
import type { DeviceWatch } from "./device-watch.ts";
import { Link, type LinkOwner } from "./link.ts";
import { Merger } from "./merger.ts";
import { Queue } from "./queue.ts";
import type { Job, Question, Request } from "./request.ts";
import { UnitHealth } from "./unit-health.ts";
import type { Exchange } from "./wire.ts";

export interface DispatcherOwner extends ChoresOwner {
  /** The request is on the wire, so its client's next may have its turn. */
  onSent(request: Request, now: number): void;
  /** It is to be sent once more. */
  onPutBack(request: Request): void;
  onAnswer(job: Job, reply: Uint8Array, now: number): void;
  onFailure(request: Request): void;
}

/** Moves jobs from the queue to the link, and decides what becomes of one that gets no answer. */
export class Dispatcher implements LinkOwner {
  readonly link: Link;
  readonly units: UnitHealth;
  readonly chores: Chores;
  private readonly queue: Queue;
  private readonly expiry: Alarm;
  /**
   * Rings after the events of this turn of the loop. A pipeline is filled then, so that all their requests share one
   * write. A write goes then too, in case one of those events is the PLC hanging up.
   */
  private readonly batch: Alarm;
  private batching = false;
  private readonly merger: Merger;
  /** `connectsSuccess` of a connection whose drop cut requests off and has not yet failed any. */
  private uncountedDrop: number | undefined;

  constructor(
    private readonly context: Context,
    device: DeviceWatch,
    private readonly owner: DispatcherOwner,
  ) {
    this.link = new Link(context, device, this);
    this.units = new UnitHealth(context);
    this.queue = new Queue(context);
    this.expiry = new Alarm(context.clock, () => this.expire());
    this.batch = new Alarm(context.clock, () => {
      this.batching = true;
      owner.run();
      this.batching = false;
    });
    this.merger = new Merger(context);
    this.chores = new Chores(context, owner);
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
      } else if (!this.batching && (job.question.write || this.context.settings.connection.pipelineDepth > 1)) {
        this.batch.ringIn(0);
        break;
      } else if (this.hasOverdue(job, now)) {
        this.dropOverdue(now);
      } else {
        jobs.shift();
        this.send(job, now);
      }
    }
    if (jobs.length === 0 && this.chores.hasAny) this.doChores(now);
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
    this.batch.clear();
    this.chores.stop();
  }

  run(): void {
    this.owner.run();
  }

  onReply({ question, jobs }: Exchange, reply: Uint8Array, now: number): void {
    this.units.onReply(question.unit);
    this.chores.liveUnit = question.unit;
    if (this.chores.isHeartbeat(jobs[0])) return;
    const merged = jobs.length > 1;
    if (merged && isException(reply)) {
      this.context.counters.mergeFallbackCount++;
      this.merger.onFailure(question, reply, now);
      this.putBack(jobs);
      return;
    }
    for (const job of jobs) {
      const { address, quantity } = job.question;
      this.queue.close(job);
      this.owner.onAnswer(job, merged ? sliceReply(reply, address - question.address, quantity) : reply, now);
    }
  }

  onTimeout({ question, jobs }: Exchange, now: number): void {
    if (this.chores.isHeartbeat(jobs[0])) {
      this.link.restart();
      return;
    }
    if (!isBroadcast(question.write)) this.units.onTimeout(question.unit, now);
    if (jobs.length > 1) this.merger.onFailure(question, undefined, now);
    for (const job of jobs) this.fail(job);
    // A resync read stands in for the request that waits on it.
    const [next] = this.queue.jobs;
    const waiting = jobs.length === 0 && next?.question.unit === question.unit ? next.parties : [];
    const doomed = this.withdraw((request) => waiting.includes(request) || this.units.refuses(request.unit, now));
    for (const request of doomed) this.owner.onFailure(request);
  }

  /** A read is sent once more. A write may have been carried out, so it never is. */
  onCutOff(exchanges: readonly Exchange[]): void {
    for (const { question, jobs } of exchanges) {
      if (jobs.length > 1) this.merger.onFailure(question, undefined, this.context.clock.now());
    }
    const jobs = exchanges.flatMap((exchange) => exchange.jobs);
    if (jobs.length > 0) this.uncountedDrop = this.context.counters.connectsSuccess;
    const again: Job[] = [];
    for (const job of jobs) {
      if (job.question.write || job.retried) this.fail(job);
      else again.push(job);
      job.retried = true;
    }
    this.putBack(again);
  }

  /** A write has landed outside this queue's order: after its timeout, or through another entry for the same device. */
  onStrayWrite(write: Write): void {
    this.queue.barrier();
    this.owner.cache.invalidate(write);
    for (const { question } of this.link.openJobs) if (overlaps(write, question)) question.ttlMs = 0;
  }

  private send(lead: Job, now: number): void {
    const jobs = [lead];
    this.units.onSent(lead.question.unit, now);
    this.take(lead, now);
    this.link.send(this.context.settings.mergeReads ? this.merge(lead, jobs, now) : lead.question, jobs, now);
  }

  /** Adds to `jobs` the reads that can go with `lead`, and returns the read that covers them. */
  private merge(lead: Job, jobs: Job[], now: number): Question {
    const mayTake = (job: Job): boolean => this.link.canMerge(job.question) && !this.hasOverdue(job, now);
    return this.merger.gather(lead, this.queue.jobs, now, mayTake, (job) => {
      jobs.push(job);
      this.context.counters.mergedReadCount++;
      this.take(job, now);
    });
  }

  private take(job: Job, now: number): void {
    this.queue.markSent(job);
    // Counted first, since a client's next request may join this very job.
    for (let i = 0, count = job.parties.length; i < count; i++) this.markSent(job.parties[i] as Request, job, now);
  }

  private markSent(request: Request, job: Job, now: number): void {
    request.client.lastSentAs = job.sentAs;
    this.owner.onSent(request, now);
  }

  private putBack(jobs: readonly Job[]): void {
    if (jobs.length === 0) return;
    this.queue.putBack(jobs);
    for (const party of jobs.flatMap((job) => job.parties)) {
      this.owner.onPutBack(party);
      this.expiry.ringBy(this.deadlineOf(party));
    }
    for (const orphan of this.withdraw(({ client, write }) => client.closed && !write)) this.owner.onFailure(orphan);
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

  private doChores(now: number): void {
    const { link, chores } = this;
    if (!link.connector.socket) return;
    const canSend = (question: Question): boolean => link.canSend(question, now);
    for (let job = chores.takeRefresh(now, canSend); job; job = chores.takeRefresh(now, canSend)) {
      if (this.units.refuses(job.question.unit, now)) continue;
      this.queue.offer(job);
      this.send(job, now);
    }
    const heartbeat = link.inFlight === 0 ? chores.takeHeartbeat(now, link.lastUsedAt, canSend) : undefined;
    if (heartbeat) link.send(heartbeat.question, [heartbeat], now);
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

  private hasOverdue(job: Job, now: number): boolean {
    for (const party of job.parties) if (this.isOverdue(party, now)) return true;
    return false;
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
