import { splitHostPort } from "../base/address.ts";
import { systemClock } from "../base/clock.ts";
import { UsageError } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import { claimFolder, type StateFolder } from "../base/state-folder.ts";
import { LastGood } from "../config/last-good.ts";
import { LOADER_FLAG, loadForParent } from "../config/loader.ts";
import { LONG_TTL_MS } from "../config/schema.ts";
import { FileSource } from "../config/source.ts";
import { DEFAULT_SYNC_SECONDS, FleetSource } from "../fleet/source.ts";
import { storeUrls } from "../fleet/stores.ts";
import { Logger } from "../log/logger.ts";
import { ADDRESS_SPACE, TABLES } from "../modbus/protocol.ts";
import { type Command, integerOption, parseArguments, requireValid, stopSignal } from "./command.ts";
import { gatewayName, STORE_USAGE } from "./fleet.ts";
import { startProxy } from "./proxy.ts";
import { answerReload } from "./reload.ts";
import { SERIAL_OPTIONS, serialLineOf } from "./serial-options.ts";

/** The ways to say what to run. The first option of each chooses it, and the rest go only where they are listed. */
const MODES = [
  ["config"],
  ["plc", "listen", "cache-ttl", "block-reads", "on-failure", "admin"],
  ["serial", ...SERIAL_OPTIONS, "listen", "cache-ttl", "block-reads", "on-failure", "admin"],
  ["gateway", "database", "redis", "sync-seconds"],
] as const;

type Options = Partial<Record<(typeof MODES)[number][number] | "state-dir", string>>;

function endpoint(name: string, text: string, defaultPort?: string): { host: string | undefined; port: number } {
  const { host, port = defaultPort } = splitHostPort(text);
  if (port === undefined) throw new UsageError(`--${name} must be PORT or HOST:PORT, not "${text}"`);
  return { host: host || undefined, port: integerOption(`--${name}'s port`, port, 1, 65535) };
}

function hostOf(plc: string): ReturnType<typeof endpoint> {
  if (plc.startsWith("/")) throw new UsageError(`--plc takes a host; for a serial port, use --serial ${plc}`);
  const target = endpoint("plc", plc, "502");
  if (!target.host) throw new UsageError(`--plc must be HOST or HOST:PORT, not "${plc}"`);
  return target;
}

/** `target` holds the keys that name the line. */
function commandLineSource(chosen: string, target: object, options: Options): FileSource {
  if (options.listen === undefined) throw new UsageError(`--${chosen} needs --listen [HOST:]PORT`);
  const listen = endpoint("listen", options.listen);
  const admin = options.admin === undefined ? undefined : endpoint("admin", options.admin);
  const cacheTtlMs = integerOption("--cache-ttl", options["cache-ttl"] ?? "0", 0, 2 ** 31 - 1);
  if (cacheTtlMs > LONG_TTL_MS && !process.env.MBPROXY__CACHE__ALLOWLONGTTL) {
    throw new UsageError(
      `--cache-ttl above ${LONG_TTL_MS} needs cache.allowLongTtl: set MBPROXY__CACHE__ALLOWLONGTTL=true`,
    );
  }
  const blockReads = options["block-reads"] !== undefined;
  if (blockReads && cacheTtlMs === 0)
    throw new UsageError("--block-reads needs --cache-ttl MS, since blocks are served from the cache");
  const onFailure = options["on-failure"] ?? "exception";
  if (!["exception", "mirror"].includes(onFailure))
    throw new UsageError(`--on-failure must be exception or mirror, not "${onFailure}"`);
  const cacheRanges = Object.keys(TABLES).map((table) => ({ table, address: 0, count: ADDRESS_SPACE, cacheTtlMs }));
  const entry = {
    name: "plc",
    ...target,
    listenHost: listen.host,
    listenPort: listen.port,
    cacheRanges,
    blockReads,
    onFailure,
  };
  const document = { adminHost: admin?.host, adminPort: admin?.port ?? 0, plcs: [entry] };
  return new FileSource("the command line", { value: document, variables: process.env });
}

/** systemd gives a list, of which the first is ours. */
function stateDirOf(options: Options): string | undefined {
  if (options["state-dir"] === "") throw new UsageError("--state-dir needs a folder");
  return options["state-dir"] ?? (process.env.STATE_DIRECTORY?.split(":")[0] || undefined);
}

