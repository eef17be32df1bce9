import { callsOf } from "./calls.ts";
import { includes, isWrite } from "./pdus.ts";
import { Rules } from "./rules.ts";
import { START } from "./time.ts";
import { tripsOf } from "./trips.ts";

/** The settings that each entry of a line keeps for itself. For the others, the first entry's hold. */
const OWN_KEYS = ["backendRequestTimeoutMs", "maxQueueWaitMs"];

/** The history, arranged for the questions that the checks ask of it. A line is known by its device's `host`. */
export class Evidence {
  violations = [];
  /** How often each kind of outcome was seen, to show that the checks had something to judge. */
  seen = {};
  fullQueues = new Set();

  constructor(history) {
    this.history = history;
    this.epochs = history.epochs.map(({ file }) => file.plcs.map((plc) => new Rules(file, plc)));
    this.graceMs = history.epochs[0].file.connection.gracefulShutdownTimeoutMs;
    this.longestStallMs = Math.max(0, ...history.stalls.map(({ fromMs, toMs }) => toMs - fromMs));
    /** No two writes of a run are alike, so each is known by its bytes. */
    this.sentWrites = Map.groupBy(
      history.exchanges.filter(({ pdu }) => isWrite(pdu)),
      ({ pdu }) => pdu.join(),
    );
    this.callsByClient = new Map(history.clients.map((client) => [client, callsOf(this, client)]));
    this.calls = [...this.callsByClient.values()].flat().sort((a, b) => a.taken.step - b.taken.step);
    this.callsByHost = Map.groupBy(
      this.calls.filter(({ refusals }) => refusals.length === 0),
      ({ host }) => host,
    );
    this.connectionsByHost = Map.groupBy(history.connections, ({ host }) => host);
    const exchanges = Map.groupBy(history.exchanges, ({ connection }) => connection.host);
    this.tripsByHost = new Map([...exchanges].map(([host, list]) => [host, tripsOf(this, host, list)]));
    this.trips = [...this.tripsByHost.values()].flat();
  }

  fail(kind, text) {
    this.violations.push({ kind, text });
  }

  count(outcome) {
    this.seen[outcome] = (this.seen[outcome] ?? 0) + 1;
  }

  /** When the proxy can first act on what falls due at `ms`: then, or at the end of a stall. */
  awake(ms) {
    for (const { fromMs, toMs } of this.history.stalls) if (fromMs <= ms && ms <= toMs) return toMs;
    return ms;
  }

  /** The least and the most that a line's setting was between two moments. A deadline may follow either. */
  setting(key, host, from, to) {
    let least = Infinity;
    let most = 0;
    for (let epoch = from.epoch; epoch <= (to?.epoch ?? this.epochs.length - 1); epoch++) {
      for (const rules of this.epochs[epoch]) {
        if (rules.host !== host) continue;
        least = Math.min(least, rules[key] ?? 0);
        most = Math.max(most, rules[key] ?? 0);
        if (!OWN_KEYS.includes(key)) break;
      }
    }
    return { least, most };
  }

  /** The same for a call's own entry, which after a reload may be any of its line. */
  ownSetting(key, { host, rules, taken }, to) {
    if (to?.epoch === taken.epoch) return { least: rules[key], most: rules[key] };
    return this.setting(key, host, taken, to);
  }

  /** When the first config after `from` that passes a test came into force. */
  firstEpoch(from, test) {
    return this.history.epochs.find((_, epoch) => epoch > from.epoch && test(this.epochs[epoch]))?.at;
  }

  /** When the grace is over for what a config has dropped. A shutdown has one for all of its steps. */
  graceEndsMs(dropped) {
    return dropped ? Math.min(dropped.ms, this.history.stopping.ms) + this.graceMs : Infinity;
  }

  /** When a device was first dropped from the config, after `from`. */
  retired(host, from) {
    return this.firstEpoch(from, (plcs) => !plcs.some((rules) => rules.host === host));
  }

  /** Whether the proxy must still know at `to` what it learnt of a device at `from`. */
  remembers(host, from, to) {
    return this.epochs.slice(from.epoch, to.epoch + 1).every((plcs) => plcs.some((rules) => rules.host === host));
  }

  /** Those that the proxy may not refuse by itself, in the order taken. */
  callsTo(host) {
    return this.callsByHost.get(host) ?? [];
  }

  /** In the order sent. */
  tripsTo(host) {
    return this.tripsByHost.get(host) ?? [];
  }

  connectionsTo(host) {
    return this.connectionsByHost.get(host) ?? [];
  }

  /** The round trips that asked the right device all that a call asks. */
  tripsFor(call) {
    call.trips ??= this.tripsTo(call.host).filter((trip) => trip.unit === call.unit && includes(trip.pdu, call.pdu));
    return call.trips;
  }

  isSerial(host) {
    return this.epochs.some((plcs) => plcs.some((rules) => rules.host === host && rules.isSerial));
  }

  /** The entries that a line has had by some moment. */
  entriesOf(host, to, from = START) {
    return this.epochs.slice(from.epoch, to.epoch + 1).flatMap((plcs) => plcs.filter((rules) => rules.host === host));
  }
}
