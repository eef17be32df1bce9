// One seeded run of the real service on a two-wire line, judged from what the clients and the wire saw.

import { Random } from "../support/random.ts";
import { exception, read, registers, writeRegister, writeRegisters } from "../support/wire.ts";
import { serialRig } from "./two-wire-line.ts";

const TIMEOUT_MS = 200;
const QUEUE_WAIT_MS = 3000;
const FAULTS_FOR_MS = 8000;
const FAULTS = ["silence", "late", "very late", "flip", "truncate", "junk", "noise", "unplug", "reload"];
/** With only these, nobody talks out of turn, so any collision is the proxy's doing. */
const ORDERLY = ["silence", "late", "flip", "truncate", "junk"];
/** Reads stay below this address, where nothing is written, so that each has one right answer. */
const WRITTEN = 500;

function inject(fault, request, { rig, line, configWith }, random) {
  const { clock } = rig;
  const anyByte = () => random.int(0, 255);
  const changes = {
    flip: (bytes, at = random.int(0, bytes.length - 1)) => bytes.with(at, bytes[at] ^ (1 << random.int(0, 4))),
    truncate: (bytes) => bytes.slice(0, -random.int(2, 4)),
    junk: (bytes) => [random.pick([0, 0xff]), ...bytes],
  };
  const afterMs = { late: TIMEOUT_MS * 1.5, "very late": random.int(2, 6) * TIMEOUT_MS }[fault] ?? random.int(0, 10);
  if (fault === "noise")
    clock.after(random.int(0, 50), () => line.talk("noise", random.list(random.int(1, 20), anyByte)));
  if (fault === "reload") clock.after(random.int(0, 20), () => rig.reload(configWith({ rs485: random.chance(0.5) })));
  if (fault === "unplug") {
    clock.after(random.int(0, 20), () => line.unplug());
    clock.after(random.int(21, 400), () => Object.assign(line, { isPlugged: true }));
  }
  if (fault !== "silence") line.reply(request, { afterMs, change: changes[fault] });
}

/** Returns what went wrong, and adds to `tally` how often each thing happened. */
export function simulateSerial(seed, tally = {}) {
  const random = new Random(seed);
  const count = (what) => Object.assign(tally, { [what]: (tally[what] ?? 0) + 1 });
  const echo = random.chance(0.3);
  const wire = {
    baud: random.pick([9600, 19_200, 115_200]),
    protocol: random.pick(["rtu", "rtu", "ascii"]),
    echo,
    burst: random.pick([1, 8, 300]),
  };
  const connection = { backendRequestTimeoutMs: TIMEOUT_MS, maxQueueWaitMs: QUEUE_WAIT_MS };
  const stage = serialRig({ wire, serial: { echo }, connection, mergeReads: random.chance(0.3) });
  const { rig, line } = stage;
  const faults = random.pick([ORDERLY, FAULTS, FAULTS]).filter(() => random.chance(0.6));
  const rate = random.pick([0.05, 0.2]);
  line.onRequest = (request) => {
    const fault = rig.clock.time < FAULTS_FOR_MS && random.chance(rate) ? random.pick(faults) : undefined;
    if (fault) count(fault);
    inject(fault, request, stage, random);
  };

  const clients = rig.clients(random.int(1, 4)).map((client) => Object.assign(client, { asked: [] }));
  let writes = 0;
  const send = (client, unit) => {
    const [address, quantity] = [random.int(0, 5), random.int(1, 3)];
    const value = random.chance(0.3) ? ++writes : undefined;
    const write = value && random.pick([writeRegister(WRITTEN, value), writeRegisters(WRITTEN, [value])]);
    const right = write?.slice(0, 5) ?? registers(random.list(quantity, (i) => unit * 1000 + address + i));
    client.asked.push({ unit, pdu: write ?? read(address, quantity), value, right });
    client.sendTo(unit, client.asked.at(-1).pdu);
  };
  for (; rig.clock.time < FAULTS_FOR_MS; rig.advance(random.int(1, 120))) {
    const client = random.pick(clients);
    if (client.asked.length - client.replies.length < 2) send(client, random.int(1, 3));
  }
  rig.advance(QUEUE_WAIT_MS + 3000);

  const problems = [];
  const landed = line.requests.filter(({ pdu }) => pdu[0] > 4);
  const values = landed.map(({ pdu }) => pdu.at(-2) * 256 + pdu.at(-1));
  if (new Set(values).size !== values.length) problems.push("a write landed twice");
  for (const { asked, replies } of clients) {
    // A read gets no reply if it fails after its client has asked something else.
    const isOwed = ({ value }, i) => value || i === asked.length - 1;
    if (
      asked.some(
        (request, i) =>
          replies.filter(({ tx }) => tx === i + 1).length !== 1 &&
          (isOwed(request, i) || replies.some(({ tx }) => tx === i + 1)),
      )
    )
      problems.push(`${asked.length} requests had ${replies.length} replies`);
    const own = values.filter((value) => asked.some((request) => request.value === value));
    if (own.some((value, i) => value < own[i - 1])) problems.push("a client's writes landed out of order");
    for (const { tx, pdu: reply } of replies) {
      const { pdu, right, value } = asked[tx - 1];
      if (Bun.deepEquals(reply, exception(pdu[0], 0x0b))) count("failed");
      else if (!Bun.deepEquals(reply, right)) problems.push(`${pdu} was answered with ${reply}`);
      else if (value && !values.includes(value)) problems.push(`write ${value} was acknowledged, and never landed`);
      else count("answered");
    }
  }
  const isOrderly = faults.every((fault) => ORDERLY.includes(fault));
  for (const [i, talk] of line.talks.entries()) {
    if (talk.isGarbled) count("collision");
    const gapMs = talk.start - (line.talks[i - 1]?.end ?? -Infinity);
    const isTooSoon = talk.isGarbled || gapMs < 3.5 * line.characterMs - 1e-6;
    if (isOrderly && talk.talker === "proxy" && isTooSoon)
      problems.push(`the proxy talked out of turn at ${talk.start} ms`);
  }
  rig.advance(20_000);
  for (const unit of [1, 2, 3]) {
    const isServed = () => Bun.deepEquals(stage.ask(read(9), unit), registers([unit * 1000 + 9]));
    if (!isServed() && !isServed()) problems.push(`unit ${unit} is not served once the faults have stopped`);
  }
  rig.stop();
  rig.advance(1000);
  if (!rig.stopped || !line.socket.closed) problems.push("the port outlived the proxy");
  return problems.map((problem) => `seed ${seed}: ${problem}`);
}
