// mbproxy as a process: the compiled binary that MBPROXY_BIN names, or else the source.
import { mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { freePort, LOOPBACK, TcpClient, until } from "./tcp.ts";

export const ROOT = join(import.meta.dir, "../..");
export const MBPROXY = process.env.MBPROXY_BIN
  ? [resolve(process.env.MBPROXY_BIN)]
  : [process.execPath, join(ROOT, "src/main.ts")];

/** A program's path. A missing one fails the suite, which must never pass by skipping. */
export function requireProgram(name, installCommand, extraFolders = []) {
  const path = Bun.which(name, { PATH: [process.env.PATH, ...extraFolders].join(":") });
  if (!path) throw new Error(`${name} is missing; install it with \`${installCommand}\``);
  return path;
}

/** Runs a program to its end. */
export async function execute(command, options) {
  const child = new Child(command, options);
  return { code: await child.exited, stdout: child.stdout, stderr: child.stderr };
}

/** Returns the standard output, and throws unless the exit code is 0. */
export async function succeed(command, options) {
  const { code, stdout, stderr } = await execute(command, options);
  if (code !== 0) throw new Error(`${command.join(" ")} exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** A folder that goes away at the end of a `using` block. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), "mbproxy-"));
  return {
    path,
    write(name, content) {
      writeFileSync(join(path, name), content);
      return join(path, name);
    },
    [Symbol.dispose]: () => rmSync(path, { recursive: true, force: true }),
  };
}

/** A program that runs until it ends or its `await using` block does. */
export class Child {
  stdout = "";
  stderr = "";

  constructor(command, { env, ...options } = {}) {
    this.process = Bun.spawn(command, { stdout: "pipe", stderr: "pipe", env: { ...process.env, ...env }, ...options });
    const gather = async (name) => {
      if (!(this.process[name] instanceof ReadableStream)) return;
      for await (const text of this.process[name].pipeThrough(new TextDecoderStream())) this[name] += text;
    };
    this.exited = Promise.all([this.process.exited, gather("stdout"), gather("stderr")]).then(([code]) => code);
  }

  /** Resolves once the output holds `text`, `count` times. */
  printed(text, count = 1, timeoutMs = undefined) {
    return until(
      () => {
        if (this.stdout.split(text).length > count) return true;
        if (this.process.exitCode) throw new Error(`exited before "${text}":\n${this.stdout}${this.stderr}`);
      },
      `"${text}"`,
      timeoutMs,
    );
  }

  stop(signal = "SIGTERM") {
    this.process.kill(signal);
    return this.exited;
  }

  async [Symbol.asyncDispose]() {
    await this.stop("SIGKILL");
  }
}

/** Runs a command of mbproxy's to its end. */
export function cli(args, options) {
  return execute([...MBPROXY, ...args], options);
}

/** A config entry for a device on loopback, with a free port to listen on. */
export const entryFor = (device, keys = {}) => ({
  name: `plc-${device.port}`,
  listenPort: freePort(),
  host: LOOPBACK,
  port: device.port,
  ...keys,
});

/** `mbproxy run` on a config file of its own, listening on loopback only. */
export class ProxyProcess extends Child {
  parsedLines = [];

  static async start(config, options) {
    const proxy = new ProxyProcess(config, options);
    await proxy.printed("mbproxy.startup.ready");
    return proxy;
  }

  constructor(config, { command = MBPROXY, ...options } = {}) {
    const folder = scratch();
    const base = { listenHost: LOOPBACK, adminHost: LOOPBACK, adminPort: freePort() };
    const file = folder.write("mbproxy.json", JSON.stringify({ ...base, ...config }));
    super([...command, "run", "-c", file], options);
    Object.assign(this, { folder, base, file, config: { ...base, ...config } });
  }

  /** The log lines so far with this event, less its `mbproxy.` prefix. */
  events(name) {
    const newLines = this.stdout.split("\n").slice(this.parsedLines.length, -1);
    for (const line of newLines) this.parsedLines.push(JSON.parse(line));
    return this.parsedLines.filter(({ event }) => event === `mbproxy.${name}`);
  }

  /** Renames a new config over the old, and resolves once it is in force. */
  async reload(config) {
    const count = this.events("config.reload.applied").length;
    this.config = { ...this.base, ...config };
    renameSync(this.folder.write("next.json", JSON.stringify(this.config)), this.file);
    await this.printed("mbproxy.config.reload.applied", count + 1);
  }

  connect(index = 0) {
    return TcpClient.connect(this.config.plcs[index].listenPort);
  }

  fetch(path, init) {
    return fetch(`http://${LOOPBACK}:${this.config.adminPort}${path}`, init);
  }

  async status() {
    return (await this.fetch("/status.json")).json();
  }

  async [Symbol.asyncDispose]() {
    await super[Symbol.asyncDispose]();
    this.folder[Symbol.dispose]();
  }
}
