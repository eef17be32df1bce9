import type { Frame, Framing } from "../modbus/framing.ts";
import { mbap } from "../modbus/mbap.ts";
import { unitsMatch } from "../modbus/reply.ts";
import { rtu } from "../modbus/rtu.ts";
import type { PlcSettings } from "./settings.ts";

/** How a device frames its replies, and what in them says which request they answer. */
export interface Dialect {
  readonly framing: Framing;
  /** Order is all that pairs replies with requests: one goes at a time, and a timeout costs the connection. */
  readonly byOrder: boolean;
  /** A serial line lies behind the socket, so a late reply can turn up on the next connection. */
  readonly serial: boolean;
  idsMatch(frame: Frame, transactionId: number, unit: number): boolean;
}

const TCP: Dialect = {
  framing: mbap,
  byOrder: false,
  serial: false,
  idsMatch: (frame, transactionId, unit) => frame.transactionId === transactionId && unitsMatch(unit, frame.unit),
};

const RTU: Dialect = { framing: rtu, byOrder: true, serial: true, idsMatch: (frame, _, unit) => frame.unit === unit };

const lenient = (dialect: Dialect): Dialect => ({ ...dialect, byOrder: true, idsMatch: () => true });

const DIALECTS = {
  tcp: { strict: TCP, lenient: lenient(TCP) },
  "rtu-over-tcp": { strict: RTU, lenient: lenient(RTU) },
};

/** The same settings give the same object. */
export function dialectOf({ protocol, connection }: PlcSettings): Dialect {
  return connection.lenientReplies ? DIALECTS[protocol].lenient : DIALECTS[protocol].strict;
}
