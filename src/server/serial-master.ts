import type { Clock } from "../base/clock.ts";
import { remove } from "../base/lists.ts";
import type { Frame } from "../modbus/framing.ts";
import { BROADCAST_UNIT } from "../modbus/protocol.ts";
import { isGatewayFailure } from "../modbus/reply.ts";
import { rtuFrameSize } from "../modbus/rtu.ts";
import type { ClientRequest } from "../plc/client-request.ts";
import { SERIAL_MASTER } from "../plc/subnets.ts";
import type { ConnectedClient } from "./port.ts";
import type { Routes } from "./routes.ts";
import { Ways } from "./ways.ts";

interface MasterOwner {
  readonly routes: Routes;
  send(unit: number, pdu: Uint8Array): void;
}

/** The master on a serial port, as one more client. It waits for one reply at a time, and a failure is silence. */
export class SerialMaster implements ConnectedClient {
  readonly address = SERIAL_MASTER;
  readonly certificate = undefined;
  readonly listenAddress: string;
  readonly ways: Ways;
  readonly connectedAtWallMs: number;
  requestCount = 0;
  /** Oldest first. All but the last are writes or on the wire. */
  private readonly open: ClientRequest[] = [];
  private awaited: ClientRequest | undefined;

  constructor(
    /** The port's path. */
    readonly remote: string,
    private readonly owner: MasterOwner,
    private readonly clock: Clock,
  ) {
    this.listenAddress = remote;
    this.connectedAtWallMs = clock.wallMs();
    this.ways = new Ways(owner.routes, this);
  }

  setRoutes(routes: Routes): void {
    this.ways.follow(routes, this.open);
  }

  take(frame: Frame): void {
    const { routes } = this.owner;
    // A retry of a read keeps its place in the queue, or a master that waits less than that takes would never be served.
    const { awaited } = this;
    if (awaited && !awaited.write && !awaited.reply && Bun.deepEquals(awaited.frame, frame)) return;
    this.moveOn();
    if (routes.indexOf(frame.unit) < 0) return;
    const request = this.ways.newRequest(frame, this.clock.now());
    request.entry.counters.upstreamIn += rtuFrameSize(frame.pdu.length);
    this.requestCount++;
    request.followsAbandoned = this.open.some(({ isAbandoned }) => isAbandoned);
    const isNextInLine = !this.hasOpenWrite;
    this.open.push(request);
    if (frame.unit !== BROADCAST_UNIT) this.awaited = request;
    request.entry.submit(request, isNextInLine, false);
  }

  /** It waits no more. Its writes still go, in order, as they would have reached a device on its own wires. */
  moveOn(): void {
    this.awaited = undefined;
    for (const request of this.open.filter(({ write }) => !write)) {
      request.isAbandoned = true;
      request.entry.fail(request, "client-gone");
    }
  }

  onReply(request: ClientRequest): void {
    remove(this.open, request);
    if (request.reply) this.onLateReply(request, request.reply);
    if (request.write && !this.hasOpenWrite) this.awaited?.entry.onNextInLine(this.awaited);
  }

  onLateReply(request: ClientRequest, reply: Uint8Array): void {
    if (request !== this.awaited || reply.length === 0 || isGatewayFailure(reply)) return;
    this.awaited = undefined;
    request.entry.counters.upstreamOut += rtuFrameSize(reply.length);
    this.owner.send(request.frame.unit, reply);
  }

  /** A wire cannot be hung up. */
  hangUp(): void {}

  /** Until that has landed, the cache may not answer it. */
  private get hasOpenWrite(): boolean {
    return this.open.some(({ write }) => write);
  }
}
