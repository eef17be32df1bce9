import { ttlOf } from "../cache/ttl.ts";
import { Exception } from "../modbus/protocol.ts";
import { isWellFormed } from "../modbus/request.ts";
import type { Context } from "./context.ts";
import type { Request } from "./request.ts";

/** Readies a new request for the PLC, or returns the exception code that keeps it from ever being sent. */
export function screen(request: Request, { settings, counters, log }: Context): number | undefined {
  const { client, fc } = request;
  if (request.write && !client.mayWrite) {
    counters.writesRefused++;
    log.emit("client.write_refused", `${client.address} may only read, and was refused`, { remote: client.remote, fc });
    return Exception.illegalFunction;
  }
  // Some devices cut frames by function code, so one such request would put every client's traffic out of step.
  if (!isWellFormed(request.asked)) {
    log.emit("client.malformed_request", `${client.address} sent function ${fc} with the wrong size`, {
      remote: client.remote,
      fc,
    });
    return Exception.illegalValue;
  }
  const encoded = request.rewriter.encode(request.asked);
  if (typeof encoded === "number") return encoded;
  request.pdu = encoded;
  if (request.isTableRead) request.ttlMs = ttlOf(request, settings.tags, settings.cacheRanges);
  return undefined;
}
