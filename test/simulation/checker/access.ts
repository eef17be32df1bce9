// Who may write what: when a write is taken, and again at each reload while it waits.
import { isCovered, isMalformed, isWrite, onlyReads, range, same, writtenRange } from "./pdus.ts";

function forbids({ readOnly, writeRules }, { address }, pdu) {
  if (readOnly || !writeRules) return readOnly;
  const span = !isMalformed(pdu) && writtenRange(pdu);
  const table = pdu[0] === 5 || pdu[0] === 15 ? "coil" : "holding";
  const own = writeRules.filter((rule) => rule.table === table && (rule.clients?.includes(address) ?? true));
  const ranges = own.map((rule) => range(rule.address, rule.count));
  return !span || span.end === span.start || !isCovered(span, ranges);
}

/** Whether a port forbids a write under one config. `plcUnit` is the unit that the device would be sent. */
function portForbids(entries, client, { unit, pdu }, plcUnit) {
  const onPort = entries.filter(({ listenPort }) => listenPort === client.port);
  const own = onPort.find((entry) => entry.answers(unit));
  const reaches = (entry) => entry === own || (entry.host === own?.host && (plcUnit === 0 || plcUnit === 255));
  return (onPort.length > 0 && !own) || onPort.some((entry) => reaches(entry) && forbids(entry, client, pdu));
}

/** A read of the wrong size counts as a write only where it is forwarded. */
export function isDenied(evidence, client, request, rules) {
  const { unit, pdu, taken } = request;
  if (!rules || !isWrite(pdu) || (onlyReads(pdu) && !rules.takesAnySize)) return false;
  return portForbids(evidence.epochs[taken.epoch], client, request, rules.plcUnit(unit));
}

/** The steps of a shutdown are no reloads. */
const reloadsUpTo = ({ epochs, history }, { taken }, at) =>
  epochs.slice(taken.epoch + 1, Math.min(at?.epoch ?? Infinity, history.stopping.epoch) + 1);

/** Whether a write that was not sent has a reload to blame. After one, its entry may be any of its line. */
export function wasStopped(evidence, call) {
  const { client, request, asked, unit, host, reply, exchange } = call;
  if (exchange || (reply && !same(reply.pdu, [asked[0] + 0x80, 1]))) return false;
  return reloadsUpTo(evidence, call, reply?.sent).some(
    (entries) =>
      portForbids(entries, client, request, unit) ||
      entries.some((entry) => entry.host === host && (forbids(entry, client, asked) || !entry.answers(request.unit))),
  );
}

export function checkStillAllowed(evidence, call) {
  const { name, client, request, unit, exchange } = call;
  const reloads = reloadsUpTo(evidence, call, exchange.sent);
  // Once a port has been closed, its old clients are none of the entries that open it again.
  const closedAt = reloads.findIndex((entries) => !entries.some(({ listenPort }) => listenPort === client.port));
  if (closedAt >= 0) reloads.length = closedAt;
  if (reloads.some((entries) => portForbids(entries, client, request, unit))) {
    evidence.fail("forbidden-write", `${name} was sent after a reload had forbidden it`);
  } else if (call.rules.writeRules) {
    evidence.count("write inside its rules");
  }
}
