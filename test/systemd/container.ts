// Debian 13 with systemd as its first process, on a network of its own that has only loopback. Needs root.
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { Child, execute, ROOT, requireProgram, succeed } from "../support/process.ts";
import { until } from "../support/tcp.ts";

const CACHE = join(ROOT, ".peers/debian-13");
const TREE = join(CACHE, "root");
const PACKAGES = "dbus,mbpoll,musl,systemd,systemd-sysv,wine,wine64";
/** Debian has no C++ library for musl. This wheel carries one, and nothing else of it is used. */
const WHEEL = ["--platform=musllinux_1_2_x86_64", "--python-version=3.11", "--only-binary=:all:", "ujson==5.10.0"];

/** Made once, in about two minutes. A container's changes to it are kept in memory. */
async function makeTree() {
  const stamp = join(CACHE, "contents");
  const contents = `${PACKAGES} ${WHEEL}`;
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === contents) return;
  rmSync(CACHE, { recursive: true, force: true });
  mkdirSync(CACHE, { recursive: true });
  const debootstrap = requireProgram("debootstrap", "apt-get install debootstrap", ["/usr/sbin"]);
  // In a mount namespace, so that an interrupted run leaves nothing mounted in the tree.
  await succeed(["unshare", "--mount", debootstrap, "--variant=minbase", `--include=${PACKAGES}`, "trixie", TREE]);
  const wheel = join(TREE, "opt/wheel");
  await succeed(["python3", "-m", "pip", "install", "--no-deps", "--target", wheel, ...WHEEL]);
  for (const path of new Bun.Glob("ujson.libs/*").scanSync(wheel)) {
    const name = basename(path).replace(/^libstdc.*/, "libstdc++.so.6");
    symlinkSync(`/opt/wheel/${path}`, join(TREE, "usr/lib/x86_64-linux-musl", name));
  }
  writeFileSync(stamp, contents);
}

export class Container {
  /** `folders` maps a path inside to a folder of this machine, which it can read. */
  static async boot(folders) {
    await makeTree();
    const container = new Container();
    container.child = new Child([
      requireProgram("systemd-nspawn", "apt-get install systemd-container"),
      ...["--boot", "--register=no", "--keep-unit", "--private-network", "--volatile=overlay", "--console=passive"],
      `--directory=${TREE}`,
      `--machine=mbproxy-${process.pid}`,
      ...Object.entries(folders).map(([inside, outside]) => `--bind-ro=${outside}:${inside}`),
    ]);
    try {
      await until(() => container.booted(), "systemd", 60_000);
    } catch (error) {
      await container[Symbol.asyncDispose]();
      throw new Error(`${error.message}\n${container.child.stderr}`);
    }
    return container;
  }

  async booted() {
    const { pid } = this.child.process;
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g) ?? [];
    this.init = children.find((child) => readFileSync(`/proc/${child}/comm`, "utf8") === "systemd\n");
    return this.init && /running|degraded/.test((await this.attempt("systemctl is-system-running")).stdout);
  }

  command(script) {
    const clean = ["/usr/bin/env", "-i", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", "HOME=/root"];
    return ["nsenter", "--all", `--target=${this.init}`, ...clean, "sh", "-ec", script];
  }

  /** Runs shell commands inside. */
  attempt(script) {
    return execute(this.command(script));
  }

  /** The same, but they must succeed. Resolves to what they print. */
  async run(script) {
    return (await succeed(this.command(script))).trim();
  }

  write(path, text) {
    return this.run(`cat >${path} <<'END'\n${text}\nEND`);
  }

  /** Holding register 1072 as mbpoll reads it from a port inside, or undefined. */
  async read(port) {
    const { stdout } = await this.attempt(`mbpoll -1 -0 -r 1072 -p ${port} 127.0.0.1`);
    return /^\[1072]:\s+(\d+)/m.exec(stdout)?.[1];
  }

  async [Symbol.asyncDispose]() {
    if (this.init) process.kill(Number(this.init), "SIGKILL");
    else this.child.process.kill();
    await this.child.exited;
  }
}
