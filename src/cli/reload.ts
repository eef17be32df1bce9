// A signal has no answer, so the running proxy leaves its verdict on a reload in a file.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describeError, UsageError } from "../base/errors.ts";
import { type Command, integerOption, parseArguments, requireValid } from "./command.ts";

/** A big config may take a minute to load. */
const PATIENCE_MS = 70_000;

function verdictPath(): string | undefined {
  const folder = process.env.RUNTIME_DIRECTORY?.split(":")[0];
  return folder ? join(folder, "reload.json") : undefined;
}

export function answerReload(errors: readonly string[]): void {
  const path = verdictPath();
  if (!path) return;
  writeFile(`${path}.tmp`, JSON.stringify(errors))
    .then(() => rename(`${path}.tmp`, path))
    .catch((error: unknown) => console.error(`mbproxy: cannot write ${path}: ${describeError(error)}`));
}

export const reload: Command = {
  summary: "Have a running proxy reload, and wait for its verdict",
  usage: `mbproxy reload PID

This is what systemctl reload runs. Both processes need the same RUNTIME_DIRECTORY, which systemd sets.
Exits 0 once the config is in force, and 2 with the errors if the proxy has rejected it.`,

  async run(args) {
    const [given] = parseArguments(args, [], 1).positionals;
    if (given === undefined) throw new UsageError("reload needs the PID of a running proxy");
    const pid = integerOption("PID", given, 1, 2 ** 22);
    const path = verdictPath();
    if (!path) throw new UsageError("reload needs RUNTIME_DIRECTORY; without systemd, save the file or send SIGHUP");
    rmSync(path, { force: true });
    process.kill(pid, "SIGHUP");
    for (const endAt = performance.now() + PATIENCE_MS; !existsSync(path); await Bun.sleep(20)) {
      process.kill(pid, 0);
      if (performance.now() > endAt) throw new Error(`process ${pid} gave no verdict`);
    }
    const errors: string[] = JSON.parse(readFileSync(path, "utf8"));
    if (errors.length > 0) requireValid("the new config", { errors, warnings: [] });
    return 0;
  },
};
