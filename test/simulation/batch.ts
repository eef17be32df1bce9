import { check } from "./checker/check.ts";
import { simulate } from "./simulate.ts";

/** Runs and judges seeds, and adds up what happened in them. */
export class Batch {
  runs = 0;
  totals = {};

  /** Returns the seed's violations. */
  run(seed) {
    const { history, tally } = simulate(seed);
    const { violations, seen } = check(history);
    this.runs++;
    for (const counts of [tally, seen]) {
      for (const name in counts) this.totals[name] = (this.totals[name] ?? 0) + counts[name];
    }
    return violations;
  }
}
