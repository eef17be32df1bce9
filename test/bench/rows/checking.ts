// What checking blocks costs. It counts requests and times nothing, so it runs the source on a simulated clock.
import { PLANS, startPolling } from "../../support/plans.ts";
import { Rig } from "../../support/rig.ts";
import { registers } from "../../support/wire.ts";
import { number, printTable, whole } from "../report.ts";

/** Twice the slowest poll, so that every read has been asked and checked. */
const WARM_UP_S = 1200;
const FOR_S = 600;

/** A register's value, from its address, the time in seconds, and how many reads the device has answered. */
const VALUES = {
  "Stand still": (address) => address,
  "All change each second": (address, atS) => address + 7 * Math.floor(atS),
  "One in 16 changes at every read": (address, _, count) => address + (address % 16 === 0 ? 7 * count : 0),
  "Every other one is zero": (address) => (address % 2) * address,
  "All zero": () => 0,
};

function costOf(valueAt) {
  const rig = new Rig({ plc: { cacheRanges: "all", defaultCacheTtlMs: 9000, blockReads: true } });
  const { plc: device, clock } = rig;
  device.answer = ([fc, high, low, , count]) =>
    registers(
      Array.from(
        { length: count },
        (_, i) => valueAt(high * 256 + low + i, clock.now() / 1000, device.requests.length) & 0xffff,
      ),
      fc,
    );
  device.onRequest = (request) => clock.after(20, () => device.reply(request));
  startPolling(rig, PLANS.sungrow);
  const after = (seconds) => {
    const [requests, checks] = [device.requests.length, rig.backend.checkReadCount];
    rig.advance(seconds * 1000);
    return {
      perMinute: ((device.requests.length - requests) * 60) / seconds,
      checks: rig.backend.checkReadCount - checks,
    };
  };
  return { early: after(WARM_UP_S), late: after(FOR_S) };
}

export function checking() {
  const rows = Object.entries(VALUES).map(([name, valueAt]) => ({ name, ...costOf(valueAt) }));
  printTable("The cost of checking blocks", "The Sungrow plan, with a TTL of 9 s, on a simulated clock.", rows, {
    Values: ({ name }) => name,
    [`Reads to check, in the first ${WARM_UP_S} s`]: ({ early }) => whole(early.checks),
    [`In the next ${FOR_S} s`]: ({ late }) => whole(late.checks),
    "Requests a minute, then": ({ late }) => number(late.perMinute),
  });
  return [];
}
