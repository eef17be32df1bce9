// Files that are each sound, and with which handshakes fail. What `check` says is held against what the port does.
import { expect, setDefaultTimeout, test } from "bun:test";
import { Certificate, DAY_MS, der, extension, oid, sequence } from "../support/certificates.ts";
import { cli, entryFor, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { Pki, startTlsPlc } from "../support/tls.ts";
import { read, registers } from "../support/wire.ts";

setDefaultTimeout(20_000);

const YEAR_MS = 365 * DAY_MS;
const purpose = (n) => extension("2.5.29.37", sequence(oid(`1.3.6.1.5.5.7.3.${n}`)));
const [SERVER_ONLY, CLIENT_ONLY] = [purpose(1), purpose(2)];
const SIGNS_NO_LISTS = extension("2.5.29.15", der(3, [2, 0x04]), true);
const scoped = (...fields) => [extension("2.5.29.28", sequence(...fields), true)];
const warningsOf = async (proxy) => (await cli(["check", "-c", proxy.file])).stderr;
const healthOf = async (proxy) => (await proxy.status()).plcs[0].health;

async function getsIn(pki, proxy, certificate, options) {
  using client = pki.connect(proxy.config.plcs[0].listenPort, certificate, options);
  return Bun.deepEquals(await client.ask(read(0)).catch(() => {}), registers([0]));
}

const listWith = (extensions) => (pki) => ({ crl: pki.write("crl.pem", pki.ca.revoke([], { extensions })) });

test.concurrent.each([
  ["a full list with a number", listWith([extension("2.5.29.20", der(2, [1]))]), ""],
  ["a list whose scope says nothing", listWith(scoped()), ""],
  ["a delta list", listWith([extension("2.5.29.27", der(2, [1]), true)]), "only a delta list"],
  ["a list for users only", listWith(scoped(der(0x81, [0xff]))), "of limited scope"],
  ["a list for authorities only", listWith(scoped(der(0x82, [0xff]))), "of limited scope"],
  [
    "an intermediate with no root",
    (pki) => {
      const issuer = pki.ca.issue("middle", { isAuthority: true });
      return { issuer, ca: pki.write("middle.pem", issuer.cert) };
    },
    "no root authority",
  ],
  [
    "an authority that may not sign lists",
    (pki) => {
      const issuer = new Certificate("Other CA", { extensions: [SIGNS_NO_LISTS] });
      return { issuer, ca: pki.write("other.pem", issuer.cert), crl: pki.write("crl.pem", issuer.revoke([])) };
    },
    "lacks cRLSign",
  ],
  [
    "a certificate for clients only",
    (pki) => pki.save("own", pki.ca.issue("own", { names: [LOOPBACK], extensions: [CLIENT_ONLY] })),
    "lacks serverAuth",
  ],
])("with %s, either clients get in or check says why not, and the status follows", async (_, keysOf, warning) => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const { issuer = pki.ca, ...keys } = keysOf(pki);
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { listenTls: { ...pki.listenTls, ...keys } })] });
  expect(await warningsOf(proxy)).toEqual(warning && expect.stringContaining(warning));
  for (let i = 0; i < 3; i++) expect(await getsIn(pki, proxy, issuer.issue("hmi"))).toBe(!warning);
  await until(async () => ((await healthOf(proxy)).state === "OK") === !warning, "the verdict");
});

test.concurrent("a certificate for servers only is no good towards a device, and check says so", async () => {
  using pki = new Pki();
  using plc = await startTlsPlc(pki.server, { ca: pki.ca.cert });
  const own = pki.save("own", pki.ca.issue("own", { extensions: [SERVER_ONLY] }));
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { tls: { ...pki.tls, ...own } })] });
  using client = await proxy.connect();
  expect([(await client.ask(read(0)))[0], await warningsOf(proxy)]).toEqual([
    0x83,
    expect.stringContaining("lacks clientAuth"),
  ]);
});

test.concurrent.each([
  ["behind", { from: 3 * YEAR_MS, until: 9 * YEAR_MS }, /^mbproxy_certificate_not_valid_seconds\S* [1-9]/m],
  ["ahead", { from: -9 * YEAR_MS, until: -3 * YEAR_MS }, /^mbproxy_certificate_expiry_seconds\S* -/m],
])("a clock that is years %s is named in the health, on the page and in a metric", async (_, dates, metric) => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const ca = new Certificate("Dated CA", dates);
  const listenTls = { ...pki.save("own", ca.issue("own", dates)), ca: pki.write("dated.pem", ca.cert) };
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { listenTls })] });
  for (let i = 0; i < 3; i++)
    expect(await getsIn(pki, proxy, ca.issue("hmi", dates), { rejectUnauthorized: false })).toBe(false);
  await until(async () => (await healthOf(proxy)).state !== "OK", "the verdict");
  expect((await healthOf(proxy)).reason).toContain("clock");
  expect(await (await proxy.fetch("/")).text()).toMatch(/own\.pem [^<]*clock/);
  expect(await (await proxy.fetch("/metrics")).text()).toMatch(metric);
});

