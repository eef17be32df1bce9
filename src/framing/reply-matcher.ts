import type { LinkSettings } from "../base/line-settings.ts";
import { ascii } from "../modbus/ascii.ts";
import type { Framing } from "../modbus/framing.ts";
import { mbapReplies, mbapRepliesByFunction } from "../modbus/mbap.ts";
import { unitsMatch } from "../modbus/request.ts";
import { rtu } from "../modbus/rtu.ts";

/** How a device frames its replies, and what in them says which request they answer. */
export interface ReplyMatcher {
  readonly framing: Framing;
  /** Order is all that pairs replies with requests, so one goes at a time. */
  readonly byOrder: boolean;
  /** A serial line lies behind the socket, so a late reply can turn up on the next connection. */
  readonly serial: boolean;
  /** Each frame travels alone, and may be lost, doubled or overtaken. */
  readonly isDatagram?: boolean;
  /** Whether a frame from one of these units could be taken for a frame from the other. */
  unitsMatch(a: number, b: number): boolean;
}

const byId = (framing: Framing): ReplyMatcher => ({ framing, byOrder: false, serial: false, unitsMatch });
const byUnit = (framing: Framing): ReplyMatcher => ({
  framing,
  byOrder: true,
  serial: true,
  unitsMatch: (a, b) => a === b,
});

const strictAndLenient = (strict: ReplyMatcher): { strict: ReplyMatcher; lenient: ReplyMatcher } => ({
  strict,
  lenient: { ...strict, byOrder: true, unitsMatch: () => true },
});

const MATCHERS = {
  byLength: strictAndLenient(byId(mbapReplies)),
  byFunction: strictAndLenient(byId(mbapRepliesByFunction)),
  rtu: strictAndLenient(byUnit(rtu)),
  ascii: strictAndLenient(byUnit(ascii)),
};
/** Never by order, since only its id tells a doubled reply from the next request's. */
const DATAGRAMS = {
  byLength: { ...byId(mbapReplies), isDatagram: true },
  byFunction: { ...byId(mbapRepliesByFunction), isDatagram: true },
};

export const BY_ID: ReplyMatcher = MATCHERS.byLength.strict;

/** The same settings give the same object. */
export function matcherFor({ protocol, connection }: LinkSettings): ReplyMatcher {
  const withIds = connection.lenientFraming ? "byFunction" : "byLength";
  if (protocol === "udp") return DATAGRAMS[withIds];
  const { strict, lenient } = MATCHERS[protocol === "tcp" ? withIds : protocol.startsWith("ascii") ? "ascii" : "rtu"];
  return connection.lenientReplies ? lenient : strict;
}
