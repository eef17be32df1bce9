// Files that are nearly right, and what `check` says of each.
import { expect, test } from "bun:test";
import { loadBytes, loadValue } from "../../src/config/load.ts";
import { cli, scratch } from "../support/process.ts";

function said(text, name = "c.yaml") {
  const { errors, warnings } = loadBytes(Buffer.from(text), name);
  return [...errors, ...warnings].join("\n");
}
const entry = (keys) => `plcs: [{ name: a, listenPort: 5020, host: 192.0.2.1, ${keys} }]`;
const pair = (keys) => `plcs: [{ name: a, listenPort: 5020, host: 192.0.2.1 }, { name: b, ${keys} }]`;
const onPort = (baud) => `plcs: [{ name: a, listenPort: 5020, serial: { path: /dev/ttyS0, baud: ${baud} } }]`;
const tag = (address) => `plcs: []\nbcdTags: { global: [{ address: ${address} }] }`;

test.each([
  [pair("listenPort: 5021, host: 192.0.2.1"), "plcs[1].host (line 1): shares a line with plcs[0]"],
  [pair("listenPort: 5020, host: 192.0.2.2"), "listenHost"],
  [entry("unitId: 2"), "unitIdMap"],
  [entry("slave_id: 2"), "unitIdMap"],
  [tag("2.000"), "2.000 is read as 2; did you mean 2000?"],
  [tag(401_101), "write 1100"],
  [entry("cacheRanges: all, defaultCacheTtlMs: 4"), "did you mean 4 seconds?"],
  [entry("cacheRanges: [{ address: 0, count: 1, cacheTtlMs: 10 }]"), "did you mean 10 seconds?"],
  ["plcs: []\nstandby: true\nadminPort: 0", "keepalived's check"],
  ["plcs: []\nstandby: true\nadminAllowClients: [192.0.2.9]", "keepalived's check"],
  [onPort(96_000), "9600?"],
  [onPort(11_520), "115200?"],
])("%s: %s", (text, words) => expect(said(text)).toContain(words));

test.each([
  pair("listenPort: 5021, host: 192.0.2.1, readOnly: true"),
  pair("listenPort: 5021, host: 192.0.2.1, unitIdMap: { 1: 2 }"),
  pair("listenPort: 5021, host: 192.0.2.1, units: [2]"),
  pair("listenPort: 5021, host: 192.0.2.1, port: 503"),
  onPort(250_000),
  onPort(31_250),
])("%s is no slip", (text) => expect(said(text)).toBe(""));

test("a file in another format than its name says is told so", () => {
  expect(said("# mine\nplcs:\n  - name: a", "c.json")).toContain("looks like YAML");
  expect(said('[[plcs]]\nname = "a"', "c.json")).toContain("looks like TOML");
});

test("a number with a point for its thousands is doubted in every format", () => {
  expect(said('{"plcs": [], "bcdTags": {"global": [{"address": 2.000}]}}', "c.json")).toContain("2000?");
  expect(said("plcs = []\n[[bcdTags.global]]\naddress = 2.000", "c.toml")).toContain("line 3: 2.000 is read as 2");
});

test.each(["adminToken", "monitorToken", "admin_token"])("no slip around %s shows the secret", (key) => {
  const values = [
    "!hush",
    "!!hush",
    "!<hush>",
    "*hush",
    "&hush",
    "|hush",
    "@hush",
    '"hush',
    "[hush",
    "{hush}",
    "hush: x",
    "a,hush",
    "hush",
  ];
  const settings = [
    ...values.map((value) => `${key}: ${value}`),
    `${key}:hush`,
    `${key}=hush`,
    `${key} hush`,
    `"${key}":hush`,
  ];
  const places = [
    "plcs: []\n@",
    "{ plcs: [], @ }",
    "plcs: []\nadminPort: 80\n  @",
    "plcs: []\nadminHost: a\n  @",
    "plcs: []\nlogLevel: info\n @",
    "plcs:\n  @",
    entry("@"),
  ];
  const texts = places.flatMap((place) => settings.map((setting) => place.replace("@", () => setting)));
  const shown = texts.filter((text) =>
    ["c.yaml", "c.json", "c.toml"].some((name) => said(text, name).includes("hush")),
  );
  expect(shown).toEqual([]);
});

test("a token that has run into the value before it is not passed over", () => {
  expect(said("plcs: []\nauditFile: a\n  adminToken:hush")).toContain("runs on into a line with a token");
});

test("ranges of units that repeat cost no more than their text", () => {
  const plcs = Array.from({ length: 540 }, (_, i) => ({
    name: `p${i}`,
    listenPort: 5000 + i,
    host: "192.0.2.1",
    port: 1 + i,
  }));
  const { config } = loadValue({ defaults: { units: new Array(900).fill("0-255") }, plcs });
  expect(config.plcs[539].units).toEqual([...new Array(256).keys()]);
});

test("check warns of an audit file in a missing folder, and lists who shares a line", async () => {
  using folder = scratch();
  const file = folder.write(
    "c.yaml",
    `auditFile: ${folder.path}/no/audit\n${pair("listenPort: 5021, host: 192.0.2.1, readOnly: true")}`,
  );
  expect(await cli(["check", "-c", file])).toEqual({
    code: 0,
    stdout: expect.stringContaining("shares its line with a"),
    stderr: expect.stringMatching(/^warning: auditFile: the folder .* does not exist/),
  });
});
