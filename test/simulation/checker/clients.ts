// Exactly one reply to each request: in order, under the client's own ids, and in bounded time.
import { before, msOf } from "./evidence.ts";

const MAX_OPEN_REQUESTS = 64;
const STALL_TIMEOUT_MS = 30_000;

export function checkClients(evidence) {
  for (const [client, calls] of evidence.callsByClient) {
    const portClosed = evidence.firstEpoch(
      client.opened,
      (plcs) => !plcs.some((plc) => plc.listenPort === client.port),
    );
    checkIds(evidence, client);
    checkTaking(evidence, client, portClosed);
    checkDeadlines(evidence, client, calls);
    checkClose(evidence, client, calls, portClosed);
  }
}

function checkIds(evidence, { name, requests, replies }) {
  for (const [i, reply] of replies.entries()) {
    const request = requests[i];
    if (!before(request?.taken, reply.sent)) {
      evidence.fail("extra-reply", `reply ${i} to ${name} answers no request`);
    } else if (reply.tx !== request.tx || reply.unit !== request.unit || reply.pdu[0] % 0x80 !== request.pdu[0]) {
      evidence.fail("wrong-ids", `reply ${i} to ${name} has another request's ids or function`);
    }
  }
}

/** Deadlines count from the taking of a request, so that must not be put off without cause. */
function checkTaking(evidence, client, portClosed) {
  const { name, requests, replies } = client;
  const goneMs = Math.min(msOf(client.reset), msOf(client.closed), msOf(portClosed));
  for (const { index, arrived, taken } of requests) {
    const dueMs = Math.max(msOf(arrived), index === 0 ? 0 : msOf(replies[index - 1]?.written));
    if (Math.min(msOf(taken), goneMs) > dueMs) {
      evidence.fail("stuck", `request ${index} of ${name} was not taken at ${dueMs} ms, with nothing before it`);
    }
    if (taken?.ms > arrived?.ms) evidence.count("held back");
    if (index >= MAX_OPEN_REQUESTS && msOf(taken) < Math.min(goneMs, msOf(replies[index - MAX_OPEN_REQUESTS]?.sent))) {
      evidence.fail("unbounded", `${name} had more than ${MAX_OPEN_REQUESTS} requests open`);
    }
  }
}

function checkDeadlines(evidence, client, calls) {
  let previousMs = 0;
  for (const { name, host, taken, reply } of calls) {
    const end = reply?.sent ?? client.closed;
    const most = (key) => evidence.setting(key, host, taken, end).most;
    const dueMs = Math.max(previousMs, taken.ms + most("maxQueueWaitMs") + most("backendRequestTimeoutMs"));
    if (msOf(end) > dueMs) evidence.fail("stuck", `${name} had no reply by ${dueMs} ms`);
    if (!reply) return;
    previousMs = reply.sent.ms;
  }
}

function checkClose(evidence, client, calls, portClosed) {
  const { name, requests, closed, stalledAtCloseMs } = client;
  if (client.longestStallMs > STALL_TIMEOUT_MS) evidence.fail("unbounded", `${name} stalled, and was not closed`);
  if (!closed || before(client.reset, closed)) return;
  if (stalledAtCloseMs >= STALL_TIMEOUT_MS) return evidence.count("closed for stalling");

  const graceOver = calls.some(
    ({ host, taken }) => msOf(evidence.retired(host, taken)) + evidence.graceMs <= closed.ms,
  );
  const portLongClosed = msOf(portClosed) + evidence.graceMs <= closed.ms;
  if (stalledAtCloseMs !== undefined && before(portClosed, closed) && (graceOver || portLongClosed)) return;

  const owed = before(portClosed, closed) ? calls.length : requests.length;
  if (!before(portClosed, closed) && !before(client.finished, closed)) {
    evidence.fail("dropped-client", `${name} was closed for no reason`);
  } else if (owed > 0 && !client.replies[owed - 1]?.written) {
    evidence.fail("missing-reply", `${name} was closed before it had all of its ${owed} replies`);
  }
}
