// The release's files on a machine with systemd. Needs dist/release. Each test goes on from the one before it.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { join } from "node:path";
import { version } from "../../package.json";
import { Certificate } from "../support/certificates.ts";
import { ROOT } from "../support/process.ts";
import { buildPreviousPackage, buildRelease } from "../support/released.ts";
import { until } from "../support/tcp.ts";
import { Container } from "./container.ts";

const INSTALL = `dpkg --install /release/mbproxy_${version}_amd64.deb`;
const CONFIG = "/etc/mbproxy/mbproxy.json";
const DROP_INS = "/etc/systemd/system/mbproxy.service.d";
const INVALID = '{"plcs": 5}';
/** The simulator holds 0x1234 in register 1072. */
const [DECODED, RAW] = ["1234", "4660"];
const config = ({ tagged = true, listenPort = 502 } = {}) =>
  JSON.stringify({
    adminPort: 0,
    bcdTags: { global: tagged ? [{ address: 1072 }] : [] },
    plcs: [{ name: "plc", listenPort, host: "127.0.0.1", port: 15020 }],
  });

const ca = new Certificate("Plant CA");
let machine = null;
const show = (property) => machine.run(`systemctl show --value --property=${property} mbproxy`);
const journal = (priority) =>
  machine.run(`journalctl --sync; journalctl -o cat -t mbproxy -p ${priority}..${priority}`);
const runningBinary = async () => machine.run(`readlink /proc/${await show("MainPID")}/exe`);
const serves = (value, port = 502, timeoutMs = 20_000) =>
  until(async () => (await machine.read(port)) === value, `${value} on port ${port}`, timeoutMs);

beforeAll(async () => {
  machine = await Container.boot({
    "/release": join(ROOT, "dist/release"),
    "/old": await buildRelease(),
    "/previous": await buildPreviousPackage(),
  });
  await machine.run("systemd-run /release/mbproxy-linux-x64 simulate");
  await serves(RAW, 15020);
}, 900_000);
afterAll(() => machine?.[Symbol.asyncDispose]());

test("the package installs a config that only the service can read, and starts nothing", async () => {
  await machine.run(INSTALL);
  expect(await machine.run(`stat -c '%U %G %a' ${CONFIG}`)).toBe("root mbproxy 640");
  expect([await show("ActiveState"), await show("UnitFileState")]).toEqual(["inactive", "disabled"]);
  expect((await machine.attempt("/release/install.sh /release/mbproxy-linux-x64")).stderr).toContain("package is");
});

test("a start with a bad config fails, and the journal has the cause as an error", async () => {
  await machine.write(CONFIG, INVALID);
  expect((await machine.attempt("systemctl start mbproxy")).code).toBe(1);
  expect(await journal("err")).toContain("plcs (line 1): must be a list");
  await machine.run("systemctl stop mbproxy");
});

