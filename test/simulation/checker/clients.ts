// Exactly one reply to each request: in order, under the client's own ids, and in bounded time.
import { hasIdsOf } from "./calls.ts";
import { before, msOf, START } from "./time.ts";
import { BROADCAST_REST_MS } from "./trips.ts";

const MAX_OPEN_REQUESTS = 64;
/** A read that passes another waits for that one, and then has a timeout of its own. */
const TIMEOUTS_OF_READ = 2;
const STALL_TIMEOUT_MS = 30_000;

export function checkClients(evidence) {
  for (const [client, calls] of evidence.callsByClient) {
    const portClosed = evidence.firstEpoch(
      client.opened,
      (plcs) => !plcs.some((plc) => plc.listenPort === client.port),
    );
    checkIds(evidence, calls);
    checkTaking(evidence, client, calls, portClosed);
    checkDeadlines(evidence, client, calls);
    checkClose(evidence, client, calls, portClosed);
  }
}

function checkIds(evidence, calls) {
  let previous = START;
  for (const { name, request, taken, reply, isUnanswered, mayBeGivenUp } of calls) {
    if (isUnanswered) continue;
    if (before(reply?.sent, previous))
      evidence.fail("out-of-order", `${name} was answered ahead of an earlier request`);
    if (!mayBeGivenUp) previous = reply?.sent;
    if (!reply) continue;
    if (!before(taken, reply.sent)) evidence.fail("extra-reply", `${name} was answered before it was taken`);
    else if (!hasIdsOf(request, reply)) evidence.fail("wrong-ids", `${name} got another request's ids or function`);
  }
}

/** Deadlines count from the taking of a request, so that must not be put off without cause. */
function checkTaking(evidence, client, calls, portClosed) {
  const { name, requests } = client;
  const goneMs = Math.min(msOf(client.reset), msOf(client.closed), msOf(portClosed));
  for (const { index, arrived, taken } of requests) {
    const dueMs = evidence.awake(
      Math.max(msOf(arrived), ...[index - 2, index - 1].map((n) => (n < 0 ? 0 : msOf(calls[n]?.reply?.written)))),
    );
    if (Math.min(msOf(taken), goneMs) > dueMs) {
      evidence.fail("stuck", `request ${index} of ${name} was not taken at ${dueMs} ms, with nothing before it`);
    }
    if (taken?.ms > arrived?.ms) evidence.count("held back");
    const oldest = calls[index - MAX_OPEN_REQUESTS];
    if (oldest && !oldest.isUnanswered && msOf(taken) < Math.min(goneMs, msOf(oldest.reply?.sent))) {
      evidence.fail("unbounded", `${name} had more than ${MAX_OPEN_REQUESTS} requests open`);
    }
  }
}

function checkDeadlines(evidence, client, calls) {
  let previousMs = 0;
  for (const call of calls) {
    const { name, taken, reply, refusals, mayBeQueued, isUnanswered } = call;
    const end = reply?.sent ?? client.closed;
    const most = (key) => evidence.ownSetting(key, call, end).most;
    const restMs = call.isWrite && call.unit === 0 ? BROADCAST_REST_MS : 0;
    const limitMs =
      refusals.length > 0 && !mayBeQueued
        ? 0
        : most("maxQueueWaitMs") +
          Math.max(restMs, (call.isWrite ? 1 : TIMEOUTS_OF_READ) * most("backendRequestTimeoutMs"));
    const dueMs = Math.max(previousMs, evidence.awake(taken.ms + limitMs));
    if (msOf(end) > dueMs && !isUnanswered) evidence.fail("stuck", `${name} had no reply by ${dueMs} ms`);
    if (!reply) return;
    previousMs = Math.min(dueMs, msOf(reply.sent));
  }
}

/** A port that is full refuses a newcomer, unless it can close a client that has sent FIN. */
function lostItsPlace(evidence, client) {
  const { clients, epochs } = evidence.history;
  const { port, opened, finished, closed } = client;
  const isFull = (at, counts) =>
    clients.filter(
      (other) => other.port === port && before(other.opened, at) && before(at, other.closed) && counts(other),
    ).length >= epochs[0].file.connection.maxClientsPerPlc;
  if (closed.ms === opened.ms && isFull(opened, ({ fin }) => !before(fin, opened))) {
    evidence.count("newcomer refused");
    return true;
  }
  const isCause = (other) => other.port === port && other.opened.ms === closed.ms && before(other.opened, closed);
  if (!before(finished, closed) || !clients.some((other) => isCause(other) && isFull(other.opened, () => true)))
    return false;
  evidence.count("closed client gave its place");
  return true;
}

function checkClose(evidence, client, calls, portClosed) {
  const { name, requests, closed, stalledAtCloseMs } = client;
  if (client.longestStallMs > STALL_TIMEOUT_MS + evidence.longestStallMs)
    evidence.fail("unbounded", `${name} stalled, and was not closed`);
  if (!closed || before(client.reset, closed)) return;
  if (stalledAtCloseMs >= STALL_TIMEOUT_MS) return evidence.count("closed for stalling");

  if (lostItsPlace(evidence, client)) return;

  const graceOver = calls.some(({ host, taken }) => evidence.graceEndsMs(evidence.retired(host, taken)) <= closed.ms);
  const portLongClosed = evidence.graceEndsMs(portClosed) <= closed.ms;
  if (stalledAtCloseMs !== undefined && before(portClosed, closed) && (graceOver || portLongClosed)) return;

  const owed = before(portClosed, closed) ? calls.length : requests.length;
  if (!before(portClosed, closed) && !before(client.finished, closed)) {
    evidence.fail("dropped-client", `${name} was closed for no reason`);
  } else if (owed > 0 && !calls[owed - 1]?.reply?.written) {
    evidence.fail("missing-reply", `${name} was closed before it had all of its ${owed} replies`);
  }
}
