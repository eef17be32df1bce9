import { join } from "node:path";
import { Child } from "../support/process.ts";

const running = new Set();

process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
});

/** A child that does not outlive the benchmark, however that ends. */
export class Program extends Child {
  constructor(command, options) {
    super(command, options);
    this.pid = this.process.pid;
    running.add(this.process);
    this.exited.then(() => running.delete(this.process));
  }
}

/** A script of workers/, in a process of its own so that its CPU time can be told apart. */
export class WorkerProcess extends Program {
  constructor(name) {
    const script = join(import.meta.dir, "workers", `${name}.ts`);
    super([process.execPath, script], { ipc: ({ result }) => this.onResult(result) });
  }

  call(method, argument) {
    return new Promise((resolve, reject) => {
      this.onResult = resolve;
      this.exited.then((code) => reject(new Error(this.stderr.trim() || `a worker ended with code ${code}`)));
      if (this.process.exitCode === null) this.process.send({ method, argument });
    });
  }
}
