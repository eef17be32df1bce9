// The keys for shared ports, shared lines and block reads.
import { expect, test } from "bun:test";
import { hostname, networkInterfaces } from "node:os";
import { loadBytes, loadValue } from "../../src/config/load.ts";

const entry = (n, keys) => ({ name: `p${n}`, listenPort: 5020 + n, host: "plc.example", ...keys });
const onOneLine = (...keys) => ({ plcs: keys.map((own, n) => entry(n, own)) });
const onOnePort = (...keys) => onOneLine(...keys.map((own, n) => ({ listenPort: 5020, port: 502 + n, ...own })));
const CACHED = { cacheRanges: "all", defaultCacheTtlMs: 500 };

test("units takes ids and ranges, in any order", () => {
  expect(loadValue(onOnePort({ units: [10, "5-8", 7, "0"] })).config.plcs[0].units).toEqual([0, 5, 6, 7, 8, 10]);
});

test.each([
  ["is empty", onOnePort({ units: [] })],
  ["plcs[0].units[0]", onOnePort({ units: [256] })],
  ["plcs[0].units[1]", onOnePort({ units: [1, "8-5"] })],
  ["is blank", onOnePort({ units: null })],
  [
    "plcs[1].listenPort: duplicate port: plcs[0] uses 5020 too; entries that share a port each",
    onOnePort({ units: [1] }, {}),
  ],
  ["each need units", onOnePort({}, { units: [1] })],
  ["both have unit 0", onOnePort({ units: [0] }, { units: ["0-3"] })],
  ["plcs[1] uses 5020 too, and both have unit 6", onOnePort({ units: [1] }, { units: ["5-8"] }, { units: [2, 6] })],
  ["need the same listenHost", onOnePort({ units: [1] }, { units: [2], listenHost: "127.0.0.1" })],
  ["plcs[0].priorityClients[0]", onOnePort({ priorityClients: ["scada"] })],
  ["plcs[0].cacheRanges: must be a list", onOnePort({ cacheRanges: "some" })],
])("an error: %s", (message, config) => {
  expect(loadValue(config).errors).toEqual([expect.stringContaining(message)]);
});

test.each([
  ["adminPort uses 8080 too", onOnePort({ listenPort: 8080, units: [1] })],
  ["plcs[0] uses 5020 too", onOnePort({}, {})],
])("units are not offered as the cure where %s", (_, config) => {
  expect(loadValue(config).errors).toEqual([
    expect.stringMatching(/ too(; give each its own listenPort or listenHost)?$/),
  ]);
});

test("each entry that clashes is an error once, and no cause for a warning", () => {
  const { errors, warnings } = loadValue(
    onOnePort({ units: [1] }, { connection: { maxClientsPerPlc: 9 } }, { units: [2] }),
  );
  expect([errors.length, warnings]).toEqual([1, []]);
});

test("entries that lack a port or a host are not taken for sharing one", () => {
  const plcs = [0, 1].map((n) => ({ name: `p${n}`, connection: { pipelineDepth: n + 1 } }));
  const { errors, warnings } = loadValue({ plcs });
  expect([errors.filter((error) => !error.includes(": is required")), warnings]).toEqual([[], []]);
});

const own = { backendRequestTimeoutMs: 100, maxQueueWaitMs: 100, maxClientsPerPlc: 9 };

test.each([
  ["a port whose entries have different units", onOnePort({ units: ["1-4"] }, { units: [5] })],
  ["a line whose entries differ only in what each keeps", onOneLine({}, { connection: own })],
  ["a line whose entry repeats a default", onOneLine({}, { connection: { keepalive: { enabled: true } } })],
  [
    "a line whose entry repeats a global setting",
    {
      ...onOneLine({}, { connection: { pipelineDepth: 2, keepalive: { enabled: false } } }),
      connection: { pipelineDepth: 2, keepalive: { enabled: false } },
    },
  ],
  [
    "a port whose entry repeats the global limit",
    { ...onOnePort({ units: [1] }, { units: [2], connection: { maxClientsPerPlc: 9 } }), connection: own },
  ],
  ["two ports of one host with different settings", onOneLine({}, { port: 503, connection: { pipelineDepth: 2 } })],
  ["block reads over everything", onOneLine({ ...CACHED, blockReads: true, blockReadGap: 8 })],
  ["block reads over tags", onOneLine({ blockReads: true, bcdTags: { add: [{ address: 1, cacheTtlMs: 90 }] } })],
])("%s is valid", (_, config) => {
  expect(loadValue(config)).toMatchObject({ errors: [], warnings: [] });
});

