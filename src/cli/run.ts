import { UsageError } from "../base/errors.ts";
import { FileSource } from "../config/source.ts";
import { type Command, parseArguments, stopSignal } from "./command.ts";
import { startProxy } from "./proxy.ts";

export const run: Command = {
  summary: "Run the proxy",
  usage: `mbproxy run -c FILE

  -c, --config FILE   JSON with comments, YAML or TOML. Reloaded when it changes, and on SIGHUP`,

  async run(args) {
    const { options } = parseArguments(args, ["config"]);
    if (options.config === undefined) throw new UsageError("run needs -c FILE");
    const stopped = stopSignal();
    const source = new FileSource(options.config, process.env);
    process.on("SIGHUP", () => source.refresh());
    const proxy = startProxy(source);
    await proxy.stop(await stopped);
    return 0;
  },
};