test("once it has started it proxies on port 502, and not as root", async () => {
  await machine.write(CONFIG, config());
  await machine.run("systemctl enable --now mbproxy");
  expect(await machine.read(502)).toBe(DECODED);
  expect(await machine.run(`stat -c %U /proc/${await show("MainPID")}`)).toBe("mbproxy");
  expect(await journal("info")).toMatch(/^\{"level":30,.*mbproxy.startup.ready/m);
});

test("a reload that is asked for during the start does not end it", async () => {
  await machine.run("systemctl stop mbproxy; systemctl start --no-block mbproxy");
  await machine.attempt("systemctl reload mbproxy");
  await serves(DECODED);
  expect([await show("NRestarts"), await show("Result")]).toEqual(["0", "success"]);
});

test("a reload of a bad config fails and shows why, the old one serves on, and a good one is taken", async () => {
  const pid = await show("MainPID");
  await machine.write(CONFIG, INVALID);
  expect((await machine.attempt("systemctl reload mbproxy")).code).toBe(1);
  await until(async () => (await show("StatusText")).includes("must be a list"));
  expect(await journal("err")).toContain("mbproxy.config.reload.rejected");
  expect(await machine.read(502)).toBe(DECODED);

  await machine.write(CONFIG, config({ tagged: false }));
  await machine.run("systemctl reload mbproxy");
  await serves(RAW);
  expect([await show("StatusText"), await show("MainPID")]).toEqual(["Serving", pid]);
  const reloads = async () => (await journal("info")).split("config.reload.applied").length;
  await Bun.sleep(1000);
  const before = await reloads();
  await machine.run("systemctl reload mbproxy");
  await until(async () => (await reloads()) > before, "a reload of an unchanged file");
});

test("a reload fails if the service rejects a file that root can load", async () => {
  const plcs = [{ ...JSON.parse(config()).plcs[0], tls: { ca: "/etc/mbproxy/secret.pem" } }];
  await machine.write(plcs[0].tls.ca, ca.cert);
  await machine.write(CONFIG, JSON.stringify({ adminPort: 0, plcs }));
  await machine.run(`chmod 600 ${plcs[0].tls.ca}; mbproxy run --check -c ${CONFIG}`);
  expect([(await machine.attempt("systemctl reload mbproxy")).code, await machine.read(502)]).toEqual([1, RAW]);
});

test("a restart after a rejected edit runs the saved config, and says so", async () => {
  await machine.write(CONFIG, INVALID);
  await machine.run("systemctl restart mbproxy");
  expect([await machine.read(502), await show("StatusText")]).toEqual([RAW, expect.stringContaining("must be a list")]);
  await machine.write(CONFIG, config({ tagged: false }));
  await machine.run("systemctl reload mbproxy");
  expect(await machine.run("ls /var/lib/mbproxy")).toBe("history.jsonl\nlast-good-config.json");
});

test("the watchdog leaves a healthy proxy alone, and restarts one that hangs", async () => {
  expect(await show("WatchdogUSec")).toBe("30s");
  await machine.run(`mkdir -p ${DROP_INS}`);
  await machine.write(`${DROP_INS}/quick.conf`, "[Service]\nWatchdogSec=3");
  await machine.run("systemctl daemon-reload; systemctl restart mbproxy");
  const pid = await show("MainPID");
  await Bun.sleep(7000);
  expect(await show("MainPID")).toBe(pid);
  await machine.run(`kill -STOP ${pid}`);
  await serves(RAW);
  expect([await show("NRestarts"), await machine.run("journalctl -u mbproxy")]).toEqual([
    "1",
    expect.stringContaining("Watchdog timeout"),
  ]);
  await machine.run(`rm ${DROP_INS}/quick.conf`);
});

test("an upgrade keeps the config, and restarts the service only if the config is valid", async () => {
  const pid = await show("MainPID");
  await machine.write(CONFIG, INVALID);
  expect(await machine.attempt(INSTALL)).toMatchObject({ code: 1, stderr: expect.stringContaining("not restarted") });
  expect([await show("MainPID"), await machine.read(502)]).toEqual([pid, RAW]);
  await machine.write(CONFIG, config());
  await machine.run("dpkg --configure mbproxy");
  expect(await show("MainPID")).not.toBe(pid);
  expect([await machine.run(`cat ${CONFIG}`), await machine.read(502)]).toEqual([config(), DECODED]);
});

test("the package opens a serial port to the service only while the config names one", async () => {
  await machine.run("systemd-run script -c 'tty >/run/port; sleep 600' /dev/null");
  const path = await until(async () => (await machine.attempt("cat /run/port")).stdout.trim());
  await machine.run(`chgrp dialout ${path}; chmod 660 ${path}`);
  const plcs = [{ name: "meter", listenPort: 502, serial: { path } }];
  const holdsPort = async () => {
    await machine.read(502);
    return (await machine.attempt(`readlink /proc/${await show("MainPID")}/fd/*`)).stdout.includes(path);
  };
  await machine.write(CONFIG, JSON.stringify({ adminPort: 0, plcs }));
  await machine.run("systemctl restart mbproxy");
  expect([await show("PrivateDevices"), await holdsPort()]).toEqual(["yes", false]);
  await machine.run("dpkg-reconfigure mbproxy");
  expect([await show("PrivateDevices"), await holdsPort()]).toEqual(["no", true]);
  await machine.write(CONFIG, config());
  await machine.run("dpkg-reconfigure mbproxy");
  expect([await show("PrivateDevices"), await show("SupplementaryGroups")]).toEqual(["yes", ""]);
});

test("removing stops it and keeps the config, and purging deletes that", async () => {
  await machine.run("dpkg --remove mbproxy");
  expect([await show("LoadState"), await machine.read(502)]).toEqual(["not-found", undefined]);
  expect(await machine.run(`cat ${CONFIG}`)).toBe(config());
  await machine.run("dpkg --purge mbproxy");
  expect(await machine.run("find /etc /usr/bin /usr/local /var/lib -name 'mbproxy*' ! -name '*.service.d'")).toBe("");
});

test("the package upgrades the previous one, with a warning, though a revocation list has expired", async () => {
  await machine.run("dpkg --install /previous/dist/mbproxy_0.1.0_amd64.deb");
  const { cert, key } = ca.issue("gateway");
  const files = { cert, key, ca: ca.cert, crl: ca.revoke([], { until: -1000 }) };
  for (const [kind, text] of Object.entries(files)) await machine.write(`/etc/mbproxy/${kind}`, text);
  const document = JSON.parse(config());
  const listenTls = { cert: "cert", key: "key", ca: "ca", crl: "crl" };
  document.plcs.push({ name: "secured", listenPort: 802, host: "127.0.0.1", port: 15021, listenTls });
  await machine.write(CONFIG, JSON.stringify(document));
  await machine.run("systemctl enable --now mbproxy");
  const pid = await show("MainPID");
  expect(await machine.attempt(INSTALL)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/warning: .*list expired/),
  });
  expect([(await show("MainPID")) === pid, await machine.read(502)]).toEqual([false, DECODED]);
  await machine.run("dpkg --purge mbproxy; rm -rf /etc/mbproxy");
});

