import { describeError, UsageError, withoutUrl } from "../base/errors.ts";
import { COMMIT, VERSION } from "../base/version.ts";
import { nearest } from "../config/nearest.ts";
import { advise } from "./advise.ts";
import { check } from "./check.ts";
import { type Command, table } from "./command.ts";
import { convert } from "./convert.ts";
import { demo } from "./demo.ts";
import { fleet } from "./fleet.ts";
import { history } from "./history.ts";
import { init } from "./init.ts";
import { read } from "./read.ts";
import { reload } from "./reload.ts";
import { run } from "./run.ts";
import { scan } from "./scan.ts";
import { simulate } from "./simulate.ts";
import { status } from "./status.ts";
import { trace } from "./trace.ts";

export const COMMANDS = new Map<string, Command>(
  Object.entries({
    run,
    check,
    reload,
    init,
    status,
    history,
    scan,
    read,
    trace,
    advise,
    convert,
    demo,
    simulate,
    fleet,
  }),
);

const HELP = `mbproxy ${VERSION}: a Modbus TCP proxy that shares one connection per PLC among many clients

Usage: mbproxy COMMAND [OPTIONS]

${table(
  [...COMMANDS].map(([name, { summary }]) => [name, summary]),
  "  ",
)}

mbproxy COMMAND --help tells more, and mbproxy --version prints the version.
Exit codes: 0 success, 1 a failure while running, 2 bad usage or a bad config.`;

const isHelp = (arg: string): boolean => arg === "--help" || arg === "-h";

function print(text: string): number {
  console.log(text);
  return 0;
}

function dispatch([name, ...args]: string[]): Promise<number> | number {
  if (name === undefined) throw new UsageError(`no command given\n\n${HELP}`);
  if (name === "help" && args[0] !== undefined) return dispatch([args[0], "--help"]);
  if (name === "help" || isHelp(name)) return print(HELP);
  if (["--version", "-v", "-V"].includes(name)) return print(`mbproxy ${VERSION} (${COMMIT})`);
  const command = COMMANDS.get(name);
  if (!command) {
    const guess = nearest(name, [...COMMANDS.keys()]);
    throw new UsageError(
      `unknown command "${withoutUrl(name)}"; ${guess ? `did you mean ${guess}?` : "see mbproxy --help"}`,
    );
  }
  return args.some(isHelp) ? print(`${command.summary}.\n\nUsage: ${command.usage}`) : command.run(args);
}

/** Resolves to the exit code. */
export async function main(argv: string[]): Promise<number> {
  try {
    return await dispatch(argv);
  } catch (error) {
    console.error(`mbproxy: ${describeError(error)}`);
    return error instanceof UsageError ? 2 : 1;
  }
}
