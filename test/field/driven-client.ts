// A client library in a program of its own, which asks when the test tells it to.
import { join } from "node:path";
import { Child, requireProgram, succeed } from "../support/process.ts";
import { until } from "../support/tcp.ts";

/** Longer than any of them takes to start on a busy machine, or to spend all its retries. */
const LONGEST_MS = 30_000;

/**
 * The program prints "ready" once it is connected. Then it takes `ADDRESS` or `ADDRESS VALUE` a line, for a holding
 * register of unit 1, and prints a line for each: the value, "ok", or the error.
 */
export class DrivenClient extends Child {
  lineCount = 0;

  /** `waitSeconds` takes the place of the client's own timeout. */
  constructor(command, port, waitSeconds = undefined) {
    super([...command, port, waitSeconds ?? []].flat().map(String), { stdin: "pipe" });
  }

  async nextLine() {
    const index = this.lineCount++;
    const probe = () => {
      if (this.process.exitCode) throw new Error(`the client exited with ${this.process.exitCode}:\n${this.stderr}`);
      return this.stdout.split("\n").slice(0, -1)[index];
    };
    return until(probe, "the client's next line", LONGEST_MS);
  }

  ready() {
    return this.nextLine();
  }

  /** Reads, or with a value writes. Resolves to a number, to "ok", or to the words of the error. */
  async ask(address, value = "") {
    this.process.stdin.write(`${address} ${value}\n`);
    this.process.stdin.flush();
    const line = await this.nextLine();
    return /^\d+$/.test(line) ? Number(line) : line;
  }
}

/** Resolves to the command that runs it. */
export async function compileLibmodbusClient(folder) {
  const program = join(folder.path, "libmodbus-client");
  const compiler = requireProgram("cc", "apt-get install gcc libmodbus-dev");
  await succeed([compiler, join(import.meta.dir, "libmodbus-client.c"), "-o", program, "-lmodbus"]);
  return [program];
}
