// Soon after the faults stop, everyone is served, and what is never answered takes only its share of the line.
import { isException, isWrite } from "./pdus.ts";
import { SILENCES_OF_WRITE } from "./silence.ts";
import { before } from "./time.ts";
import { keyOf } from "./trips.ts";

const RECOVERY_MS = 20_000;
const SILENT_SHARE = 1 / 5;
/** By then the backlog is gone, and each silent request has been found out. */
const FOUND_OUT_MS = 8000;

export function checkLiveness(evidence) {
  const { calm, clients } = evidence.history;
  if (!calm) return;
  const fromMs = calm.faultsEndMs + RECOVERY_MS;
  const hasLongerBound = hasFourSilentReads(evidence, calm);
  const healthy = clients.filter(({ requests }) => requests.some(({ isIgnored }) => !isIgnored));
  for (const [address, connections] of Map.groupBy(healthy, (client) => client.address)) {
    const calls = connections
      .flatMap((client) => evidence.callsByClient.get(client))
      .filter(({ taken, reply }) => reply && taken.ms >= fromMs && taken.ms <= calm.untilMs);
    if (hasLongerBound && calls.some(({ cause }) => /read suspect|unit silent/.test(cause))) continue;
    const failed = calls.find(({ reply }) => isException(reply.pdu));
    if (failed) evidence.fail("healthy-failed", `${failed.name} failed long after the last fault`);
    const isServed = ({ reply, request }) => !isException(reply.pdu) && before(reply.written, request.gaveUp);
    if (calls.some(isServed)) evidence.count("served after the faults");
    else evidence.fail("no-recovery", `${address} was not served between ${fromMs} and ${calm.untilMs} ms`);
  }
  for (const trips of evidence.tripsByHost.values()) checkSilentShare(evidence, trips, calm);
}

/**
 * Whether four or more reads take turns as suspects: some that are always ignored, and those that were silent when the
 * faults ended. One that returns is then promised service within 90 s, not 20, and the run is shorter than that.
 */
function hasFourSilentReads({ calls, trips }, { faultsEndMs }) {
  const ignored = calls.filter(({ request }) => request.isIgnored).map(keyOf);
  const latest = new Map(trips.filter(({ sent }) => sent.ms <= faultsEndMs).map((trip) => [trip.key, trip]));
  const silent = [...latest.values()].filter(({ silentMs }) => silentMs < Infinity).map(({ key }) => key);
  return ignored.length > 0 && new Set([...ignored, ...silent]).size >= 4;
}

const isUnanswered = ({ mayAnswerMs }) => mayAnswerMs === Infinity;

/** A write's silences count afresh once its unit answers again, which may be long after the faults have ended. */
function firstTriesOfWrites(trips, faultsEndMs) {
  const later = trips.filter(({ sent }) => sent.ms >= faultsEndMs);
  const isBack = ({ unit, index }) =>
    later.some((other) => other.unit === unit && other.index < index && other.answered);
  const writes = later.filter((trip) => isUnanswered(trip) && isWrite(trip.pdu) && isBack(trip));
  return new Set([...Map.groupBy(writes, ({ key }) => key).values()].flatMap((all) => all.slice(0, SILENCES_OF_WRITE)));
}

function checkSilentShare(evidence, trips, { faultsEndMs, untilMs }) {
  const fromMs = faultsEndMs + FOUND_OUT_MS;
  const unrationed = firstTriesOfWrites(trips, faultsEndMs);
  const silent = trips.filter(
    (trip) => trip.sent.ms >= fromMs && trip.silentMs <= untilMs && isUnanswered(trip) && !unrationed.has(trip),
  );
  if (silent.length === 0) return;
  const lengths = silent.map(({ sent, silentMs }) => silentMs - sent.ms);
  const tookMs = lengths.reduce((sum, ms) => sum + ms);
  // The stretch may begin and end with a try, and so hold one more than its rests pay for.
  if (tookMs - Math.max(...lengths) <= SILENT_SHARE * (untilMs - fromMs)) evidence.count("silence rationed");
  else evidence.fail("silent-share", `silence took ${tookMs} of the line's ${untilMs - fromMs} ms`);
}
