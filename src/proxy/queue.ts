import { readKey } from "../modbus/request.ts";
import type { Context } from "./context.ts";
import { Job, type Request } from "./request.ts";

/** The jobs that wait for the wire, first in, first out, and the sharing of identical reads. */
export class Queue {
  readonly jobs: Job[] = [];
  /** Reads, queued or on the wire, that no write has come after. */
  private readonly joinable = new Map<number, Job>();
  private sentCount = 0;
  /** `sentCount` when a write last ended. What went out before then may hold data from before that write. */
  private writeEndedAt = 0;

  constructor(private readonly context: Context) {}

  /** Gives the request to an identical read's job, or to a new one at the back. */
  enter(request: Request): Job {
    const { counters } = this.context;
    const key = request.isTableRead ? readKey(request) : undefined;
    if (key !== undefined) {
      const twin = this.joinable.get(key);
      if (twin && this.mayJoin(twin, request)) {
        counters.coalescedHitCount++;
        twin.parties.push(request);
        return twin;
      }
      counters.coalescedMissCount++;
    }
    const job = new Job(request, [request]);
    if (key !== undefined) this.joinable.set(key, job);
    else if (request.write) this.barrier();
    this.jobs.push(job);
    return job;
  }

  /** No read that comes after this joins one that came before. */
  barrier(): void {
    if (this.joinable.size > 0) this.joinable.clear();
  }

  /** Lets clients' reads join a read of the proxy's own. Only with the queue empty, so no write lies between. */
  offer(job: Job): void {
    this.joinable.set(readKey(job.question), job);
  }

  markSent(job: Job): void {
    job.sentAs = ++this.sentCount;
  }

  /** Puts jobs that must be asked again back at the front. They take no new parties, who would jump the queue. */
  putBack(jobs: readonly Job[]): void {
    for (const job of jobs) {
      this.close(job);
      job.sentAs = 0;
      job.isRepeat = true;
    }
    this.jobs.unshift(...jobs);
  }

  /** No more may join this job. */
  close(job: Job): void {
    const { question } = job;
    if (question.write) this.writeEndedAt = this.sentCount;
    if (!question.isTableRead) return;
    const key = readKey(question);
    if (this.joinable.get(key) === job) this.joinable.delete(key);
  }

  /** Takes out and returns the queued requests that pass a test. A job left with no party goes too. */
  extract(test: (request: Request) => boolean): Request[] {
    const extracted: Request[] = [];
    let kept = 0;
    for (const job of this.jobs) {
      if (job.parties.some(test)) {
        extracted.push(...job.parties.filter(test));
        job.parties = job.parties.filter((party) => !test(party));
      }
      if (job.parties.length > 0) this.jobs[kept++] = job;
      else this.close(job);
    }
    this.jobs.length = kept;
    return extracted;
  }

  private mayJoin(job: Job, request: Request): boolean {
    if (job.parties.length >= this.context.settings.maxParties) return false;
    if (job.question.rewriter !== request.rewriter) return false;
    // A read on the wire must not predate a write, nor anything that this client asked earlier.
    return job.sentAs === 0 || (job.sentAs > this.writeEndedAt && job.sentAs >= request.client.lastSentAs);
  }
}
