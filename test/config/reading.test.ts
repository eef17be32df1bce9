import { describe, expect, test } from "bun:test";
import { join } from "node:path";
import * as fc from "fast-check";
import { loadBytes, loadFile } from "../../src/config/load.ts";
import { SEEDED } from "../support/streams.ts";

const load = (text, name = "c.json", variables = {}) => loadBytes(Buffer.from(text), name, variables);

const JSON_TEXT = `{
  // a comment
  "bcdTags": { "global": [{ "address": 1072, "width": 32, "format": "uint32" }] },
  "plcs": [{ "name": "Öfen €", "listenPort": 5020, "host": "fe80::1" }],
  "cache": { "allowLongTtl": true },
}`;
const YAML_TEXT = `# a comment
bcdTags:
  global:
    - { address: V2060, width: 32, format: uint32 }
plcs:
  - name: Öfen €
    listenPort: 5020
    host: fe80::1
cache:
  allowLongTtl: yes
`;
const TOML_TEXT = `# a comment
[cache]
allowLongTtl = true
[[bcdTags.global]]
address = 0x430
width = 32
format = "uint32"
[[plcs]]
name = "Öfen €"
listenPort = 5020
host = "[fe80::1]"
`;
const CLEAN = load(JSON_TEXT).config;

test("the clean file gives what it says", () => {
  expect(JSON.parse(JSON.stringify(CLEAN.plcs))).toMatchObject([
    { name: "Öfen €", host: "fe80::1", port: 502, tags: [{ address: 1072, width: 32, format: "uint32" }] },
  ]);
});

describe.each([
  ["json", JSON_TEXT],
  ["yaml", YAML_TEXT],
  ["toml", TOML_TEXT],
])("%s", (extension, text) => {
  const utf16 = (content) => Buffer.from(content, "utf16le");
  test.each([
    ["as it is", text],
    ["with a BOM", `\uFEFF${text}`],
    ["in UTF-16 LE", utf16(`\uFEFF${text}`)],
    ["in UTF-16 BE", utf16(`\uFEFF${text}`).swap16()],
    ["in UTF-16 with no BOM", utf16(text)],
    ["in Windows-1252", Buffer.from(text.replace("€", "\x80"), "latin1")],
    ["with CRLF", text.replaceAll("\n", "\r\n")],
    ["with keys in capitals", text.replace(/bcdTags|listenPort|plcs|allowLongTtl|uint32/g, (key) => key.toUpperCase())],
    ["with numbers and booleans in padded quotes", text.replace(/\b(5020|32|true|yes)\b/g, '" $1 "')],
  ])("%s reads the same, whether or not its name tells the format", (how, saved) => {
    const warnings = how === "in Windows-1252" ? [expect.stringContaining("Windows-1252")] : [];
    expect(load(saved, `c.${extension}`)).toMatchObject({ config: CLEAN, errors: [], warnings });
    expect(load(saved, "config").config).toEqual(CLEAN);
  });

  test("fuzz: a damaged file gives a config or errors, and never throws", () => {
    const insert = fc.oneof(fc.constantFrom(...'{}[]":,*&<=-#\n ', "null", "1e999", "<<: ", "__proto__"), fc.string());
    const edits = fc.array(fc.tuple(fc.nat(text.length), fc.nat(8), insert), { maxLength: 4 });
    fc.assert(
      fc.property(edits, (list) => {
        const damaged = list.reduce((old, [at, cut, added]) => old.slice(0, at) + added + old.slice(at + cut), text);
        const { config, errors } = load(damaged, `c.${extension}`);
        expect(config === undefined).toBe(errors.length > 0);
      }),
      { ...SEEDED, numRuns: SEEDED.numRuns * 3 },
    );
  });
});

test("fuzz: any value in any place gives a config or errors, and so do any bytes", () => {
  const keys = ["plcs", "bcdTags", "global", "add", "remove", "address", "name", "host", "cacheRanges", "connection"];
  const anything = fc.anything({ key: fc.constantFrom(...keys, "constructor", "Mbproxy", "listenPort"), maxDepth: 5 });
  const bytes = fc.oneof(
    anything.map((value) => Buffer.from(JSON.stringify({ plcs: [value], bcdTags: value }))),
    fc.uint8Array(),
  );
  fc.assert(
    fc.property(bytes, (content) => {
      const { config, errors } = loadBytes(content, "config");
      expect(config === undefined).toBe(errors.length > 0);
    }),
    { ...SEEDED, numRuns: SEEDED.numRuns * 5 },
  );
});

test("a .NET appsettings.json loads as it is, with a warning for each key that means nothing here", () => {
  const { config, warnings } = loadFile(join(import.meta.dir, "../fixtures/appsettings.json"));
  const tagsOf = ({ tags }) =>
    tags.toJSON().map(({ address, width, cacheTtlMs }) => `${address}/${width}/${cacheTtlMs}`);
  expect(config.plcs.map(tagsOf)).toEqual([
    ["1024/16/750", "1040/32/200", "1050/16/0"],
    ["1024/32/0", "1050/16/0"],
  ]);
  expect(config.admin.port).toBe(9090);
  expect(config.plcs[1].connection).toMatchObject({ backendRequestTimeoutMs: 1500, keepalive: { enabled: false } });
  expect(warnings.map((warning) => warning.split(":")[0])).toEqual([
    "AdminPushIntervalMs (line 6)",
    "connection.keepalive.TcpProbeCount (line 24)",
  ]);
});

