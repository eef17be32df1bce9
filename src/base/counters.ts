export interface CounterInfo<Group extends string = string> {
  /** Where it stands under a PLC in the status JSON. */
  readonly group: Group;
  readonly meaning: string;
}

function counter<const Group extends string>(group: Group, meaning: string): CounterInfo<Group> {
  return { group, meaning };
}

/** Every per-PLC counter, declared once. The status, the metrics and the reference all derive from this. */
export const COUNTERS = {
  connectionsRefused: counter("clients", "Connections closed by `allowClients`, `maxClientsPerPlc` or a change of TLS"),
  handshakesRefused: counter("clients", "TLS handshakes that failed, or took too long"),
  framesDropped: counter("clients", "RTU requests that came garbled or cut short, and got no reply"),
  forwarded: counter("pdus", "Requests taken from clients, however they were answered"),
  fc03: counter("pdus.byFc", "Requests with function 03"),
  fc04: counter("pdus.byFc", "Requests with function 04"),
  fc06: counter("pdus.byFc", "Requests with function 06"),
  fc16: counter("pdus.byFc", "Requests with function 16"),
  other: counter("pdus.byFc", "Requests with any other function"),
  reads: counter("pdus", "Requests with functions 01 to 04"),
  refused: counter("pdus", "Requests that the proxy refused with exception 01, 02, 03, 06 or 0A"),
  writesRefused: counter("pdus", "Of those, requests refused by `readOnly`, `allowWriters` or `writeRules`"),
  writesLimited: counter("pdus", "Of those refused, writes past their `writeLimits`"),
  failed: counter(
    "pdus",
    "Requests that the proxy answered with exception 0B, or under `onFailure: mirror` left unanswered",
  ),
  rewrittenSlots: counter("pdus", "Registers converted to or from BCD"),
  partialBcdWarnings: counter("pdus", "Accesses to one half of a 32-bit tag"),
  invalidBcdWarnings: counter("pdus", "Tagged values passed raw because they were not BCD"),
  connectsSuccess: counter("backend", "Connections made to the PLC"),
  connectsFailed: counter("backend", "Attempts to connect that failed"),
  connectionsDropped: counter("backend", "Connections that the PLC ended with a request open, or put out of step"),
  requestsSent: counter("backend", "Requests sent to the PLC"),
  readsSent: counter("backend", "Of those, requests with functions 01 to 04"),
  repeatedReads: counter("backend", "Of those, overdue reads that were sent once more to a unit that loses requests"),
  passingReads: counter("backend", "Reads that were sent behind an overdue one"),
  timeouts: counter("backend", "Requests that the PLC did not answer in time"),
  discardedReplies: counter("backend", "Replies that fitted no open request"),
  crcErrors: counter(
    "backend",
    "Frames on a serial port that were garbled or cut short, so that their CRC or LRC failed",
  ),
  foreignRequests: counter("backend", "Requests of another master that were heard on a serial port"),
  oddReplies: counter("backend", "Replies of an odd size or echo that were passed on as they came"),
  txIdWraps: counter("backend", "Times that the proxy's transaction id wrapped"),
  disconnectCascades: counter("backend", "Dropped connections that failed open requests"),
  coalescedHitCount: counter("backend", "Reads that shared an identical read's round trip"),
  coalescedMissCount: counter("backend", "Reads that found none to share"),
  coalescedResponseToDeadUpstream: counter("backend", "Shared replies whose client had left"),
  mergedReadCount: counter("backend", "Reads that rode along in a neighbouring read's round trip"),
  blockReadCount: counter("backend", "Reads that were widened to a block"),
  blockHitCount: counter("backend", "Cache hits that were served from a block"),
  mergeFallbackCount: counter("backend", "Merged reads and blocks that failed, and whose reads were sent again singly"),
  checkReadCount: counter(
    "backend",
    "Reads that went again singly, since their slice of a longer read was not yet checked",
  ),
  refreshAheadCount: counter("backend", "Background reads that refreshed a hot cache entry"),
  cacheHitCount: counter("backend", "Cacheable reads served from the cache"),
  cacheMissCount: counter("backend", "Cacheable reads that were not"),
  cacheInvalidations: counter("backend", "Cache entries dropped by writes"),
  upstreamIn: counter("bytes", "Bytes received from clients"),
  upstreamOut: counter("bytes", "Bytes sent to clients"),
} satisfies Record<string, CounterInfo>;

export type CounterName = keyof typeof COUNTERS;
export type Counters = Record<CounterName, number>;
export const COUNTER_NAMES = Object.keys(COUNTERS) as CounterName[];

export function newCounters(): Counters {
  return Object.fromEntries(COUNTER_NAMES.map((name) => [name, 0])) as Counters;
}

export function countRequest(counters: Counters, fc: number): void {
  counters.forwarded++;
  if (fc >= 1 && fc <= 4) counters.reads++;
  if (fc === 3) counters.fc03++;
  else if (fc === 4) counters.fc04++;
  else if (fc === 6) counters.fc06++;
  else if (fc === 16) counters.fc16++;
  else counters.other++;
}
