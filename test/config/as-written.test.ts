// Configs as people write them: shared keys, runs of tags, and the slips that must not pass in silence.
import { describe, expect, test } from "bun:test";
import { loadBytes, loadValue } from "../../src/config/load.ts";
import { MAX_PROBLEMS } from "../../src/config/problems.ts";
import { forTerminal } from "../../src/log/format.ts";
import { cli, scratch } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { read, registers } from "../support/wire.ts";

const plc = (n, keys = {}) => ({
  name: `p${n}`,
  listenPort: 5020 + n,
  host: `192.0.2.${(n % 250) + 1}`,
  port: 1000 + n,
  ...keys,
});
const plcs = (count, keysOf = () => ({})) => Array.from({ length: count }, (_, n) => plc(n, keysOf(n)));
const load = (name, text) => loadBytes(Buffer.from(text), name);
const YAML = "plcs:\n  - { name: a, listenPort: 5020, host: 192.0.2.1 }\n";

describe("defaults", () => {
  test("fill in each entry: sections key by key, lists whole, and over the global connection", () => {
    const { config, warnings } = loadValue({
      connection: { requestGapMs: 1, connectDelayMs: 2, pipelineDepth: 3 },
      defaults: {
        readOnly: true,
        allowClients: ["198.51.100.0/24"],
        unitIdMap: { 1: 2 },
        connection: { requestGapMs: 10, connectDelayMs: 20 },
      },
      plcs: [
        plc(0),
        plc(1, {
          readOnly: false,
          allowClients: ["203.0.113.1"],
          unitIdMap: { 3: 4 },
          connection: { requestGapMs: 100 },
        }),
      ],
    });
    const [first, second] = config.plcs;
    expect(warnings).toEqual([]);
    expect(first).toMatchObject({
      allowWriters: [],
      connection: { requestGapMs: 10, connectDelayMs: 20, pipelineDepth: 3 },
    });
    expect(second).toMatchObject({ allowWriters: undefined, connection: { requestGapMs: 100, connectDelayMs: 20 } });
    expect([second.allowClients, second.unitIdMap]).toEqual([[{ address: "203.0.113.1", prefix: 32 }], { 3: 4 }]);
  });

  test("may hold the required keys, and a host does not reach an entry on a serial port", () => {
    const { config, errors } = loadValue({
      defaults: { listenPort: 502, host: "192.0.2.1", serial: undefined },
      plcs: [
        { name: "a", units: [1] },
        { name: "b", units: [2], serial: { path: "/dev/ttyS9" } },
      ],
    });
    expect(errors).toEqual([]);
    expect(config.plcs.map(({ host, listenPort }) => [host, listenPort])).toEqual([
      ["192.0.2.1", 502],
      ["/dev/ttyS9", 502],
    ]);
  });

  test("with readOnly override an entry's own allowWriters, and a warning gives the cure", () => {
    const entry = "{ name: a, listenPort: 5020, host: 192.0.2.1, allowWriters: [198.51.100.7] }";
    const { config, warnings } = load("a.yaml", `defaults: { readOnly: true }\nplcs:\n  - ${entry}\n`);
    expect(config.plcs[0].allowWriters).toEqual([]);
    expect(warnings).toEqual([
      expect.stringMatching(/^plcs\[0]\.allowWriters \(line 3\): .*defaults\.readOnly.* readOnly: false$/),
    ]);
  });

  const allowWriters = ["198.51.100.7"];
  test.each([
    [{ readOnly: true }, { readOnly: false, allowWriters }, 1],
    [{ readOnly: false }, { allowWriters }, 1],
    [{ readOnly: true }, { allowWriters: [] }, 0],
    [{ allowWriters }, { readOnly: true }, 0],
    [{ readOnly: true, allowWriters }, {}, 0],
    [{}, { readOnly: true, allowWriters }, 0],
  ])("of %j give no such warning for an entry with %j", (defaults, own, writers) => {
    const { config, warnings } = loadValue({ defaults, plcs: [plc(0, own)] });
    expect([config.plcs[0].allowWriters.length, warnings]).toEqual([writers, []]);
  });

  test("that are wrong are reported once, where they stand", () => {
    const entries = plcs(54).map((entry) => `  - ${JSON.stringify(entry)}\n`);
    const { errors } = load("a.yaml", `defaults:\n  connection:\n    pipelineDepth: 0\nplcs:\n${entries.join("")}`);
    expect(errors).toEqual([
      expect.stringMatching(/^defaults\.connection\.pipelineDepth \(line 3\): must be .* not 0$/),
    ]);
  });

  test.each([
    [{ name: "x" }, "defaults.name: unknown key"],
    [{ allowWriters: null }, "defaults.allowWriters: is blank"],
    [{ cacheRanges: "every" }, 'defaults.cacheRanges: must be a list, or "all"'],
    [7, "defaults: must be a set of keys"],
    [{ bcdTags: { remove: new Array(6000).fill(1) } }, "put shared tags in bcdTags.global"],
  ])("that cannot be used are refused: %#", (defaults, message) => {
    expect(loadValue({ defaults, plcs: plcs(100) }).errors).toEqual([expect.stringContaining(message)]);
  });
});

