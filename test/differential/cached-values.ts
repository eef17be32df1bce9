// What must hold exactly of the values that clients get, where the device has a memory and the proxy a cache.
import { isException } from "./world/frames.ts";
import { covers } from "./world/registers.ts";

/** A reply's way from the device to the client. */
const TRAVEL_MS = 10;
/** The manual promises a write's value this long after the device shows it, and one round trip is allowed on top. */
const SHOWS_WITHIN_MS = 500 + 50;

/** Each value must be what the device would have given that very read, at one of the moments when it was read lately. */
export function checkCachedReads(reads, { carriedOut, memory }, ttlMs, report) {
  const moments = carriedOut.filter(({ values }) => values);
  const answered = reads.filter(({ reply }) => reply && !isException(reply));
  let first = 0;
  for (const read of answered.sort((a, b) => a.repliedAt - b.repliedAt)) {
    const since = read.repliedAt - ttlMs - TRAVEL_MS;
    while (moments[first]?.answeredAt < since) first++;
    let newest;
    for (let i = first; moments[i]?.at <= read.repliedAt; i++) {
      if (Bun.deepEquals(read.reply, memory.answer(read, moments[i].values))) newest = moments[i];
    }
    const write = memory.writes.findLast((w) => covers(read, w.address) && w.showsAt + SHOWS_WITHIN_MS <= read.sentAt);
    if (!newest)
      report("wrong value", read, `got ${Buffer.from(read.reply).toString("hex")}, which it would not directly`);
    else if (newest.at < write?.showsAt)
      report("old value", read, `lacks ${write.value}, shown at ${write.showsAt} ms`);
    else read.isServed = true;
  }
}