test.concurrent("a list that is dated ahead waits for its time, and the one in force serves until then", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const [kept, revoked] = [pki.ca.issue("kept"), pki.ca.issue("revoked")];
  const listenTls = { ...pki.listenTls, crl: pki.write("crl.pem", pki.ca.revoke([])) };
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { listenTls })] });
  const whoGetsIn = async () => [await getsIn(pki, proxy, kept), await getsIn(pki, proxy, revoked)];
  pki.write("crl.pem", pki.ca.revoke([revoked], { from: 5000 }));
  await proxy.printed("the revocation list is not valid until");
  expect(await whoGetsIn()).toEqual([true, true]);
  await proxy.printed("config.reload.applied", 1, 15_000);
  expect(await whoGetsIn()).toEqual([true, false]);
});

test.concurrent("an RSA key under 1,024 bits is refused; a short one or SHA-1 gets in, with a warning", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const old = new Certificate("Old CA", { rsa: 1024, hash: "sha1" });
  const listenTls = { ...pki.listenTls, ca: pki.write("both.pem", old.cert + pki.ca.cert) };
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { listenTls })] });
  // So small a key has no room for the signature of TLS 1.3.
  const tries = (certificate) => getsIn(pki, proxy, certificate, { maxVersion: "TLSv1.2" });
  expect([await tries(old.issue("tiny", { rsa: 512 })), await tries(old.issue("sha1"))]).toEqual([false, true]);
  await proxy.printed("CN=tiny has an RSA key of only 512 bits, which anyone can break");
  await proxy.printed("CN=sha1 is signed with SHA-1");
  expect(await tries(pki.ca.issue("short", { rsa: 1024 }))).toBe(true);
  expect(await warningsOf(proxy)).toContain("CN=Old CA has an RSA key of only 1024 bits");
});

test.concurrent("an expired list fails check, and only warns with --allow-expired", async () => {
  using pki = new Pki();
  const listenTls = { ...pki.listenTls, crl: pki.write("crl.pem", pki.ca.revoke([], { until: -1000 })) };
  const file = pki.write("mbproxy.json", JSON.stringify({ plcs: [entryFor({ port: 502 }, { listenTls })] }));
  expect((await cli(["check", "-c", file])).code).toBe(2);
  expect(await cli(["check", "--allow-expired", "-c", file])).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^warning: .*list expired/),
  });
});

const named = (options) => new Certificate("device", { names: [LOOPBACK], ...options });

test.concurrent.each([
  ["no name", () => new Certificate("device", { isAuthority: false }), {}, ""],
  ["no name, as an authority", () => new Certificate("device"), {}, ""],
  ["another name", () => named({ names: ["other.test"] }), {}, ""],
  ["no name, expired", () => new Certificate("device", { until: -1000 }), {}, "has expired"],
  ["only P-521", named, { ecdhCurve: "P-521" }, "P-256"],
  ["only CBC", named, { ciphers: "ECDHE-ECDSA-AES128-SHA", maxVersion: "TLSv1.2" }, "not CBC"],
])("a device whose own certificate is in ca, with %s", async (_, make, options, cause) => {
  using pki = new Pki();
  const certificate = make();
  using plc = await startTlsPlc(certificate, options);
  await using proxy = await ProxyProcess.start({
    plcs: [entryFor(plc, { tls: { ca: pki.write("device.pem", certificate.cert) } })],
  });
  using client = await proxy.connect();
  expect((await client.ask(read(0)))[0]).toBe(cause ? 0x83 : 3);
  if (cause) expect((await proxy.status()).plcs[0].backend.lastError).toContain(cause);
});

test.concurrent.each([
  ["a twin of the one in ca", () => new Certificate("device")],
  ["one that it signed, with no name", (pinned) => pinned.issue("device")],
])("a device that presents %s gets no request", async (_, make) => {
  using pki = new Pki();
  const pinned = new Certificate("device");
  using plc = await startTlsPlc(make(pinned));
  const tls = { ca: pki.write("device.pem", pinned.cert) };
  await using proxy = await ProxyProcess.start(
    { plcs: [entryFor(plc, { tls })] },
    { env: { NODE_TLS_REJECT_UNAUTHORIZED: "0" } },
  );
  using client = await proxy.connect();
  expect([(await client.ask(read(0)))[0], plc.requests]).toEqual([0x83, []]);
});

test.concurrent.each([
  ["names", (n) => ({ names: [`drive-${n}.test`] }), "drive-7.test"],
  ["addresses", (n) => ({ names: [`127.0.0.${n}`] }), "127.0.0.7"],
  ["common names", () => ({}), "drive-7.test"],
])(
  "of two devices in one ca that differ by their %s, one cannot pass for the other",
  async (_, optionsOf, serverName) => {
    using pki = new Pki();
    const [meant, other] = [7, 8].map((n) => new Certificate(`drive-${n}.test`, optionsOf(n)));
    using plc = await startTlsPlc(other);
    const tls = { ca: pki.write("both.pem", meant.cert + other.cert), serverName };
    await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { tls })] });
    using client = await proxy.connect();
    expect([(await client.ask(read(0)))[0], plc.requests]).toEqual([0x83, []]);
  },
);
