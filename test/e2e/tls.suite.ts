import { expect, setDefaultTimeout, test } from "bun:test";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { Certificate, DAY_MS } from "../support/certificates.ts";
import { Child, cli, entryFor, MBPROXY, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { Pki, startTlsPlc } from "../support/tls.ts";
import { exception, read, registers, writeRegister } from "../support/wire.ts";

setDefaultTimeout(20_000);

const WRITE = writeRegister(1, 7);
const CLOSED = "the connection closed";
const outcome = (client, pdu = WRITE) => client.ask(pdu).catch(({ message }) => message);
const messages = (proxy, event) => proxy.events(event).map(({ msg }) => msg);

test.concurrent.each(["TLSv1.2", "TLSv1.3"])("over %s, only a good certificate reaches the PLC", async (maxVersion) => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const { ca } = pki;
  const [revoked, middle] = [ca.issue("revoked"), ca.issue("middle", { isAuthority: true })];
  const crl = pki.write("crl.pem", ca.revoke([revoked]) + middle.revoke([]));
  const cases = [
    [{}, "it sent no certificate"],
    [new Certificate("Other CA").issue("foreign"), "not from an authority"],
    [new Certificate(ca.name).issue("forged"), "not from an authority"],
    [new Certificate("self-signed"), "not in ca"],
    [ca.issue("expired", { until: -1000 }), "has expired"],
    [ca.issue("early", { from: DAY_MS }), "not valid yet"],
    [revoked, "is revoked (CERT_REVOKED); it presented CN=revoked"],
    [ca.issue("no authority").issue("forged"), "it presented CN=forged"],
  ];
  // A port for each, since the log takes only a few different refusals a minute from one.
  const keys = { listenTls: { ...pki.listenTls, crl }, writeRules: [{ roles: ["operator"], address: 1 }] };
  const plcs = cases.map((_, i) => entryFor(plc, { name: `case ${i}`, ...keys }));
  await using proxy = await ProxyProcess.start({ plcs });
  for (const [i, [certificate, cause]] of cases.entries()) {
    using client = pki.connect(plcs[i].listenPort, certificate, { maxVersion });
    expect(await outcome(client)).toBe(CLOSED);
    await proxy.printed("handshake_refused", i + 1);
    expect(messages(proxy, "client.handshake_refused")[i]).toContain(cause);
  }
  using plain = await proxy.connect();
  expect([await outcome(plain), plc.requests]).toEqual([CLOSED, []]);

  using operator = pki.connect(plcs[0].listenPort, middle.issue("hmi", { role: "operator" }), { maxVersion });
  using viewer = pki.connect(plcs[0].listenPort, ca.issue("historian"), { maxVersion });
  expect([await outcome(operator), await outcome(viewer)]).toEqual([WRITE, exception(6, 1)]);
  expect([await viewer.ask(read(1)), viewer.socket.getProtocol()]).toEqual([registers([7]), maxVersion]);
  const { clients } = (await proxy.status()).plcs[0];
  expect(clients.remoteEndpoints.map(({ subject, role }) => [subject, role]).sort()).toEqual([
    ["CN=historian", null],
    ["CN=hmi", "operator"],
  ]);
  expect([clients.handshakesRefused, await proxy.stop(), proxy.stderr]).toEqual([2, 0, ""]);
});

test.concurrent("old versions and SHA-1 suites are refused, and a client that half-closes is answered", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const entry = entryFor(plc, { listenTls: pki.listenTls });
  await using proxy = await ProxyProcess.start({ plcs: [entry] });
  const certificate = pki.ca.issue("client");
  for (const options of [
    { minVersion: "TLSv1", maxVersion: "TLSv1.1" },
    { maxVersion: "TLSv1.2", ciphers: "ECDHE-ECDSA-AES128-SHA" },
  ]) {
    using old = pki.connect(entry.listenPort, certificate, options);
    expect(await outcome(old)).toBe(CLOSED);
  }
  await proxy.printed("handshake_refused", 2);
  expect(messages(proxy, "client.handshake_refused").join()).toMatch(/TLS 1.2 or later.*no cipher suite/);

  using client = pki.connect(entry.listenPort, certificate, { allowHalfOpen: true });
  client.send(Array.from({ length: 500 }, (_, i) => writeRegister(0, i)));
  client.socket.end();
  await client.closed;
  expect([client.arrived.length, plc.registers[0]]).toEqual([500, 499]);
});

