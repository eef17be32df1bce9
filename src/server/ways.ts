import type { Frame } from "../modbus/framing.ts";
import { isAnyUnit } from "../modbus/protocol.ts";
import type { Line } from "../multiplexer/line.ts";
import { ClientQueue, type Request } from "../multiplexer/request.ts";
import { type Access, noAccess } from "../plc/access.ts";
import { type Client, ClientRequest } from "../plc/client-request.ts";
import type { Plc } from "../plc/plc.ts";
import type { Routes } from "./routes.ts";

const NO_ENTRY = noAccess("no entry has that unit");

interface Way {
  readonly access: Access;
  anyUnitAccess: Access | undefined;
  readonly queue: ClientQueue;
}

/**
 * One client's way to each entry of its port: what it may do there, and its queue on that entry's line. Each is worked out
 * when it is first needed, so a connect and a reload cost the same however many entries share the port.
 */
export class Ways {
  /** It has sent FIN, so it may have closed or only half-closed. */
  hasClosed = false;
  /** By the entry's place in the routes. */
  private known: (Way | undefined)[] = [];
  private readonly queues = new Map<Line, ClientQueue>();

  constructor(
    private routes: Routes,
    private readonly client: Client,
  ) {}

  /** Why no entry will have it. */
  get refusal(): string | undefined {
    const isWelcome = this.routes.plcs.some((_, index) => this.at(index).access.refusal === undefined);
    return isWelcome ? undefined : this.at(0).access.refusal;
  }

  /** When its certificate runs out. The entries of a port have the same authorities. */
  get untilWallMs(): number {
    return this.known.find((way) => way && way.access.refusal === undefined)?.access.untilWallMs ?? Infinity;
  }

  leadTo(plc: Plc): boolean {
    return plc.rules.allowsClient(this.client.address);
  }

  /** A request for a unit id that no entry has is refused under the first. */
  newRequest(frame: Frame, now: number): ClientRequest {
    const index = this.routes.indexOf(frame.unit);
    const plc = this.routes.plcs[index] ?? this.routes.first;
    const way = this.at(Math.max(0, index));
    const request = new ClientRequest(plc, this.client, way.queue, frame, now, index < 0 ? NO_ENTRY : way.access);
    if (index >= 0 && request.write && isAnyUnit(request.unit)) {
      way.anyUnitAccess ??= this.routes.anyUnitAccess(this.client, plc);
      request.access = way.anyUnitAccess;
    }
    return request;
  }

  /** What it sends from now on follows these. What is `open` ends where it was taken for. */
  follow(routes: Routes, open: readonly Request[]): void {
    this.routes = routes;
    this.known = [];
    for (const [line, queue] of this.queues)
      if (!routes.byLine.has(line) && !open.some((request) => request.queue === queue)) this.queues.delete(line);
  }

  /** The writes of a client that has closed have less long to wait. */
  close(isGone: boolean): void {
    this.hasClosed = true;
    for (const [line, queue] of this.queues) {
      Object.assign(queue, { hasClosed: true, isGone });
      for (const request of queue.requests) line.expireBy(request.deadline);
    }
  }

  private at(index: number): Way {
    const known = this.known[index];
    if (known) return known;
    const plc = this.routes.plcs[index] as Plc;
    const queue = this.queues.get(plc.line) ?? Object.assign(new ClientQueue(), { hasClosed: this.hasClosed });
    const way = { access: plc.accessOf(this.client), anyUnitAccess: undefined, queue };
    this.queues.set(plc.line, queue);
    this.known[index] = way;
    return way;
  }
}
