// Asks what each client would have got without the proxy. It knows nothing of how the proxy decides.
import { POLLING_MS, run, WAYS } from "./run.ts";
import { makeScenario } from "./scenario.ts";
import { checkValues } from "./values.ts";
import { isException } from "./world/frames.ts";

export { kindOf } from "./scenario.ts";

/** The first six hold everywhere. A scenario names those of the others that apply to it, in `limits`. */
const LIMITS = {
  /** Polls that are due earlier do not count towards a client's share. */
  settlingMs: 30_000,
  /** How far an innocent client's share of polls served may fall short of the relay's. */
  belowRelay: 0.02,
  /** The same on a serial port, where the proxy stays quiet after a timeout and the relay risks a collision. */
  belowRelayOnPort: 0.15,
  /** Requests that the device gets, over those that it gets directly or from the relay, whichever is more. */
  requests: 1.1,
  /** On top of that, where reads are widened, what checking may cost in the whole run for each read of a client. */
  checkingPerRead: 3,
  /** The same as `requests` for reads that it hangs up on, since a read that is cut off may go once more. */
  hangUpReads: 2,
  /** An innocent client's share, over its share on a direct connection. */
  ofDirect: 0.75,
  /** An innocent client's share, whatever the others get. */
  ofPolls: 0.7,
  /** Failed requests beyond the relay's, of all clients in the whole run. */
  extraFailures: 1,
  /** Requests that the device gets for each reply that a client gets. */
  requestsPerReply: 1.02,
  /** Requests that the device carries out in the last minute, over those that it does directly. */
  lastRequests: 0.5,
  /** Times that clients wait in vain, beyond those on a direct connection. */
  extraSilences: 0,
  /** Exceptions that clients get from a device that sends none. */
  madeUp: 0,
};

/** How many violations of one kind are told. */
const MAX_TOLD = 3;

export const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** The seed's violations, as `{ kind, text }`. */
export const judgeSeed = (seed) => compare(seed).violations;

/** `onNote` hears of each event in the proxy's run. */
export function compare(seed, onNote) {
  const scenario = makeScenario(seed);
  const results = {};
  for (const way of WAYS) results[way] = measure(scenario, run(scenario, way, way === "proxy" ? onNote : undefined));
  const { proxy, relay, direct } = results;
  const crashesOf = ({ violations }) => violations.filter(({ kind }) => kind === "crash");
  const unsound = [...(scenario.isWrongDirectly ? crashesOf(direct) : direct.violations), ...crashesOf(relay)];
  const all = [
    ...unsound.map(({ text }) => ({ kind: "unsound scenario", text: `without the proxy, ${text}` })),
    ...proxy.violations,
    ...checkShares(scenario, results),
    ...checkCounts(scenario, results),
  ];
  const violations = [...Map.groupBy(all, ({ kind }) => kind).values()].flatMap((same) => same.slice(0, MAX_TOLD));
  return { scenario, results, violations };
}

function measure(scenario, outcome) {
  const { clients, device, error } = outcome;
  const violations = checkValues(outcome, scenario);
  if (error) violations.unshift({ kind: "crash", text: error.stack });
  const shares = {};
  let asked = 0;
  let served = 0;
  let silences = 0;
  let exceptions = 0;
  for (const { profile, requests, ...client } of clients) {
    silences += client.silences;
    exceptions += requests.filter(({ reply }) => reply && isException(reply)).length;
    const good = requests.filter(({ isServed }) => isServed);
    asked += requests.length;
    served += good.length;
    if (profile.isInnocent) shares[profile.name] = shareOf(profile, good);
  }
  const { requests, hangUpReads } = device;
  const lastRequests = device.carriedOut.filter(({ at }) => at >= POLLING_MS - 60_000).length;
  return {
    shares,
    served,
    failed: asked - served,
    silences,
    exceptions,
    requests,
    lastRequests,
    hangUpReads,
    violations,
  };
}

/** Of all that was due, so a poll that the client was too far behind to make counts as not served. */
function shareOf({ startMs, periodMs, writes, reads, sweeps, innocentFromMs = 0 }, served) {
  const fromMs = innocentFromMs + LIMITS.settlingMs;
  const pollsBefore = (time) => Math.ceil((time - startMs) / periodMs);
  const due = (pollsBefore(POLLING_MS) - pollsBefore(fromMs)) * (sweeps ? reads.length : (writes?.units.length ?? 1));
  return served.filter(({ dueAt }) => dueAt >= fromMs).length / due;
}

function* checkShares({ limits, line }, { proxy, relay, direct }) {
  const belowRelay = line === "serial" ? LIMITS.belowRelayOnPort : LIMITS.belowRelay;
  for (const [name, share] of Object.entries(proxy.shares)) {
    const [relayed, directly] = [relay.shares[name], direct.shares[name]];
    const text = `${name} is served ${percent(share)}; by the relay ${percent(relayed)}, directly ${percent(directly)}`;
    if (share < relayed - belowRelay) yield { kind: "worse than relay", text };
    if (limits.includes("ofDirect") && share < directly * LIMITS.ofDirect) yield { kind: "worse than direct", text };
    if (limits.includes("ofPolls") && share < LIMITS.ofPolls) yield { kind: "starved", text };
  }
}

function* checkCounts({ limits, keys, clients }, { proxy, relay, direct }) {
  const told = (count) => `${proxy[count]}; with the relay ${relay[count]}, directly ${direct[count]}`;
  const checking = keys ? LIMITS.checkingPerRead * clients.flatMap(({ reads }) => reads ?? []).length : 0;
  for (const count of ["requests", "hangUpReads"]) {
    if (proxy[count] <= LIMITS[count] * Math.max(relay[count], direct[count]) + checking) continue;
    yield { kind: "extra requests", text: `the device's ${count} come to ${told(count)}` };
  }
  if (limits.includes("extraFailures") && proxy.failed > relay.failed + LIMITS.extraFailures) {
    yield { kind: "extra failures", text: `failed requests come to ${told("failed")}` };
  }
  if (limits.includes("lastRequests") && proxy.lastRequests > direct.lastRequests * LIMITS.lastRequests) {
    yield { kind: "nothing saved", text: `the last minute's requests come to ${told("lastRequests")}` };
  }
  if (limits.includes("extraSilences") && proxy.silences > direct.silences + LIMITS.extraSilences) {
    yield { kind: "left waiting", text: `waits in vain come to ${told("silences")}` };
  }
  if (limits.includes("madeUp") && proxy.exceptions > LIMITS.madeUp) {
    yield { kind: "made-up exception", text: `exceptions come to ${told("exceptions")}` };
  }
  if (limits.includes("requestsPerReply") && proxy.requests >= proxy.served * LIMITS.requestsPerReply) {
    yield { kind: "extra requests", text: `the device gets ${proxy.requests} requests for ${proxy.served} replies` };
  }
}