test.concurrent("nothing is sent to a device unless its name and issuer are right", async () => {
  using pki = new Pki();
  using stack = new DisposableStack();
  const { ca, tls } = pki;
  const named = ca.issue("plc", { names: ["plc.example"] });
  const foreign = new Certificate("Other CA");
  const cases = [
    [pki.server, {}, undefined],
    [named, { serverName: "plc.example" }, undefined],
    [named, {}, "does not hold that name"],
    [pki.server, { serverName: "plc.example" }, "does not hold that name"],
    [foreign.issue("plc", { names: [LOOPBACK] }), {}, "not from an authority"],
    [ca.issue("plc", { names: [LOOPBACK], until: -1000 }), {}, "has expired"],
  ];
  const devices = [];
  for (const [certificate] of cases) devices.push(stack.use(await startTlsPlc(certificate, { ca: ca.cert })));
  const plcs = cases.map(([, keys], i) => entryFor(devices[i], { tls: { ...tls, ...keys } }));
  const silent = stack.use(await TcpPlc.start());
  silent.onRequest = () => {};
  plcs.push(entryFor(silent, { tls, connection: { backendConnectTimeoutMs: 100 } }));
  // Not even the system's own authorities count.
  const env = { NODE_EXTRA_CA_CERTS: pki.write("system.pem", foreign.cert) };
  await using proxy = await ProxyProcess.start({ plcs }, { env });
  for (const [i, [, , cause]] of cases.entries()) {
    using client = await proxy.connect(i);
    expect([await client.ask(WRITE), devices[i].requests.length]).toEqual(cause ? [exception(6, 11), 0] : [WRITE, 1]);
    expect((await proxy.status()).plcs[i].backend.lastError).toEqual(cause ? expect.stringContaining(cause) : null);
  }
  expect(devices[0].requests[0].socket.getPeerCertificate().subject.CN).toBe("gateway");
  await proxy.printed("the TLS handshake timed out");
});

test.concurrent("renewing under load drops only who is no longer allowed, and bad files change nothing", async () => {
  using pki = new Pki();
  using plc = await startTlsPlc(pki.server, { ca: pki.ca.cert });
  const [{ ca }, oldCa] = [pki, new Certificate("Old CA")];
  const [good, stolen, retired] = [ca.issue("good"), ca.issue("stolen"), oldCa.issue("retired")];
  const trust = (authorities, revoked) => ({
    ca: pki.write("clients.pem", authorities.map(({ cert }) => cert).join("")),
    crl: pki.write("crl.pem", authorities.map((authority) => authority.revoke(revoked)).join("")),
  });
  const entry = entryFor(plc, { listenTls: { ...pki.listenTls, ...trust([ca, oldCa], []) }, tls: pki.tls });
  await using proxy = await ProxyProcess.start({ plcs: [entry] });
  const connect = (certificate) => pki.connect(entry.listenPort, certificate);
  const leaving = [stolen, retired].map(connect);
  for (const client of leaving) expect(await outcome(client)).toEqual(WRITE);

  let [isRunning, writes] = [true, leaving.length];
  const shown = new Set();
  const work = async (reconnects) => {
    let client = connect(good);
    while (isRunning) {
      expect(await outcome(client)).toEqual(WRITE);
      writes++;
      if (!reconnects) continue;
      shown.add(client.socket.getPeerCertificate().subject.CN);
      client.socket.end();
      client = connect(good);
    }
    client.socket.destroy();
  };
  const load = Promise.all([false, false, true].map(work));
  const applied = (count) => Promise.race([load, proxy.printed("config.reload.applied", count)]);

  await until(() => shown.has("gateway"));
  const renewed = ca.issue("renewed", { names: [LOOPBACK] });
  pki.write("gateway.pem", renewed.cert);
  await proxy.printed("does not match");
  pki.write("gateway.key", renewed.key);
  await applied(1);
  await until(() => shown.has("renewed"));
  expect(leaving.map(({ socket }) => socket.destroyed)).toEqual([false, false]);
  trust([ca], [stolen]);
  await applied(2);
  await Promise.all(leaving.map(({ closed }) => closed));
  isRunning = false;
  await load;

  expect(messages(proxy, "client.dropped").sort().join()).toMatch(/retired is not from.*stolen is revoked/);
  expect([await outcome(connect(stolen)), await outcome(connect(retired))]).toEqual([CLOSED, CLOSED]);
  expect([plc.requests.length, plc.connectionCount]).toEqual([writes, 2]);
  expect(plc.requests.at(-1).socket.getPeerCertificate().subject.CN).toBe("renewed");
});

