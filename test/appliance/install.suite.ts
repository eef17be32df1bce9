// Needs dist/release, from `bun run release`.
import { expect, test } from "bun:test";
import { existsSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { entryFor, execute, ProxyProcess, ROOT, requireProgram, scratch, succeed } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";
import { read, registers } from "../support/wire.ts";

const RELEASE = join(ROOT, "dist/release");
const BINARY = join(RELEASE, "mbproxy-linux-x64");

async function expectToProxy(command, options = {}) {
  using plc = await TcpPlc.start();
  plc.registers[5] = 0x1234;
  const config = { bcdTags: { global: [{ address: 5 }] }, plcs: [entryFor(plc)] };
  await using proxy = new ProxyProcess(config, { command, ...options });
  await proxy.printed("startup.ready", 1, 120_000);
  using client = await proxy.connect();
  expect(await client.ask(read(5))).toEqual(registers([1234]));
  expect(await (await proxy.fetch("/")).text()).toContain("The PLC is healthy");
  expect(await proxy.stop()).toBe(0);
}

test("the release has five binaries, each trimmed, and its checksums hold", async () => {
  const checked = await succeed(["sha256sum", "--check", "SHA256SUMS"], { cwd: RELEASE });
  const binaries = checked.match(/^mbproxy-[^:]+/gm);
  expect(binaries).toHaveLength(5);
  // Untrimmed, one has 160 MB. The benchmark judges the size.
  for (const name of binaries) expect(statSync(join(RELEASE, name)).size).toBeLessThan(120e6);
});

test("the arm64 binary proxies under qemu-user", async () => {
  const qemu = requireProgram("qemu-aarch64", "apt-get install qemu-user libc6-arm64-cross");
  await expectToProxy([qemu, "-L", "/usr/aarch64-linux-gnu", join(RELEASE, "mbproxy-linux-arm64")]);
});

test("the x64 binary proxies on a processor without AVX, as small industrial PCs have", async () => {
  await expectToProxy([requireProgram("qemu-x86_64", "apt-get install qemu-user"), "-cpu", "Nehalem", BINARY]);
});

test("the binary ignores a .env and a bunfig.toml in its working folder", async () => {
  using folder = scratch();
  folder.write(".env", "MBPROXY__ADMINPORT=broken");
  folder.write("bunfig.toml", 'preload = ["./missing.ts"]');
  await expectToProxy([BINARY], { cwd: folder.path });
});

test("the install script never overwrites a config, and replaces nothing while it is invalid", async () => {
  using root = scratch();
  const install = () => execute([join(RELEASE, "install.sh"), BINARY], { env: { DESTDIR: root.path } });
  const [binary, config] = ["usr/local/bin/mbproxy", "etc/mbproxy/mbproxy.json"];
  const contentOf = (name) => readFileSync(join(root.path, name), "utf8");
  expect(await install()).toMatchObject({ code: 0 });
  expect(statSync(join(root.path, config)).mode & 0o777).toBe(0o640);

  root.write(binary, "the old binary");
  root.write(config, '{"plcs": [], "adminPort": "mine"}');
  expect(await install()).toMatchObject({ code: 2, stderr: expect.stringContaining("adminPort") });
  expect(contentOf(binary)).toBe("the old binary");

  root.write("etc/mbproxy/other.json", "{}");
  for (const line of ['"-c  /etc/mbproxy/other.json" \r', "--config=/etc/mbproxy/other.json", "-c /absent", "-x"]) {
    root.write("etc/mbproxy/environment", `MBPROXY__ADMINPORT=9090\nMBPROXY_RUN=${line}\n`);
    expect([line, (await install()).code, contentOf(binary)]).toEqual([line, 2, "the old binary"]);
  }

  root.write("etc/mbproxy/environment", 'MBPROXY__ADMINPORT="9090"\n');
  expect(await install()).toMatchObject({ code: 0 });
  expect(contentOf(config)).toContain("mine");
  expect(await succeed([join(root.path, binary), "--version"])).toStartWith("mbproxy");
});

test("the service gets serial ports only while its config names one, and only of the kinds named", async () => {
  using root = scratch();
  const units = join(root.path, "etc/systemd/system");
  const accessWith = async (paths) => {
    const plcs = paths.map((path, i) => ({ name: `p${i}`, listenPort: 5020 + i, serial: { path } }));
    root.write("etc/mbproxy/mbproxy.json", JSON.stringify({ plcs }));
    await succeed([join(RELEASE, "install.sh"), BINARY], { env: { DESTDIR: root.path } });
    const dropIn = join(units, "mbproxy.service.d/serial.conf");
    return existsSync(dropIn) ? readFileSync(dropIn, "utf8").match(/^(Device|Private|Supp).*/gm) : undefined;
  };
  await succeed([join(RELEASE, "install.sh"), BINARY], { env: { DESTDIR: root.path } });
  const opened = ["PrivateDevices=no", "DevicePolicy=closed", "SupplementaryGroups=dialout"];
  const usb = [...opened, "DeviceAllow=char-ttyUSB rw", "DeviceAllow=char-ttyACM rw"];
  expect(await accessWith(["/dev/ttymxc9", "/dev/ttymxc9"])).toEqual([...opened, "DeviceAllow=/dev/ttymxc9 rw"]);
  expect(await accessWith(["/dev/serial/by-id/usb-Absent-if00-port0"])).toEqual(usb);

  const unit = join(units, "mbproxy.service");
  root.write(
    "etc/systemd/system/mbproxy.service",
    readFileSync(unit, "utf8").replaceAll("/usr/local/bin/mbproxy", BINARY),
  );
  const { code, stderr } = await execute(["systemd-analyze", "verify", unit]);
  expect([code, stderr.split("\n").filter((line) => line.includes("mbproxy"))]).toEqual([0, []]);

  expect(await accessWith([])).toBeUndefined();
  root.write("etc/mbproxy/environment", 'MBPROXY_RUN="--serial=/dev/ttyUSB9 --listen 502"\n');
  expect(await accessWith([])).toEqual(usb);
});

test("systemd-analyze accepts the unit", async () => {
  using folder = scratch();
  const text = readFileSync(join(RELEASE, "mbproxy.service"), "utf8").replaceAll("/usr/local/bin/mbproxy", BINARY);
  const analyze = requireProgram("systemd-analyze", "apt-get install systemd");
  const { code, stderr } = await execute([analyze, "verify", folder.write("mbproxy.service", text)]);
  expect([code, stderr.split("\n").filter((line) => line.includes("mbproxy"))]).toEqual([0, []]);
});

test("installed from a packed tarball, the mbproxy command proxies with only Node on PATH", async () => {
  using folder = scratch();
  const npm = requireProgram("npm", "apt-get install npm");
  const tarball = (await succeed([npm, "pack", "--silent", "--pack-destination", folder.path], { cwd: ROOT })).trim();
  await succeed([npm, "install", "--global", "--prefix", folder.path, join(folder.path, tarball)]);
  for (const name of ["node", "npx", "sh", "dirname", "realpath"])
    symlinkSync(Bun.which(name), join(folder.path, "bin", name));
  folder.write(".env", "MBPROXY__ADMINPORT=broken");
  folder.write("bunfig.toml", 'preload = ["./missing.ts"]');
  await expectToProxy([join(folder.path, "bin/mbproxy")], {
    cwd: folder.path,
    env: { PATH: join(folder.path, "bin") },
  });
});

test("installed from a git URL, the mbproxy command proxies", async () => {
  using folder = scratch();
  await succeed(["npm", "install", "--global", "--install-links", "--prefix", folder.path, `git+file://${ROOT}`]);
  await expectToProxy([join(folder.path, "bin/mbproxy")], { cwd: folder.path });
  expect(await succeed([join(folder.path, "bin/mbproxy"), "--version"])).toMatch(/\([\da-f]{7,}\)/);
});
