// Asks what each client would have got without the proxy. It knows nothing of how the proxy decides.
import { POLLING_MS, run, WAYS } from "./run.ts";
import { makeScenario } from "./scenario.ts";
import { checkValues } from "./values.ts";

export { kindOf } from "./scenario.ts";

/** The first five hold everywhere. A scenario names those of the others that apply to it, in `limits`. */
const LIMITS = {
  /** Polls that are due earlier do not count towards a client's share. */
  settlingMs: 30_000,
  /** How far an innocent client's share of polls served may fall short of the relay's. */
  belowRelay: 0.02,
  /** The same on a serial port, where the proxy stays quiet after a timeout and the relay risks a collision. */
  belowRelayOnPort: 0.15,
  /** Requests that the device gets, over those that it gets directly or from the relay, whichever is more. */
  requests: 1.1,
  /** The same for reads that it hangs up on, since a read that is cut off may go once more. */
  hangUpReads: 2,
  /** An innocent client's share, over its share on a direct connection. */
  ofDirect: 0.75,
  /** An innocent client's share, whatever the others get. */
  ofPolls: 0.7,
  /** Failed requests beyond the relay's, of all clients in the whole run. */
  extraFailures: 1,
  /** Requests that the device gets for each reply that a client gets. */
  requestsPerReply: 1.02,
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
  const unsound = [...direct.violations, ...relay.violations.filter(({ kind }) => kind === "crash")];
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
  for (const { profile, requests } of clients) {
    const good = requests.filter(({ isServed }) => isServed);
    asked += requests.length;
    served += good.length;
    if (profile.isInnocent) shares[profile.name] = shareOf(profile, good);
  }
  const { requests, hangUpReads } = device;
  return { shares, served, failed: asked - served, requests, hangUpReads, violations };
}

/** Of all that was due, so a poll that the client was too far behind to make counts as not served. */
function shareOf({ startMs, periodMs, writes, innocentFromMs = 0 }, served) {
  const fromMs = innocentFromMs + LIMITS.settlingMs;
  const pollsBefore = (time) => Math.ceil((time - startMs) / periodMs);
  const due = (pollsBefore(POLLING_MS) - pollsBefore(fromMs)) * (writes?.units.length ?? 1);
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

function* checkCounts({ limits }, { proxy, relay, direct }) {
  const told = (count) => `${proxy[count]}; with the relay ${relay[count]}, directly ${direct[count]}`;
  for (const count of ["requests", "hangUpReads"]) {
    if (proxy[count] <= LIMITS[count] * Math.max(relay[count], direct[count])) continue;
    yield { kind: "extra requests", text: `the device's ${count} come to ${told(count)}` };
  }
  if (limits.includes("extraFailures") && proxy.failed > relay.failed + LIMITS.extraFailures) {
    yield { kind: "extra failures", text: `failed requests come to ${told("failed")}` };
  }
  if (limits.includes("requestsPerReply") && proxy.requests >= proxy.served * LIMITS.requestsPerReply) {
    yield { kind: "extra requests", text: `the device gets ${proxy.requests} requests for ${proxy.served} replies` };
  }
}