describe("a tag's count", () => {
  test("repeats it by its width, and one PLC can remove or replace a single one", () => {
    const global = [{ address: 0x10, count: 3, width: 32, name: "total" }];
    const rig = new Rig({ bcdTags: { global }, plc: { bcdTags: { remove: [0x12], add: [{ address: 0x14 }] } } });
    rig.plc.registers.fill(0x99);
    const [tagged, raw] = [99, 0x99];
    expect(rig.client().ask(read(0x10, 7))).toEqual(registers([tagged, tagged, raw, raw, tagged, raw, raw]));
  });

  test.each([
    [[{ address: 65_000, count: 300, width: 32 }], "run past the last address"],
    [
      [
        { address: 0, count: 100 },
        { address: 50, count: 100 },
      ],
      "duplicate tag",
    ],
    [new Array(9).fill({ address: 0, count: 65_536 }), "add up to more than"],
  ])("is checked: %#", (global, message) => {
    expect(loadValue({ bcdTags: { global }, plcs: plcs(1) }).errors).toEqual([expect.stringContaining(message)]);
  });

  test("leaves one copy of the global tags, whatever each PLC adds", () => {
    const entries = plcs(3, (n) => ({ bcdTags: { add: [{ address: 29_000 + n }] } }));
    const { config } = loadValue({ bcdTags: { global: [{ address: 0, count: 25_000 }] }, plcs: entries });
    expect(new Set(config.plcs.map(({ tags }) => tags.shared)).size).toBe(1);
    expect(config.plcs[2].tags.toJSON()).toHaveLength(25_001);
  });
});

test.each([
  ["did you mean 1072?", { bcdTags: { global: [{ address: 41_073 }] }, plcs: plcs(1) }],
  ["did you mean 0?", { plcs: [plc(0, { cacheRanges: [{ address: "30001", count: 1, cacheTtlMs: 100 }] })] }],
  ["caches nothing by itself", { plcs: [plc(0, { defaultCacheTtlMs: 500 })] }],
  ["did you mean 3 seconds? Then write 3000", { connection: { backendRequestTimeoutMs: 3 }, plcs: plcs(1) }],
  ["outside allowClients", { plcs: [plc(0, { allowClients: ["198.51.100.0/24"], allowWriters: ["203.0.113.7"] })] }],
  ["is itself the token", { adminToken: ["$", "{TOKEN}"].join(""), plcs: plcs(1) }],
  ["typographic quotes", { adminToken: "“secret”", plcs: plcs(1) }],
])("doubtful input loads with a warning: %s", (message, config) => {
  expect(loadValue(config)).toMatchObject({ errors: [], warnings: [expect.stringContaining(message)] });
});

test.each([
  [{ bcdTags: { global: [{ address: "0xA071" }, { address: 40_000 }] }, plcs: plcs(1) }],
  [{ plcs: [plc(0, { allowClients: ["198.51.100.7"], allowWriters: ["198.51.100.0/24"] })] }],
  [{ adminToken: "$2b$random", plcs: plcs(1) }],
])("what only resembles it gives none: %#", (config) => {
  expect(loadValue(config)).toMatchObject({ errors: [], warnings: [] });
});

test.each([
  ["line 1: a YAML tag", Buffer.from(`adminToken: !secret hunter2\n${YAML}`)],
  ["line 1: is not UTF-8, and was read as Windows-1252", Buffer.from(`# Kühler\n${YAML}`, "latin1")],
])("a file loads with a warning: %s", (message, bytes) => {
  const { errors, warnings } = loadBytes(bytes, "a.yaml");
  expect([errors, warnings]).toEqual([[], [expect.stringContaining(message)]]);
  expect(warnings[0]).not.toContain("hunter2");
});

test("a variable with one underscore is named, and its value is not", () => {
  const variables = { MBPROXY_ADMINTOKEN: "hunter2", MBPROXY_DATABASE_URL: "x" };
  expect(loadValue({ plcs: plcs(1) }, variables).warnings).toEqual([
    "MBPROXY_ADMINTOKEN: is ignored; did you mean MBPROXY__ADMINTOKEN, with two underscores?",
  ]);
});