async function installRelease() {
  await machine.run("/old/deploy/install.sh /old/dist/mbproxy");
  await machine.write(CONFIG, config());
  await machine.run("systemctl enable --now mbproxy");
  await serves(DECODED);
  expect(await show("Type")).toBe("exec");
}

test("the package takes over from the install.sh of release 0.1.0, with the config kept", async () => {
  await installRelease();
  await machine.run(INSTALL);
  expect([await runningBinary(), await show("Type")]).toEqual(["/usr/bin/mbproxy", "notify"]);
  expect([await machine.run(`cat ${CONFIG}`), await machine.read(502)]).toEqual([config(), DECODED]);
  const links = "readlink -e /usr/local/bin/mbproxy /etc/systemd/system/multi-user.target.wants/mbproxy.service";
  expect(await machine.run(links)).toBe("/usr/bin/mbproxy\n/usr/lib/systemd/system/mbproxy.service");
  await machine.run("dpkg --purge mbproxy");
  expect(await machine.run("find /etc /usr/bin /usr/local /var/lib -name 'mbproxy*' ! -name '*.service.d'")).toBe("");
});

test("install.sh upgrades release 0.1.0 too, and does not put that binary under today's unit", async () => {
  await installRelease();
  await machine.run("/release/install.sh /release/mbproxy-linux-x64");
  expect([await show("Type"), await machine.read(502)]).toEqual(["notify", DECODED]);
  expect((await machine.attempt("/release/install.sh /old/dist/mbproxy")).stderr).toContain("older than this script");
});

test("the musl binary proxies a read, and tells systemd that it is ready", async () => {
  await machine.run("/release/install.sh /release/mbproxy-linux-x64-musl; systemctl reload mbproxy");
  expect(await machine.read(502)).toBe(DECODED);
  const maps = await machine.run(`cat /proc/${await show("MainPID")}/maps`);
  expect([maps.includes("linux-musl/libc.so"), maps.includes("linux-gnu")]).toEqual([true, false]);
});

test("the Windows binary proxies a read under Wine", async () => {
  await machine.write("/root/windows.json", config({ listenPort: 5020 }));
  await machine.run("systemd-run -p User=root wine /release/mbproxy-windows-x64.exe run -c 'Z:\\root\\windows.json'");
  expect(await serves(DECODED, 5020, 170_000)).toBe(true);
});
