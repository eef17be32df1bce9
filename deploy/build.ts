// Compiles dist/mbproxy for this machine. Further arguments go to `bun build`.
import { join } from "node:path";

export const ROOT = join(import.meta.dir, "..");

const FLAGS = [
  "--compile",
  "--minify",
  // Leaves out the unused parts of Bun, some two fifths of the file. It is experimental, so the suites run on the binary.
  "--trim",
  // Halves the time to start. --aot would also save memory, but relays more slowly and cannot cross-compile.
  "--bytecode",
  // The JIT waits eight times as long before it compiles a function, which lowers the peak of memory.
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