test("YAML anchors and merges work, and a name of digits keeps its zeros", () => {
  const text = "plcs:\n- &a {name: 007, listenPort: 1, host: a, port: 9}\n- {<<: *a, name: b, listenPort: 2, host: b}";
  expect(load(text, "c.yml").config.plcs).toMatchObject([{ name: "007" }, { name: "b", listenPort: 2, port: 9 }]);
});

test("the environment overrides keys, in any letter case and inside lists, and its errors name the variable", () => {
  const variables = { MBPROXY__ADMINPORT: "9090", Mbproxy__Plcs__0__Connection__PipelineDepth: "4", MBPROXY_BIN: "x" };
  expect(load(JSON_TEXT, "c.json", variables).config).toMatchObject({
    admin: { port: 9090 },
    plcs: [{ connection: { pipelineDepth: 4 } }],
  });
  expect(load(JSON_TEXT, "c.json", { MBPROXY__ADMINPORT: "x", MBPROXY__PLCS__5__PORT: "1" }).errors).toEqual([
    "MBPROXY__PLCS__5__PORT: there is no item 5 to override; the next free one is 1",
    'adminPort (MBPROXY__ADMINPORT): must be a whole number from 0 to 65535, not "x"',
  ]);
});

test.each([
  ["c.toml", "adminToken = Xy9secret"],
  ["c.yaml", "adminToken: *Xy9secret"],
  ["c.yaml", "adminToken: |Xy9secret"],
  ["c.yaml", 'adminToken: "a" Xy9secret'],
  ["c.json", '{"adminToken": Xy9secret}'],
])("a syntax error in %s does not quote the token: %s", (name, text) => {
  expect(load(text, name).errors).toEqual([expect.not.stringContaining("secret")]);
});

test("one Windows-1252 line does not garble the UTF-8 around it", () => {
  const mixed = Buffer.concat([Buffer.from("# 20 \xb0C\n", "latin1"), Buffer.from(YAML_TEXT)]);
  expect(load(mixed, "c.yaml").config).toEqual(CLEAN);
});

test("a line that is part UTF-8 and part Windows-1252 is refused, since either reading would garble it", () => {
  const mixed = Buffer.concat([Buffer.from("plcs:\n- name: Öfen "), Buffer.from("S\xfcd", "latin1")]);
  expect(load(mixed, "c.yaml").errors).toEqual([expect.stringContaining("line 2: this line mixes UTF-8")]);
});

const bomb = Array.from({ length: 12 }, (_, i) => `k${i}: &a${i} [${new Array(9).fill(i ? `*a${i - 1}` : "x")}]`);

test.each(
  [
    ["c.json", '{\n"plcs": [\n{"name" "a"}]}', "line 3: not valid JSON: colon expected at column 9"],
    ["c.yaml", "plcs:\n  - name: a\n   host: b", "line 3: not valid YAML"],
    ["c.toml", "a = [\n1,\n]\nhost = 192.0.2.1\nb = 1\n", "line 4: not valid TOML"],
    ["c.yaml", "plcs: []\nbcdTags: {global: [{address: 02060}]}", "02060 is ambiguous"],
    ["c.yaml", "plcs: []\nadminPort: 8.080", "must be a whole number"],
    ["c.yaml", "plcs: []\nadminToken: #secret", "adminToken (line 2): is blank"],
    ["c.yaml", "plcs:\n- allowWriters:\n  # - 192.0.2.1", "allowWriters (line 2): is blank"],
    ["c.yaml", "devices: []", "see mbproxy convert"],
    ["c.json", '{"plcs": [],\n"Plcs": []}', "plcs (line 2): duplicate key"],
    ["c.yaml", "plcs: []\nplcs: []", "plcs (line 2): duplicate key"],
    ["c.toml", "adminPort = 1\nadminPort = 2", "line 2: not valid TOML: duplicate key 'adminPort'"],
    ["c.yaml", "plcs: []\n---\nplcs: []", "more than one YAML document"],
    ["c.json", " \n", "the file is empty"],
    ["c.json", "[]", "must be a set of keys"],
    ["c.json", `{"plcs":[]}${" ".repeat(1 << 20)}`, "the limit is 1 MiB"],
    ["c.json", "[".repeat(500_000), "the limit is 32 levels"],
    ["c.yaml", "[".repeat(500_000), "the limit is 32 levels"],
    ["c.yaml", "- ".repeat(400_000), "the limit is 32 levels"],
    ["c.toml", `a=${"[".repeat(500_000)}`, "the limit is 32 levels"],
    ["c.yaml", bomb.join("\n"), "YAML aliases expand to more than"],
    ["c.yaml", "plcs: &a [*a]", "no finished anchor"],
  ].map(([name, text, message]) => [name, message, text]),
)("%s is refused with: %s", (name, message, text) => {
  expect(load(text, name).errors[0]).toContain(message);
});

test("a million carriage returns are read, each as a line", () => {
  expect(load(`${"\r".repeat(1_000_000)}{"plcs": 5}`).errors).toEqual([expect.stringContaining("(line 1000001)")]);
});

test.each(["adminToken", "monitorToken", "adminTls", "adminAllowClients", "standby"])(
  "a blank %s is an error, not an absent key",
  (key) => {
    expect(load(`{"plcs": [], "${key}": null}`).errors).toEqual([expect.stringContaining("is blank")]);
  },
);