test.each([
  ["typographic quotes", "a.json", "{ “plcs”: [] }"],
  ["typographic quotes", "a.toml", "adminHost = “localhost”"],
  ["not single ones", "a.json", "{ 'plcs': [] }"],
  ["not with #", "a.json", '{ # the PLCs\n"plcs": [] }'],
  ["no bare hex", "a.json", '{ "bcdTags": { "global": [{ "address": 0x430 }] } }'],
  ["no-break space", "a.json", '{ "plcs":\u00a0[] }'],
  ["no-break space", "a.yaml", `adminPort:\u00a00\n${YAML}`],
  ["no-break space", "a.yaml", `connection:\n\u00a0\u00a0pipelineDepth: 2\n${YAML}`],
])("a slip is named: %s in %s", (cause, name, text) => {
  const { config, errors, warnings } = load(name, text);
  expect(config).toBeUndefined();
  expect([...errors, ...warnings].join("\n")).toContain(cause);
});

test.each([
  [{ plcs: [plc(0, { connectDelayMs: 1 })] }, "did you mean connection.connectDelayMs?"],
  [{ defaults: { connectDelayMs: 1 }, plcs: plcs(1) }, "did you mean connection.connectDelayMs?"],
  [{ mergeReads: true, plcs: plcs(1) }, "did you mean plcs[].mergeReads?"],
  [{ plcs: [plc(0, { adminPort: 1 })] }, "did you mean adminPort at the top of the file?"],
])("a key under the wrong parent is told its place: %#", (config, message) => {
  expect(loadValue(config).errors).toEqual([expect.stringContaining(message)]);
});

test("like errors are grouped, a list is not read past many bad items, and the whole is capped", () => {
  const alike = loadValue({ plcs: plcs(20, () => ({ readOnly: "maybe" })) }).errors;
  expect(alike).toHaveLength(3);
  expect(alike[2]).toEndWith("(and 17 more like it)");
  const long = loadValue({ plcs: new Array(10_000).fill(0) }).errors;
  expect([long.length, long[0]]).toEqual([4, expect.stringContaining("the rest were not read")]);
  const letters = (n) => n.toString(26).replace(/\d/g, (digit) => "qrstuvwxyz"[digit]);
  const keys = Object.fromEntries(Array.from({ length: 500 }, (_, n) => [`key${letters(n)}`, 1]));
  expect(loadValue({ ...keys, plcs: plcs(1) }).errors.slice(MAX_PROBLEMS)).toEqual(["and 450 more"]);
});

test("control characters are escaped in errors and on the terminal", () => {
  const { errors } = loadValue({ "\x1b[2Jkey\nx": 1, plcs: [plc(0, { host: "a\x07\u202eb" })] });
  expect(errors).toHaveLength(2);
  expect(errors.join(" ")).not.toMatch(/[\p{Cc}\u202e]/u);
  expect(forTerminal(JSON.stringify({ time: 0, level: 30, msg: "a\x1b[2J", event: "e" }), false)).toContain(
    "a\\u001b[2J",
  );
});

test("bare hex in YAML confirms an address, as quoted hex does", () => {
  const { config, warnings } = load("a.yaml", `bcdTags: { global: [{ address: 0xA071 }] }\n${YAML}`);
  expect([config.plcs[0].tags.toJSON()[0].address, warnings]).toEqual([41_073, []]);
});

test("the same slip on two lines is told for each", () => {
  const { warnings } = load("a.yaml", `adminToken: !secret a\nadminHost: !secret b\n${YAML}`);
  expect(warnings.map((warning) => warning.split(":")[0])).toEqual(["line 1", "line 2"]);
});

test("check lists the tags of defaults once, and names the audit file and the cache's options", async () => {
  using folder = scratch();
  const add = Array.from({ length: 300 }, (_, n) => ({ address: 2 * n }));
  const keys = { auditFile: "writes.log", cache: { refreshAheadPercent: 80 }, defaults: { bcdTags: { add } } };
  const { stdout } = await cli(["check", "-c", folder.write("a.json", JSON.stringify({ ...keys, plcs: plcs(54) }))]);
  expect([stdout.match(/16-bit/g).length, stdout.match(/the 300 that p0 adds/g).length]).toEqual([300, 53]);
  expect(stdout).toContain("Writes are recorded in writes.log, up to 50 MB");
  expect(stdout).toContain("cache.refreshAheadPercent 80");
});
