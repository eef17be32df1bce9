// Needs dist/release, from `bun run release`, and root. test/systemd installs the package.
import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { version } from "../../package.json";
import { Child, execute, ROOT, requireProgram, scratch, succeed } from "../support/process.ts";
import { until } from "../support/tcp.ts";

const RELEASE = join(ROOT, "dist/release");
const NOTICES = readFileSync(join(RELEASE, "THIRD-PARTY-NOTICES.txt"), "utf8");
const ARCHITECTURES = [
  ["amd64", "x64"],
  ["arm64", "arm64"],
];

async function expectBinaryAndNotices(root, target) {
  await succeed(["cmp", join(root, "usr/bin/mbproxy"), join(RELEASE, `mbproxy-linux-${target}`)]);
  expect(readFileSync(join(root, "usr/share/doc/mbproxy/copyright"), "utf8")).toBe(NOTICES);
}

/** Reads the image in one of its two forms, and resolves to a folder that runc can run. */
async function unpack(folder, architecture, form) {
  const [image, bundle] = [`${join(folder.path, "image")}:it`, join(folder.path, "bundle")];
  const source = `${form}:${join(RELEASE, `mbproxy_${version}_${architecture}.image.tar`)}`;
  await succeed([requireProgram("skopeo", "apt-get install skopeo"), "copy", source, `oci:${image}`]);
  await succeed([requireProgram("umoci", "apt-get install umoci"), "unpack", "--image", image, bundle]);
  return bundle;
}

test("the notices have Bun, and every package that the bundler takes code from", async () => {
  using folder = scratch();
  await succeed([process.execPath, "build", "src/main.ts", "--target=bun", "--outdir", folder.path], { cwd: ROOT });
  const comments = readFileSync(join(folder.path, "main.js"), "utf8").matchAll(
    /^\/\/ .*node_modules\/((?:@[^/]+\/)?[^/]+)/gm,
  );
  const bundled = new Set([...comments].map(([, name]) => name));
  expect(bundled).toContain("valibot");
  expect([...bundled, "Bun"].filter((name) => !NOTICES.includes(`=\n${name}`))).toEqual([]);
  expect(NOTICES).toContain("JavaScriptCore");
});

test.each(ARCHITECTURES)("the %s package has its binary and the notices", async (architecture, target) => {
  using folder = scratch();
  const file = join(RELEASE, `mbproxy_${version}_${architecture}.deb`);
  expect(await succeed(["dpkg-deb", "--field", file, "Architecture"])).toBe(`${architecture}\n`);
  await succeed(["dpkg-deb", "--extract", file, folder.path]);
  await expectBinaryAndNotices(folder.path, target);
});

test("lintian finds no error in the package that its overrides do not explain", async () => {
  const lintian = requireProgram("lintian", "apt-get install lintian");
  await succeed([lintian, "--fail-on", "error", join(RELEASE, `mbproxy_${version}_amd64.deb`)]);
});

test("the arm64 image reads as an OCI archive, and its binary runs on its own libraries", async () => {
  using folder = scratch();
  const root = join(await unpack(folder, "arm64", "oci-archive"), "rootfs");
  await expectBinaryAndNotices(root, "arm64");
  expect(await succeed(["qemu-aarch64", "-L", root, join(root, "usr/bin/mbproxy"), "--version"])).toContain(version);
});

test("the amd64 image reads as Docker's, and proxies under runc, read-only and not as root", async () => {
  using folder = scratch();
  const bundle = await unpack(folder, "amd64", "docker-archive");
  await expectBinaryAndNotices(join(bundle, "rootfs"), "x64");
  const plcs = [{ name: "plc", listenPort: 5020, host: "plc.test", port: 15020 }];
  const files = {
    "/etc/mbproxy/mbproxy.json": JSON.stringify({ bcdTags: { global: [{ address: 1072 }] }, plcs }),
    "/etc/hosts": "127.0.0.1 plc.test\n",
  };
  const settings = JSON.parse(readFileSync(join(bundle, "config.json"), "utf8"));
  expect(settings.linux.namespaces).toContainEqual({ type: "network" });
  settings.process.terminal = false;
  settings.root.readonly = true;
  settings.mounts = settings.mounts.filter(({ type }) => type !== "cgroup");
  for (const [destination, text] of Object.entries(files)) {
    const source = folder.write(basename(destination), text);
    settings.mounts.push({ destination, source, type: "bind", options: ["bind", "ro"] });
  }
  writeFileSync(join(bundle, "config.json"), JSON.stringify(settings));

  const runc = [requireProgram("runc", "apt-get install runc", ["/usr/sbin"]), "--root", join(folder.path, "runc")];
  const name = basename(folder.path);
  await using stack = new AsyncDisposableStack();
  stack.defer(() => execute([...runc, "delete", "--force", name]));
  const proxy = new Child([...runc, "run", "--bundle", bundle, name]);
  await proxy.printed("startup.ready");
  await new Child([...runc, "exec", name, "mbproxy", "simulate"]).printed("listening");
  const { pid } = JSON.parse(await succeed([...runc, "state", name]));
  expect(readFileSync(`/proc/${pid}/status`, "utf8")).toMatch(/^Uid:\s+65532\s/m);
  const poll = ["nsenter", "--net", `--target=${pid}`, ..."mbpoll -1 -0 -r 1072 -o 5 -p 5020 127.0.0.1".split(" ")];
  // The proxy started before its PLC, so it may be waiting to connect again.
  const answered = await until(async () => /\[1072]:\s+(\d+)/.exec((await execute(poll)).stdout), "a reply", 60_000);
  expect(answered[1]).toBe("1234");
  expect(await proxy.stop()).toBe(0);
});