test.concurrent("a reload that turns TLS on leaves no plain connection, and the status moves to HTTPS", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const entry = entryFor(plc);
  await using proxy = await ProxyProcess.start({ plcs: [entry] });
  using client = await proxy.connect();
  await client.ask(WRITE);
  await proxy.status();
  const deviceClosed = once([...plc.sockets][0], "close").catch(() => {});
  const adminTls = pki.save("admin", pki.ca.issue("admin", { names: [LOOPBACK], until: 10 * DAY_MS }));
  await proxy.reload({ adminTls, plcs: [{ ...entry, listenTls: pki.listenTls, tls: pki.tls }] });
  await Promise.all([client.closed, deviceClosed]);
  expect(await proxy.status()).toEqual({ error: "this port speaks HTTPS" });

  const url = `https://${LOOPBACK}:${proxy.config.adminPort}`;
  const get = async (path) => (await fetch(url + path, { tls: { ca: pki.ca.cert }, keepalive: false })).text();
  const [page, status, metrics] = await Promise.all(["/", "/status.json", "/metrics"].map(get));
  expect(JSON.parse(status).certificates[0]).toMatchObject({ file: adminTls.cert, subject: "CN=admin" });
  expect(Number(metrics.match(/expiry_seconds{file=".*admin.pem"} (\d+)/)[1]) / 86_400).toBeCloseTo(10, 2);
  expect(page).toContain("admin.pem expires on");
  const checked = await cli(["check", "-c", proxy.file]);
  expect([checked.code, checked.stderr]).toEqual([0, expect.stringContaining("CN=admin expires on")]);
  expect([page, status, metrics, checked.stdout, proxy.stdout].join()).not.toContain(pki.server.key.split("\n")[2]);

  pki.save("admin", pki.ca.issue("admin 2", { names: [LOOPBACK] }));
  await proxy.printed("config.reload.applied", 2);
  using browser = pki.connect(proxy.config.adminPort);
  await once(browser.socket, "secureConnect");
  expect(browser.socket.getPeerCertificate().subject.CN).toBe("admin 2");
});

test.concurrent("the commands work over TLS, and the audit and the page say who wrote", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const { cert, key, ca } = pki.listenTls;
  const auditFile = pki.write("audit.jsonl", "");
  const entry = entryFor(plc, { name: "a", listenTls: pki.listenTls, writeRules: [{ roles: ["<op>"], address: 1 }] });
  await using proxy = await ProxyProcess.start({ adminToken: "t", adminTls: { cert, key }, auditFile, plcs: [entry] });
  const admin = [`${LOOPBACK}:${proxy.config.adminPort}`, "--token", "t", "--ca"];
  await using trace = new Child([...MBPROXY, "trace", "a", ...admin, ca]);
  await trace.printed("Tracing a");
  const hmi = pki.ca.issue("hmi", { role: "<op>" });
  using client = pki.connect(entry.listenPort, hmi);
  expect([await client.ask(WRITE), await client.ask(writeRegister(2, 1))]).toEqual([WRITE, exception(6, 1)]);
  await trace.printed("[refused");

  const [own, foreign] = [pki.save("hmi", hmi), pki.write("foreign.pem", new Certificate("Other CA").cert)];
  const reading = ["read", `${LOOPBACK}:${entry.listenPort}`, "1", "--cert", own.cert, "--key", own.key, "--ca"];
  const cases = [
    [["status", ...admin, ca], 0, "connected"],
    [["advise", ...admin, ca], 0, "a, from its last"],
    [[...reading, ca], 0, "0x0007"],
    [["status", ...admin, foreign], 1, "not from an authority"],
    [[...reading, foreign], 1, "not from an authority"],
    [[...reading, ca, "--server-name", "other.example"], 1, "does not hold that name"],
    [[...reading, "/nowhere"], 2, "--ca: /nowhere: cannot read"],
  ];
  for (const [args, code, text] of cases) {
    const result = await cli(args);
    expect([result.code, result.stdout + result.stderr]).toEqual([code, expect.stringContaining(text)]);
  }

  const url = `https://${admin[0]}/plcs/a`;
  const page = await (await fetch(url, { tls: { ca: pki.ca.cert }, headers: { Authorization: "Bearer t" } })).text();
  expect(page.split("<small>CN=hmi, role &lt;op&gt;</small>")).toHaveLength(4);
  await proxy.stop();
  expect(Bun.JSONL.parse(readFileSync(auditFile, "utf8"))).toMatchObject([
    { subject: "CN=hmi", role: "<op>", outcome: "acknowledged" },
    { subject: "CN=hmi", role: "<op>", outcome: "denied" },
  ]);
});
