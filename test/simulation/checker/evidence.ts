import { includes, isException, isTableRead, isWrite, Rules } from "./rules.ts";

/** A moment that never came is after every other. */
export const before = (a, b) => a !== undefined && (b === undefined || a.step < b.step);
export const msOf = (moment) => moment?.ms ?? Infinity;

/** The bytes of data in the reply to a request, where they depend on it. */
function replySize(pdu) {
  const quantity = pdu[3] * 256 + pdu[4];
  if (!isTableRead(pdu) && pdu[0] !== 23) return 0;
  return pdu[0] <= 2 ? Math.ceil(quantity / 8) : quantity * 2;
}

/** The history, arranged for the questions that the checks ask of it. */
export class Evidence {
  violations = [];
  /** How often each kind of outcome was seen, to show that the checks had something to judge. */
  seen = {};

  constructor(history) {
    this.history = history;
    this.epochs = history.epochs.map(({ file }) => file.plcs.map((plc) => new Rules(file, plc)));
    this.graceMs = history.epochs[0].file.connection.gracefulShutdownTimeoutMs;
    /** The requests to units behind serial servers whose replies may yet come. */
    this.missing = [];
    this.trips = history.exchanges.map((exchange) => this.trip(exchange));
    this.tripsByHost = Map.groupBy(this.trips, ({ host }) => host);
    this.callsByClient = new Map(history.clients.map((client) => [client, this.callsOf(client)]));
    this.calls = [...this.callsByClient.values()].flat();
    this.callsByHost = Map.groupBy(this.calls, ({ host }) => host);
  }

  fail(kind, text) {
    this.violations.push({ kind, text });
  }

  count(outcome) {
    this.seen[outcome] = (this.seen[outcome] ?? 0) + 1;
  }

  rulesAt(port, epoch) {
    return this.epochs[epoch].find(({ listenPort }) => listenPort === port);
  }

  /** The least and the most that a device's setting was between two moments. A deadline may follow either. */
  setting(key, host, from, to) {
    let [least, most] = [Infinity, 0];
    for (let epoch = from.epoch; epoch <= (to?.epoch ?? this.epochs.length - 1); epoch++) {
      const value = this.epochs[epoch].find((rules) => rules.host === host)?.[key];
      if (value !== undefined) [least, most] = [Math.min(least, value), Math.max(most, value)];
    }
    return { least, most };
  }

  /** When the first config after `from` that passes a test came into force. */
  firstEpoch(from, test) {
    return this.history.epochs.find((_, epoch) => epoch > from.epoch && test(this.epochs[epoch]))?.at;
  }

  /** When a device was first dropped from the config, after `from`. */
  retired(host, from) {
    return this.firstEpoch(from, (plcs) => !plcs.some((rules) => rules.host === host));
  }

  tripsTo(host) {
    return this.tripsByHost.get(host) ?? [];
  }

  connectionsTo(host) {
    return this.history.connections.filter((connection) => connection.host === host);
  }

  /** The round trips that asked the right device all that a call asks. */
  tripsFor({ host, unit, pdu }) {
    return this.tripsTo(host).filter((trip) => trip.unit === unit && includes(trip.pdu, pdu));
  }

  isSerial(host) {
    return this.epochs.some((plcs) => plcs.some((rules) => rules.host === host && rules.protocol === "rtu-over-tcp"));
  }

  /**
   * With no transaction id, a reply that looks like a missing one may be that one, so a proxy need not believe it. It
   * is then missing itself. One that looks like none of them shows that they will never come.
   */
  serialDoubt({ connection: { host }, unit, pdu, answer }, timely) {
    if (!this.isSerial(host)) return {};
    const lenient = this.setting("lenientReplies", host, { epoch: 0 });
    const sameUnit = (anyUnit) => (other) => other.host === host && (anyUnit || other.unit === unit);
    const missing = this.missing.filter(sameUnit(lenient.most));
    const looksLike = (other) => other.pdu[0] === pdu[0] && (isException(answer) || other.size === replySize(pdu));
    const doubted = timely && missing.some(looksLike);
    if (!timely || doubted) this.missing.push({ host, unit, pdu, size: replySize(pdu) });
    else this.missing = this.missing.filter((other) => !sameUnit(lenient.least)(other));
    return { doubted, outOfStep: missing.length > 0 };
  }

  /** A round trip is an exchange with its outcome. At the very millisecond of a timeout, either outcome is right. */
  trip(exchange) {
    const { connection, unit, pdu, sent, executed, answer, replied } = exchange;
    const { host, dialed, closed, spoiled } = connection;
    const { least, most } = this.setting("backendRequestTimeoutMs", host, dialed, replied ?? closed);
    const timely = msOf(replied) < sent.ms + least && before(replied, closed) && before(replied, spoiled);
    const { doubted, outOfStep } = this.serialDoubt(exchange, timely);
    const answered = timely && !doubted;
    const endMs = answered ? replied.ms : Math.min(msOf(closed), sent.ms + most);
    return {
      connection,
      host,
      unit,
      pdu,
      sent,
      executed,
      answer,
      replied,
      answered,
      endMs,
      /** A small read that the proxy may have sent only to get back in step with a serial unit. */
      mayResync: outOfStep && isTableRead(pdu) && replySize(pdu) <= (pdu[0] <= 2 ? 17 : 34),
      late: msOf(replied) > sent.ms + most || before(closed, replied),
      /** The earliest that it may have timed out. */
      timeoutMs: !answered && endMs >= sent.ms + least ? sent.ms + least : Infinity,
      cutOffMs: !answered && endMs === msOf(closed) ? endMs : Infinity,
    };
  }

  /** A call is a request that the proxy took, with the device and the bytes that the config then in force gives it. */
  callsOf(client) {
    const calls = [];
    for (const { index, unit, pdu: asked, arrived, taken } of client.requests) {
      if (!taken) break;
      const name = `request ${index} of ${client.name}`;
      const rules = this.rulesAt(client.port, taken.epoch);
      if (!rules) {
        this.fail("wrong-device", `${name} was taken on a port that leads nowhere`);
        break;
      }
      const { pdu, refusals } = rules.forward(asked);
      calls.push({
        name,
        client,
        index,
        asked,
        arrived,
        taken,
        rules,
        host: rules.host,
        unit: rules.plcUnit(unit),
        pdu,
        refusals,
        isWrite: isWrite(asked),
        reply: client.replies[index],
        /** For a write, its one round trip. */
        trip: undefined,
      });
    }
    return calls;
  }
}
