import { Inbox } from "../../src/base/bytes.ts";

/** fast-check's options: the same cases on every run, unless SEED names others. */
export const SEEDED = { seed: Number(process.env.SEED ?? 502), numRuns: Number(process.env.RUNS ?? 200) };

export function splitAt(stream, cuts) {
  const points = [0, ...cuts.map((cut) => cut % (stream.length + 1)).sort((a, b) => a - b), stream.length];
  return points.slice(1).map((end, i) => stream.slice(points[i], end));
}

/** The frames that a framing finds in these chunks, then "broken" if it breaks. */
export function cutAll(framing, chunks) {
  const inbox = new Inbox();
  const found = [];
  for (const chunk of chunks) {
    inbox.push(Uint8Array.from(chunk));
    for (let frame = framing.cut(inbox); frame !== "incomplete"; frame = framing.cut(inbox)) {
      if (frame === "broken") return [...found, frame];
      found.push({ ...frame, pdu: [...frame.pdu] });
    }
  }
  return found;
}
