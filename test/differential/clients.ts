// The clients that scenarios are made of. An innocent one asks only for what the device can answer.

/** Pollers read from here, so some of their reads cover what writers write. */
const WRITTEN_ADDRESS = 100;
/** No poller reads as many registers, so a reply of this size cannot be taken for one of theirs. */
export const ODD_COUNT = 12;

/** How many registers the nth poller reads. */
const SIZES = {
  equal: () => 4,
  different: (n) => 3 + n,
  mixed: (n) => 3 + (n % 2),
};

export const anySizes = (random) => random.pick(Object.keys(SIZES));

/** Four or five, each with a read of its own, and together some five polls a second. */
export function pollers(random, { units = random.int(1, 3), sizes = anySizes(random), patienceMs = 1000 } = {}) {
  return random.list(random.int(4, 5), (n) => ({
    name: "poller",
    isInnocent: true,
    periodMs: random.int(750, 1100),
    patienceMs,
    reads: [{ unit: 1 + (n % units), address: WRITTEN_ADDRESS + 200 * Math.floor(n / units), count: SIZES[sizes](n) }],
  }));
}

/** A second client with the same read, at nearly the same moments. */
export function withTwin(random, [first, ...others]) {
  const startMs = random.int(100, 1000);
  return [{ ...first, startMs }, { ...first, startMs: startMs + random.int(0, 30) }, ...others];
}

/** Now and then, a second client with the same read, late enough to find a slow reply still outstanding. */
export function withLateTwin(random, [first, ...others]) {
  const startMs = random.int(100, 1000);
  return [{ ...first, startMs }, ...(random.chance(0.5) ? [{ ...first, startMs: startMs + 140 }] : []), ...others];
}

/** Too few writes to give a share unless `keys` shorten the period, so it is not innocent unless they say so. */
export function writer(random, { units = [1], ...keys } = {}) {
  return {
    name: "writer",
    periodMs: random.int(3000, 6000),
    patienceMs: 8000,
    writes: { units, address: WRITTEN_ADDRESS + random.int(0, 1), fc: random.pick([6, 16]) },
    ...keys,
  };
}

/** A client that asks for what causes the trouble, once it has let the others start. */
export function culprit(random, reads, keys = {}) {
  return { name: "culprit", startMs: random.int(2000, 5000), periodMs: 1000, patienceMs: 1000, reads, ...keys };
}

export function differentReads(random, unit, howMany, firstAddress = 0) {
  const count = random.pick([4, ODD_COUNT]);
  return random.list(howMany, (n) => ({ unit, address: firstAddress + 200 * n, count }));
}
