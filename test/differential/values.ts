// What must hold exactly, whatever the trouble.
import { checkCachedReads } from "./cached-values.ts";
import { keepsStrays } from "./world/client.ts";
import { isException } from "./world/frames.ts";
import { covers, sourceOf } from "./world/registers.ts";

const describe = ({ client, unit, address, value, sentAt }) =>
  `${client.name}'s ${value === undefined ? "read" : `write of ${value}`} at unit ${unit}, address ${address}, sent at ${Math.round(sentAt)} ms,`;

/** Returns the violations, and marks each request that got a right reply with `isServed`. */
export function checkValues({ clients, device }, { popsAt, keys }) {
  const { carriedOut, memory } = device;
  const violations = [];
  const report = (kind, request, text) => violations.push({ kind, text: `${describe(request)} ${text}` });
  const requestsOf = (writing) =>
    clients.filter(({ profile }) => Boolean(profile.writes) === writing).flatMap(({ requests }) => requests);
  const writes = requestsOf(true);
  checkWrites(writes, carriedOut, report);
  const acknowledged = writes.filter(({ isServed }) => isServed);
  checkLateWrites(writes, acknowledged, report);
  if (memory) checkCachedReads(requestsOf(false), device, keys.defaultCacheTtlMs, report);
  const delivered = memory ? undefined : checkReads(requestsOf(false), acknowledged, carriedOut, report);

  for (const read of popsAt === undefined ? [] : carriedOut) {
    if (!covers(read, popsAt) || delivered.has(read)) continue;
    violations.push({ kind: "lost item", text: `the item popped at ${Math.round(read.at)} ms reached no client` });
  }
  for (const { profile, strays } of clients) {
    if (strays.length === 0 || keepsStrays(profile)) continue;
    violations.push({ kind: "stray reply", text: `${profile.name} got ${strays.length} replies to nothing it asked` });
  }
  return violations;
}

/** Notes in each write's `landing` when the device carried it out. */
function checkWrites(writes, carriedOut, report) {
  const byValue = new Map(writes.map((write) => [write.value, write]));
  const newest = new Map();
  for (const landing of carriedOut) {
    if (landing.value === undefined) continue;
    const write = byValue.get(landing.value);
    if (write?.unit !== landing.unit || write.address !== landing.address) {
      report("wrong write", { ...landing, client: { name: "nobody" }, sentAt: landing.at }, "was carried out");
      continue;
    }
    const stream = `${write.client.name} ${write.unit}`;
    if (write.landing) report("write twice", write, `was carried out again at ${Math.round(landing.at)} ms`);
    else if (newest.get(stream) > write.value) report("write order", write, `landed after ${newest.get(stream)}`);
    else newest.set(stream, write.value);
    write.landing ??= landing;
  }
  for (const write of writes) {
    if (!write.reply || isException(write.reply)) continue;
    if (!Bun.deepEquals(write.reply, write.pdu.slice(0, 5))) report("wrong value", write, "got another's echo");
    else if (!(write.landing?.at <= write.repliedAt)) report("wrong value", write, "was acknowledged, and not done");
    else write.isServed = true;
  }
}

function checkLateWrites(writes, acknowledged, report) {
  for (const write of writes) {
    const { reply, landing, unit, sentAt, repliedAt } = write;
    if (!reply || !isException(reply) || !(landing?.at > repliedAt)) continue;
    const newer = acknowledged.find((w) => w.unit === unit && w.sentAt > sentAt && w.repliedAt < landing.at);
    if (newer) report("late write", write, `failed, and landed after ${newer.value} was acknowledged`);
  }
}

/** Returns the device's reads whose data reached a client. */
function checkReads(reads, acknowledged, carriedOut, report) {
  const delivered = new Set();
  const newestFirst = acknowledged.toSorted((a, b) => b.landing.number - a.landing.number);
  const written = [...new Set(acknowledged.map(({ address }) => address))];
  for (const read of reads) {
    if (!read.reply || read.reply[0] === (read.pdu[0] | 0x80)) continue;
    const source = sourceOf(carriedOut, read);
    if (!source || source.at > read.repliedAt) {
      report("wrong value", read, "got another request's data");
      continue;
    }
    const missed = written.some((address) => covers(read, address)) && missedWrite(read, source, newestFirst);
    if (missed) report("wrong value", read, `got data from before the acknowledged write of ${missed.value}`);
    else read.isServed = true;
    delivered.add(source);
  }
  return delivered;
}

function missedWrite(read, source, newestFirst) {
  for (const write of newestFirst) {
    if (write.landing.number < source.number) return undefined;
    if (write.repliedAt <= read.sentAt && write.unit === read.unit && covers(read, write.address)) return write;
  }
}
