import { u16 } from "../base/bytes.ts";
import type { Counters } from "../base/counters.ts";
import type { Log } from "../base/events.ts";
import type { Rewriter } from "../bcd/rewriter.ts";
import { Exception, Fc, maxPduBytes } from "../modbus/protocol.ts";
import {
  hasAgreeingQuantity,
  isWellFormed,
  onlyReads,
  type ParsedRequest,
  type Write,
  writeOf,
} from "../modbus/request.ts";
import { type Access, permitsWrite } from "./access.ts";
import type { Client, ClientRequest } from "./client-request.ts";
import type { WriteCounts, WriteLimit } from "./write-limits.ts";

const REGISTER_WRITES: readonly number[] = [
  Fc.writeRegister,
  Fc.writeRegisters,
  Fc.maskWriteRegister,
  Fc.readWriteRegisters,
];

function quantityOf({ fc, quantity, pdu }: ParsedRequest): number {
  if (fc === Fc.readWriteRegisters) return u16(pdu, 7);
  return fc === Fc.writeRegisters ? quantity : 1;
}

export interface Validation {
  readonly counters: Counters;
  readonly log: Log;
  readonly rewriter: Rewriter;
  readonly takesAnySize: boolean;
  /** A client has done what a setting would cure. */
  onClientHint(hint: string): void;
}

/** Counts and logs a write that the client may not make. */
export function noteDenied(pdu: Uint8Array, client: Client, mayOnlyRead: boolean, { counters, log }: Validation): void {
  const { address, remote, certificate } = client;
  const write = writeOf(0, pdu);
  const isRange = write && write.bits !== write.registers && write.end > write.start;
  const what = isRange
    ? `write ${write.bits ? "coils" : "registers"} ${write.start} to ${write.end - 1}`
    : `send this request of function ${pdu[0]}`;
  const who = certificate ? `${address} (${certificate.subject}, role ${certificate.role ?? "none"})` : address;
  counters.writesRefused++;
  const message = `${who} ${mayOnlyRead ? "may only read" : `may not ${what}`}, and was refused`;
  log.emit("client.write_refused", message, { remote, fc: pdu[0] });
}

/** Counts a write against the entry's limits. Returns false, and says so, if it is past one. */
export function isWithinLimits(
  request: ClientRequest,
  limits: readonly WriteLimit[],
  counts: WriteCounts,
  plc: Validation,
): boolean {
  const { client, unit, pdu, arrivedAt } = request;
  const taken = counts.take(writeOf(unit, pdu) as Write, limits, arrivedAt);
  if (typeof taken === "function") {
    request.uncount = taken;
    return true;
  }
  plc.counters.writesLimited++;
  const message = `${client.address} was refused a write to ${taken}, which has had all that writeLimits allows in an hour`;
  plc.log.emit("client.write_limited", message, { remote: client.remote, address: taken });
  return false;
}

/** Returns the PDU for the PLC, with tagged registers encoded, or the exception code that keeps it from being sent. */
export function validateRequest(
  request: ParsedRequest,
  access: Access,
  client: Client,
  plc: Validation,
): Uint8Array | number {
  const { unit, fc, pdu } = request;
  const { address, remote } = client;
  if (access.refusal !== undefined) return Exception.gatewayPathUnavailable;
  if (request.isTableRead) return plc.rewriter.encode(pdu);
  const hasRightSize = isWellFormed(pdu) && pdu.length <= maxPduBytes(fc);
  // A read of the wrong size counts as a write only where it is forwarded.
  const isWrite = request.write && (hasRightSize || plc.takesAnySize || !onlyReads(pdu));
  if (isWrite && !permitsWrite(access, pdu)) {
    noteDenied(pdu, client, !access.mayWrite, plc);
    return Exception.illegalFunction;
  }
  // Some devices cut frames by function code, so one such request would put every client's traffic out of step.
  if (!hasRightSize && !plc.takesAnySize) {
    const hint = `${address} sent function ${fc} with the wrong size; connection.lenientFraming would forward it`;
    plc.log.emit("client.malformed_request", hint, { remote, fc });
    plc.onClientHint(hint);
    return Exception.illegalValue;
  }
  if (hasRightSize && hasAgreeingQuantity(pdu)) return plc.rewriter.encode(pdu);

  // Whichever of its sizes the device believes, none may reach a tag, since that would go unconverted.
  const start = fc === Fc.readWriteRegisters ? u16(pdu, 5) : request.address;
  const written = writeOf(unit, pdu);
  const count = hasRightSize && written ? written.end - written.start : Math.max(pdu.length >> 1, quantityOf(request));
  if (!plc.rewriter.decodes(pdu) && !(REGISTER_WRITES.includes(fc) && plc.rewriter.touches(start, count))) return pdu;
  plc.log.emit("rewrite.refused", `refused function ${fc} of an odd size, since it may touch a tag`, {
    code: Exception.illegalValue,
  });
  return Exception.illegalValue;
}
