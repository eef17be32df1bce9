import { UsageError } from "../base/errors.ts";
import { loadValue } from "../config/load.ts";
import { Unreadable } from "../config/problems.ts";
import { readBounded } from "../config/text.ts";
import type { Conversion } from "../convert/convert.ts";
import { type Command, parseArguments, requireValid } from "./command.ts";

function conversionOf(path: string): Conversion {
  // Loaded only here, so that a gateway holds none of it in memory.
  const { convertFile } = require("../convert/convert.ts") as typeof import("../convert/convert.ts");
  try {
    return convertFile(readBounded(path), path, (message, origin) => console.error(`warning: ${origin}: ${message}`));
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    throw new UsageError(`${path}${error.origin ? `, ${error.origin}` : ""}: ${error.message}`);
  }
}

export const convert: Command = {
  summary: "Print our config for a CSV of PLCs, or a file of modbus-proxy's, mbusd's or evcc's",
  usage: `mbproxy convert FILE > mbproxy.json
       mbproxy convert FILE --yaml > mbproxy.yaml

FILE is a config of mbusd, of modbus-proxy, a fork of it or modbus-proxy-rs, the options of a Home Assistant add-on
that wraps one, or evcc's config with its modbusproxy section.
Or it is a CSV with the columns Name, IP Address and Listen Port, and any of Port, Listen Host, Protocol, Units and Read Only.
Whatever cannot be carried over is named on standard error.
Exits 0 if every device is converted, 1 if the printed config leaves some out, and 2 if no config is printed.`,

  run(args) {
    const {
      options,
      positionals: [path],
    } = parseArguments(args, ["yaml"], 1);
    if (path === undefined) throw new UsageError("convert needs a FILE");
    const { document, dropped, leftOut } = conversionOf(path);
    for (const line of dropped) console.error(`not carried over: ${line}`);
    for (const line of leftOut) console.error(`left out: ${line}`);
    if (leftOut.length > 0 && document.plcs.length === 0) throw new UsageError(`no device of ${path} can be converted`);
    const loaded = loadValue(document);
    requireValid(`the conversion of ${path}, whose devices are plcs here,`, loaded);
    for (const warning of loaded.warnings) console.error(`warning: ${warning}`);
    const { stringify } = require("yaml") as typeof import("yaml");
    console.log(options.yaml === undefined ? JSON.stringify(document, null, 2) : stringify(document).trimEnd());
    if (leftOut.length === 0) return 0;
    console.error(`mbproxy: the config is valid, but lacks ${leftOut.length} device${leftOut.length === 1 ? "" : "s"}`);
    return 1;
  },
};
