import { afterAll, expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { loadFile, loadValue } from "../../src/config/load.ts";
import { WatchedFiles } from "../../src/config/watched-files.ts";
import { Certificate, DAY_MS } from "../support/certificates.ts";
import { plcEntry } from "../support/rig.ts";
import { Pki } from "../support/tls.ts";

const pki = new Pki();
afterAll(() => pki[Symbol.dispose]());
const { ca, server, listenTls } = pki;
const configWith = (keys) => ({ plcs: [plcEntry(0, { listenTls: { ...listenTls, ...keys } })] });
const file = (text) => pki.write("file.pem", text);
const expired = ca.issue("old", { until: -DAY_MS / 2 });
const PKCS8 = { type: "pkcs8", format: "pem" };

test.each([
  ["a missing file", () => ({ ca: "/nowhere/ca.pem" }), "listenTls.ca: /nowhere/ca.pem: cannot read the file: no such"],
  ["a folder", () => ({ ca: pki.folder.path }), "it is not a file"],
  ["an empty ca", () => ({ ca: file("") }), "holds no certificate"],
  ["a key as the certificate", () => ({ cert: listenTls.key }), "holds no certificate"],
  ["a certificate as the key", () => ({ key: listenTls.cert }), "holds no private key"],
  ["another's key", () => ({ key: file(ca.key) }), "does not match the first certificate"],
  ["an expired certificate", () => pki.save("old", expired), "the certificate of CN=old expired on 20"],
  ["DER", () => ({ ca: file(ca.raw) }), "it is DER"],
  ["a damaged certificate", () => ({ ca: file(ca.cert.replace(/\n.*\n/, "\n")) }), "is damaged"],
  ["half a file", () => ({ ca: file(ca.cert + server.cert.slice(0, 99)) }), "is cut short"],
  [
    "a passphrase",
    () => ({ key: file(ca.privateKey.export({ ...PKCS8, cipher: "aes-128-cbc", passphrase: "x" })) }),
    "passphrase",
  ],
  [
    "a key that cannot sign",
    () => ({ key: file(generateKeyPairSync("x25519").privateKey.export(PKCS8)) }),
    "must be RSA",
  ],
  ["a certificate as the crl", () => ({ crl: listenTls.ca }), "holds no revocation list"],
  ["an expired crl", () => ({ crl: file(ca.revoke([], { until: -1000 })) }), "the revocation list expired"],
  ["an impostor's crl", () => ({ crl: file(new Certificate(ca.name).revoke([])) }), "is not signed by any authority"],
  ["a blank crl", () => ({ crl: null }), "is blank"],
  ["a key pasted in", () => ({ key: server.key }), "not its contents"],
  ["a key pasted in on one line", () => ({ key: server.key.replace(/-.*-|\n/g, "") }), "not its contents"],
])("%s is an error, which quotes no key", (_, keys, message) => {
  const { errors } = loadValue(configWith(keys()));
  expect(errors).toEqual([expect.stringContaining(message)]);
  expect(errors[0]).not.toContain(server.key.split("\n")[2]);
});

test("entries that share a port or a device must agree on TLS, and a certificate needs its key", () => {
  const errorsOf = (...plcs) => loadValue({ plcs }).errors.join();
  const first = plcEntry(0, { units: [1], listenTls, tls: { ca: listenTls.ca } });
  expect(errorsOf(first, { ...first, name: "b", units: [2] })).toBe("");
  expect(errorsOf(first, plcEntry(1, { listenPort: 5020, units: [2] }))).toContain(
    "plcs[1].listenTls: must be the same",
  );
  expect(errorsOf(first, plcEntry(1, { port: 502 }))).toContain("plcs[1].tls: must be the same");
  expect(errorsOf(plcEntry(0, { tls: { ca: listenTls.ca, cert: listenTls.cert } }))).toContain("both cert and key");
  const serial = { name: "a", listenPort: 5020, serial: { path: "/dev/ttyUSB0" }, tls: first.tls };
  expect(errorsOf(serial)).toContain("needs host, not serial");
  expect(errorsOf(plcEntry(0, { tls: {} }))).toContain("tls.ca: is required");
});

test("what will soon expire, or is one expired authority of several, is a warning", () => {
  const soon = pki.save("soon", ca.issue("soon", { until: 5 * DAY_MS }));
  const { config, warnings } = loadValue(configWith({ ...soon, ca: file(expired.cert + ca.cert) }));
  expect(warnings).toEqual([
    expect.stringContaining("CN=soon expires on"),
    expect.stringContaining("CN=old expired on"),
  ]);
  expect(config.expiries.map(({ subject }) => subject)).toEqual(["CN=soon", "CN=old"]);
});

test("paths start at the config's folder, and one file from Windows may hold both certificate and key", () => {
  pki.write("both.pem", `\uFEFFBag Attributes\n${server.key}${server.cert}`.replaceAll("\n", "\r\n"));
  const path = pki.write(
    "mbproxy.json",
    JSON.stringify(configWith({ cert: "both.pem", key: "both.pem", ca: "ca.pem" })),
  );
  const { config, document } = loadFile(path);
  expect(config.plcs[0].listenTls).toEqual({ cert: server.cert, key: server.key, ca: ca.cert });
  expect(document.plcs[0].listenTls).toEqual({ cert: "both.pem", key: "both.pem", ca: "ca.pem" });
});

test("an expired certificate stops neither a start nor a reload, unless the reload brings it", () => {
  const files = new WatchedFiles(".");
  const load = (keys) => files.load({ value: configWith(keys), variables: {} });
  const old = pki.save("old", expired);
  expect(
    [load(old), load(old), load({}), load(old)].map(({ errors, warnings }) => [errors.length, warnings.length]),
  ).toEqual([
    [0, 1],
    [0, 1],
    [0, 0],
    [1, 0],
  ]);
});

test("next year's authority does not make its file count as not yet valid", () => {
  const next = new Certificate("Next CA", { from: 300 * DAY_MS });
  const { expiries } = loadValue(configWith({ ca: file(ca.cert + next.cert) })).config;
  expect(expiries.filter(({ fromWallMs }) => fromWallMs > Date.now())).toEqual([]);
});

test("an authority whose key anyone can break is said to let nobody in", () => {
  const { warnings } = loadValue(configWith({ ca: file(new Certificate("Tiny CA", { rsa: 512 }).cert) }));
  expect(warnings).toEqual([expect.stringContaining("only 512 bits, so its clients are refused")]);
});