function fleetSource(options: Options, log: Log): FleetSource {
  const stateDir = stateDirOf(options);
  if (!stateDir) throw new UsageError("--gateway needs --state-dir DIR, where it saves its last good config");
  const syncMs =
    1000 * integerOption("--sync-seconds", options["sync-seconds"] ?? `${DEFAULT_SYNC_SECONDS}`, 1, 86_400);
  const gateway = gatewayName(options.gateway);
  return new FleetSource({ gateway, stateDir, syncMs, urls: storeUrls(options), variables: process.env }, log);
}

function sourceOf(options: Options, log: Log, folder: StateFolder | undefined): FileSource | FleetSource {
  const chosen = MODES.find(([first]) => options[first] !== undefined);
  for (const mode of MODES) {
    const stray = mode.find((name) => options[name] !== undefined && !chosen?.some((own) => own === name));
    if (stray) throw new UsageError(`--${stray} ${chosen ? `does not go with --${chosen[0]}` : `needs --${mode[0]}`}`);
  }
  const path = options.config;
  if (path !== undefined) {
    return new FileSource(path, { path, variables: process.env }, folder && new LastGood(folder, path, log));
  }
  if (options.plc !== undefined) return commandLineSource("plc", hostOf(options.plc), options);
  if (options.serial !== undefined) return commandLineSource("serial", serialLineOf(options.serial, options), options);
  if (options.gateway !== undefined) return fleetSource(options, log);
  throw new UsageError("run needs -c FILE, or --plc or --serial with --listen, or --gateway; see mbproxy run --help");
}

export const run: Command = {
  summary: "Run the proxy",
  usage: `mbproxy run -c FILE [--state-dir DIR]
       mbproxy run --plc HOST[:PORT] --listen [HOST:]PORT [--cache-ttl MS [--block-reads]]
                   [--on-failure mirror] [--admin [HOST:]PORT]
       mbproxy run --serial PATH [--baud N] [--mode M] [--protocol P] --listen [HOST:]PORT [the same options]
       mbproxy run --gateway NAME --state-dir DIR --database URL [--redis URL] [--sync-seconds N]

  -c, --config FILE     JSON with comments, YAML or TOML. Reloaded when it changes, and on SIGHUP
  --state-dir DIR       Where the history and the last good config are kept (systemd's STATE_DIRECTORY, or nowhere)

  --plc HOST[:PORT]     One PLC, with no file (port 502)
  --serial PATH         Or one serial port, with every unit on it
  --baud N              Its rate (9600)
  --mode M              Its data bits, parity and stop bits (8N1)
  --protocol P          rtu or ascii (rtu)
  --listen [HOST:]PORT  Where its clients connect
  --cache-ttl MS        Serve any read of the four tables again for this long (off)
  --block-reads         Widen a read over its neighbours that clients ask for, so that those are hits
  --on-failure MODE     When the device does not answer: exception, for 0B, or mirror, to pass on its silence (exception)
  --admin [HOST:]PORT   Where the status is served (off)

  --gateway NAME        Run the config that "mbproxy fleet push" stores for this name
${STORE_USAGE}
  --sync-seconds N      How often it reports, and looks for a push that it missed (${DEFAULT_SYNC_SECONDS})

  --check               Run nothing: exit 2 if these options, or the file, are invalid`,

  async run(args) {
    if (args[0] === LOADER_FLAG) return loadForParent().then(() => 0);
    const { options } = parseArguments(args, [...MODES.flat(), "state-dir", "check"]);
    const stopped = stopSignal();
    const log = new Logger(systemClock);
    const stateDir = stateDirOf(options);
    const folder = stateDir === undefined || options.check !== undefined ? undefined : claimFolder(stateDir);
    const source = sourceOf(options, log, folder);
    if (options.check !== undefined) {
      if (!(source instanceof FleetSource)) requireValid(source.name, source.initial);
      return 0;
    }
    await source.start();
    const proxy = startProxy(source, log, folder);
    process.on("SIGHUP", () => source.refresh(() => answerReload(proxy.gateway.errors)));
    await proxy.stop(await stopped);
    return 0;
  },
};
