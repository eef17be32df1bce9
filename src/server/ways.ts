import type { Line } from "../multiplexer/line.ts";
import { ClientQueue, type Request } from "../multiplexer/request.ts";
import { type Identity, noAccess } from "../plc/access.ts";
import type { Plc } from "../plc/plc.ts";
import type { EntryAccess, Routes } from "./routes.ts";

const NO_ENTRY = noAccess("no entry has that unit");

export interface Way extends EntryAccess {
  readonly queue: ClientQueue;
}

/** One client's way to each entry of its port: what it may do there, and its queue on that entry's line. */
export class Ways {
  /** In the order of the routes. */
  all: readonly Way[] = [];
  /** It has sent FIN, so it may have closed or only half-closed. */
  hasClosed = false;
  private readonly queues = new Map<Line, ClientQueue>();

  /** Why no entry will have it. */
  get refusal(): string | undefined {
    return this.all.some(({ access }) => access.refusal === undefined) ? undefined : this.all[0]?.access.refusal;
  }

  /** When its certificate runs out. */
  get untilWallMs(): number {
    return Math.min(...this.all.map(({ access }) => access.untilWallMs));
  }

  leadTo(plc: Plc): boolean {
    return this.all.some((way) => way.plc === plc && way.access.refusal === undefined);
  }

  /** The way that a unit id takes. One that no entry has is refused under the first. */
  to(routes: Routes, unit: number): Way {
    return this.all[routes.indexOf(unit)] ?? { ...(this.all[0] as Way), access: NO_ENTRY, anyUnitAccess: NO_ENTRY };
  }

  /** What it sends from now on follows these. What is `open` ends where it was taken for. */
  follow(routes: Routes, client: Identity, open: readonly Request[]): void {
    const before = new Map(this.queues);
    for (const [line, queue] of before) if (!open.some((request) => request.queue === queue)) this.queues.delete(line);
    this.all = routes.accessOf(client).map(({ plc, access, anyUnitAccess }) => {
      const queue = this.queues.get(plc.line) ?? before.get(plc.line) ?? new ClientQueue();
      this.queues.set(plc.line, queue);
      queue.hasClosed = this.hasClosed;
      return { plc, access, anyUnitAccess, queue };
    });
  }

  /** The writes of a client that has closed have less long to wait. */
  close(isGone: boolean): void {
    this.hasClosed = true;
    for (const [line, queue] of this.queues) {
      Object.assign(queue, { hasClosed: true, isGone });
      for (const request of queue.requests) line.expireBy(request.deadline);
    }
  }
}
