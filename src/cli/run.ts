import { splitHostPort } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import { loadValue } from "../config/load.ts";
import { type ConfigSource, FileSource, fixedSource } from "../config/source.ts";
import { ADDRESS_SPACE, TABLES } from "../modbus/protocol.ts";
import { type Command, integerOption, parseArguments, stopSignal } from "./command.ts";
import { startProxy } from "./proxy.ts";

/** The ways to say what to run. The first option of each chooses it, and the rest go only with that one. */
const MODES = [["config"], ["plc", "listen", "cache-ttl", "admin"]] as const;

type Options = Partial<Record<(typeof MODES)[number][number], string>>;

function endpoint(name: string, text: string, defaultPort?: string): { host: string | undefined; port: number } {
  const { host, port = defaultPort } = splitHostPort(text);
  if (port === undefined) throw new UsageError(`--${name} must be PORT or HOST:PORT, not "${text}"`);
  return { host: host || undefined, port: integerOption(`${name}'s port`, port, 1, 65535) };
}

function commandLineSource(plc: string, options: Options): ConfigSource {
  if (options.listen === undefined) throw new UsageError("--plc needs --listen [HOST:]PORT");
  const [target, listen] = [endpoint("plc", plc, "502"), endpoint("listen", options.listen)];
  if (!target.host) throw new UsageError(`--plc must be HOST or HOST:PORT, not "${plc}"`);
  const admin = options.admin === undefined ? undefined : endpoint("admin", options.admin);
  const cacheTtlMs = integerOption("cache-ttl", options["cache-ttl"] ?? "0", 0, 2 ** 31 - 1);
  const cacheRanges = Object.keys(TABLES).map((table) => ({ table, address: 0, count: ADDRESS_SPACE, cacheTtlMs }));
  const entry = { name: "plc", ...target, listenHost: listen.host, listenPort: listen.port, cacheRanges };
  const document = { adminHost: admin?.host, adminPort: admin?.port ?? 0, plcs: [entry] };
  return fixedSource("the command line", loadValue(document, process.env));
}

function sourceOf(options: Options): ConfigSource {
  const chosen = MODES.find(([first]) => options[first] !== undefined);
  for (const mode of MODES) {
    const stray = mode === chosen ? undefined : mode.find((name) => options[name] !== undefined);
    if (stray) throw new UsageError(`--${stray} ${chosen ? `does not go with --${chosen[0]}` : `needs --${mode[0]}`}`);
  }
  if (options.config !== undefined) return new FileSource(options.config, process.env);
  if (options.plc !== undefined) return commandLineSource(options.plc, options);
  throw new UsageError("run needs -c FILE, or --plc and --listen; see mbproxy run --help");
}

export const run: Command = {
  summary: "Run the proxy",
  usage: `mbproxy run -c FILE
       mbproxy run --plc HOST[:PORT] --listen [HOST:]PORT [--cache-ttl MS] [--admin [HOST:]PORT]

  -c, --config FILE     JSON with comments, YAML or TOML. Reloaded when it changes, and on SIGHUP

  --plc HOST[:PORT]     One PLC, with no file (port 502)
  --listen [HOST:]PORT  Where its clients connect
  --cache-ttl MS        Serve any read of the four tables again for this long (off)
  --admin [HOST:]PORT   Where the status is served (off)`,

  async run(args) {
    const { options } = parseArguments(args, MODES.flat());
    const stopped = stopSignal();
    const source = sourceOf(options);
    process.on("SIGHUP", () => source.refresh());
    const proxy = startProxy(source);
    await proxy.stop(await stopped);
    return 0;
  },
};
