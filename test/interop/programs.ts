// The programs under test and their peers. Importing this fails if one is missing, so that no suite passes by skipping.
import { join, resolve } from "node:path";
import { ROOT, requireProgram } from "../support/process.ts";

function need(command, advice) {
  const program = command[0] && Bun.which(command[0]);
  if (!program || !Bun.spawnSync(command).success) throw new Error(`cannot run \`${command.join(" ")}\`: ${advice}`);
  return resolve(program);
}

export const BINARY = need(
  [process.env.MBPROXY_BIN ? resolve(process.env.MBPROXY_BIN) : "$MBPROXY_BIN", "--version"],
  "run `bun run build`, and set MBPROXY_BIN=dist/mbproxy",
);

export const MBPOLL = requireProgram("mbpoll", "apt-get install mbpoll");

export const pythonWith = (modules) =>
  need(
    [process.env.MBPROXY_PYTHON ?? join(ROOT, ".peers/venv/bin/python"), "-c", `import ${modules}`],
    "run `python3 -m venv .peers/venv && .peers/venv/bin/pip install -r test/interop/requirements.txt`, " +
      `or name a Python that has ${modules} in MBPROXY_PYTHON`,
  );

export const PYTHON = pythonWith("pymodbus");

/** A test starts several interpreters, which is slow on a busy machine. */
export const TEST_TIMEOUT_MS = 30_000;
