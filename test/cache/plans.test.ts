// Whole polling plans on the fake clock: what reaches the device, with block reads and without.
import { expect, test } from "bun:test";
import { lineCharacters, PLANS, startPolling } from "../support/plans.ts";
import { Random } from "../support/random.ts";
import { Rig } from "../support/rig.ts";
import { exception } from "../support/wire.ts";

const rangeOf = (pdu) => [pdu[1] * 256 + pdu[2], pdu[3] * 256 + pdu[4]];

/** Counts per minute, after `warmUpS`. */
function play(clients, plc, { warmUpS, forS, scanMs = 20, refuses = () => false }) {
  const rig = new Rig({ plc: { cacheRanges: "all", ...plc } });
  const { clock, plc: device } = rig;
  device.registers = device.registers.map((_, address) => address);
  device.onRequest = (request) => {
    const pdu = refuses(...rangeOf(request.pdu)) ? exception(request.pdu[0], 2) : undefined;
    clock.after(scanMs, () => device.reply(request, pdu));
  };
  const polling = startPolling(rig, clients);
  rig.advance(warmUpS * 1000);
  device.requests.length = 0;
  rig.advance(forS * 1000);
  expect(polling.wrong).toBe(0);
  const characters = device.pdus.reduce((sum, pdu) => sum + lineCharacters(pdu[0], rangeOf(pdu)[1]), 0);
  return { requests: (device.requests.length * 60) / forS, characters: (characters * 60) / forS };
}

test.each([
  ["sungrow", 9000, 0, 150],
  ["sungrow", 9000, 16, 80],
  ["solaredge", 27_000, 0, 11],
])(
  "%s at a TTL of %d ms and a gap of %d costs at most %d requests a minute, and less line time",
  (name, ttl, gap, most) => {
    const run = (keys) => play(PLANS[name], { defaultCacheTtlMs: ttl, ...keys }, { warmUpS: 60, forS: 600 });
    const [plain, blocks] = [run({}), run({ blockReads: true, blockReadGap: gap })];
    expect(blocks.requests).toBeLessThanOrEqual(most);
    expect(blocks.characters).toBeLessThan(plain.characters);
  },
);

test("a rare long read is not dragged along by a frequent short one", () => {
  const clients = [{ reads: [[1, 3, 0, 2, 1]] }, { reads: [[1, 3, 2, 120, 60]] }];
  const run = (blockReads) => play(clients, { defaultCacheTtlMs: 500, blockReads }, { warmUpS: 60, forS: 120 });
  expect(run(true).characters).toBeLessThanOrEqual(run(false).characters);
});

test("on random plans and devices, blocks never cost more requests once refusals are learnt", () => {
  let [withBlocks, without] = [0, 0];
  for (let seed = 1; seed <= Number(process.env.RUNS ?? 25); seed++) {
    const random = new Random(seed);
    const boundaries = random.list(random.pick([0, 0, 1, 5]), () => random.int(0, 150));
    const longest = random.pick([125, 125, 30]);
    const refuses = (address, count) =>
      count > longest || boundaries.some((at) => address < at && at < address + count);
    const poll = () => [
      1,
      random.pick([3, 3, 4]),
      random.int(0, 150),
      random.pick([1, 2, 2, 4, 20]),
      random.pick([2, 5, 10]),
    ];
    const clients = random.list(random.int(1, 4), () => ({
      startMs: random.int(0, 5000),
      reads: random.list(random.int(1, 25), poll).filter(([, , address, count]) => !refuses(address, count)),
    }));
    const plc = { defaultCacheTtlMs: random.pick([300, 1700, 4300, 9100]), blockReadGap: random.pick([0, 4, 16]) };
    const run = (blockReads) => play(clients, { ...plc, blockReads }, { warmUpS: 100, forS: 60, scanMs: 1, refuses });
    const [plain, blocks] = [run(false), run(true)];
    expect({ seed, extra: Math.max(0, blocks.requests - plain.requests) }).toEqual({ seed, extra: 0 });
    withBlocks += blocks.requests;
    without += plain.requests;
  }
  expect(withBlocks).toBeLessThan(0.8 * without);
}, 60_000);
