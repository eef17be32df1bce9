import type { Target } from "../modbus/describe.ts";

/** The sample is whole chunks, so that it grows with use and leaves no garbage. */
const CHUNK_REQUESTS = 256;
export const SAMPLED_REQUESTS = 4096;
const NO_CHUNK = new Int32Array(0);
const ID_BITS = 11;
const MAX_POLLS = 2 ** ID_BITS;
const MAX_GAP_MS = 2 ** (31 - ID_BITS) - 1;

/** A request by the client's own unit id, without its values. */
export interface Block extends Target {
  readonly unit: number;
}

/** One client's asking for one block. */
export class Poll {
  lastAt = 0;
  /** Its place in the sample's list, if that still holds it there. */
  id = 0;

  constructor(
    readonly block: Block,
    /** Undefined stands for all the clients that the block has no room to name. */
    readonly client: string | undefined,
  ) {}
}

export interface SampledRequest {
  readonly at: number;
  readonly poll: Poll;
  /** It cost a round trip of its own. */
  readonly wasSent: boolean;
}

/** The latest requests in order, at four bytes each: the time since the one before, which poll, and `wasSent`. */
export class Sample {
  private chunks: Int32Array[] = [];
  /** The last of them, and how much of it is used. */
  private chunk: Int32Array = NO_CHUNK;
  private filled = CHUNK_REQUESTS;
  private polls: Poll[] = [];
  private lastAt = 0;

  add(poll: Poll, wasSent: boolean, now: number): void {
    if (this.polls[poll.id] !== poll) this.enrol(poll);
    if (this.filled === CHUNK_REQUESTS) this.beginChunk();
    const at = Math.floor(now);
    // biome-ignore lint/complexity/useMathMinMax: with Math.min, the JIT keeps discarding its code for this function
    const gapMs = at - this.lastAt < MAX_GAP_MS ? at - this.lastAt : MAX_GAP_MS;
    this.chunk[this.filled++] = (((gapMs << ID_BITS) | poll.id) << 1) | (wasSent ? 1 : 0);
    this.lastAt = at;
  }

  /** Oldest first. */
  since(time: number): SampledRequest[] {
    const words = this.chunks.flatMap((chunk) => [...chunk]);
    const requests: SampledRequest[] = [];
    for (let i = words.length - (CHUNK_REQUESTS - this.filled) - 1, at = this.lastAt; i >= 0 && at >= time; i--) {
      const word = words[i] as number;
      requests.push({ at, poll: this.polls[(word >>> 1) % MAX_POLLS] as Poll, wasSent: (word & 1) === 1 });
      at -= word >>> (ID_BITS + 1);
    }
    return requests.reverse();
  }

  clear(): void {
    this.polls = [];
    this.chunks = [];
    this.filled = CHUNK_REQUESTS;
  }

  private beginChunk(): void {
    const isFull = this.chunks.length * CHUNK_REQUESTS >= SAMPLED_REQUESTS;
    this.chunk = (isFull && this.chunks.shift()) || new Int32Array(CHUNK_REQUESTS);
    this.chunks.push(this.chunk);
    this.filled = 0;
  }

  /** With no id left, the sample starts again. */
  private enrol(poll: Poll): void {
    if (this.polls.length === MAX_POLLS) this.clear();
    poll.id = this.polls.push(poll) - 1;
  }
}
