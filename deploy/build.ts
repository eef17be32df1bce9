// Compiles dist/mbproxy for this machine. Further arguments go to `bun build`.
import { join } from "node:path";

export const ROOT = join(import.meta.dir, "..");

const FLAGS = [
  "--compile",
  "--minify",
  // docs/performance.md has what each of these buys, and why --aot is not among them.
  "--trim",
  "--bytecode",
  "--compile-jit-policy=8",
  "--format=esm",
  // Otherwise the binary would obey a .env or bunfig.toml that happens to lie in its working folder.
  "--no-compile-autoload-dotenv",
  "--no-compile-autoload-bunfig",
];

function commit(): string {
  if (!Bun.which("git")) return "unknown";
  const { stdout } = Bun.spawnSync(["git", "describe", "--always", "--dirty", "--exclude=*"], { cwd: ROOT });
  return stdout.toString().trim() || "unknown";
}

export function build(outfile: string, extraFlags: readonly string[] = []): void {
  const stamp = `--define=process.env.MBPROXY_COMMIT="${commit()}"`;
  const command = [process.execPath, "build", "src/main.ts", ...FLAGS, stamp, ...extraFlags, "--outfile", outfile];
  const { success } = Bun.spawnSync(command, { cwd: ROOT, stdout: "inherit", stderr: "inherit" });
  if (!success) throw new Error(`building ${outfile} failed`);
}

if (import.meta.main) build("dist/mbproxy", process.argv.slice(2));