test.each([
  ["whose maxClientsPerPlc holds for both", onOnePort({ units: [1] }, { units: [2], connection: own })],
  [
    "plcs[1].connection.keepalive.enabled: false is ignored: plcs[0] is first on the same line, and has true",
    onOneLine({}, { host: "PLC.example", connection: { keepalive: { enabled: false } } }),
  ],
  ["blockReadGap: does nothing without blockReads", onOneLine({ blockReadGap: 4 })],
  ["does nothing while shareReads is false", onOneLine({ ...CACHED, blockReads: true, shareReads: false })],
  ["outlasts maxQueueWaitMs (10000)", onOneLine({ connection: { backendRequestTimeoutMs: 10_000 } })],
  ["raise that to 45000", { ...onOneLine({}, { port: 503 }), connection: { backendRequestTimeoutMs: 15_000 } }],
  ["no read is cacheable", onOneLine({ blockReads: true })],
  ["plcs[0].cacheRanges: caches nothing", onOneLine({ cacheRanges: "all" })],
])("a warning: %s", (message, config) => {
  expect(loadValue(config)).toMatchObject({ errors: [], warnings: [expect.stringContaining(message)] });
});

test("an entry is compared with the first of its own protocol", () => {
  const rtu = { protocol: "rtu-over-tcp" };
  expect(loadValue(onOneLine({}, rtu, { ...rtu, connection: { requestGapMs: 5 } })).warnings).toEqual([
    expect.stringContaining("plcs[1].protocol: plcs[0] is the same device"),
    expect.stringContaining("plcs[1] is first on the same line"),
  ]);
});

test.each([
  ["0.0.0.0", "127.0.0.1", true],
  ["LOCALHOST.", "127.0.0.1", true],
  ["::ffff:127.0.0.1", "127.0.0.1", true],
  ["127.0.0.9", "0.0.0.0", true],
  ["::1", "::", true],
  ["::1", "0.0.0.0", false],
  [hostname(), undefined, true],
  ...Object.values(networkInterfaces())
    .flat()
    .filter(({ family }) => family === "IPv4")
    .map(({ address }) => [address, undefined, true]),
])("the host %p, on a port of ours on %p, is a loop: %p", (host, listenHost, loops) => {
  const { errors } = loadValue(onOneLine({ host, listenHost, port: 5020 }));
  expect(errors).toEqual(loops ? [expect.stringContaining("own port")] : []);
});

const KEYS = { name: "a", listenPort: 5020, host: "plc.example", defaultCacheTtlMs: 500 };
const lines = (glue) => Object.entries(KEYS).map(([key, value]) => `${key}${glue}${JSON.stringify(value)}`);

test.each(
  [
    ["c.json", JSON.stringify({ plcs: [{ ...KEYS, cacheRanges: "all" }] })],
    ["c.yaml", ["plcs:\n  - cacheRanges: All", ...lines(": ")].join("\n    ")],
    ["c.toml", ["[[plcs]]", 'cacheRanges = "all"', ...lines(" = ")].join("\n")],
    [
      "environment.json",
      JSON.stringify({ plcs: [{ ...KEYS, cacheRanges: [] }] }),
      { MBPROXY__PLCS__0__CACHERANGES: " all " },
    ],
  ].map(([name, text, variables = {}]) => [name, text, variables]),
)('cacheRanges "all" in %s covers the four tables at the default TTL', (name, text, variables) => {
  const { config, warnings } = loadBytes(Buffer.from(text), name, variables);
  expect([config.plcs[0].cacheRanges.toSorted((a, b) => a.fc - b.fc), warnings]).toEqual([
    [1, 2, 3, 4].map((fc) => ({ fc, address: 0, count: 65_536, cacheTtlMs: 500 })),
    [],
  ]);
});
