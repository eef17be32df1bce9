import { UsageError } from "../base/errors.ts";
import { loadValue } from "../config/load.ts";
import { type Conversion, convertModbusProxy } from "../config/modbus-proxy.ts";
import { parseDocument } from "../config/parse.ts";
import { Unreadable } from "../config/problems.ts";
import { readBounded } from "../config/text.ts";
import { type Command, parseArguments, requireValid } from "./command.ts";

function convertFile(path: string): Conversion {
  try {
    return convertModbusProxy(parseDocument(readBounded(path), path));
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    throw new UsageError(`${path}${error.origin ? `, ${error.origin}` : ""}: ${error.message}`);
  }
}

export const convert: Command = {
  summary: "Print our config for a config file of modbus-proxy's",
  usage: `mbproxy convert FILE > mbproxy.json

Whatever cannot be carried over is named on standard error.`,

  run(args) {
    const [path] = parseArguments(args, [], 1).positionals;
    if (path === undefined) throw new UsageError("convert needs a FILE");
    const { document, left } = convertFile(path);
    for (const line of left) console.error(`not carried over: ${line}`);
    requireValid(`the conversion of ${path}, whose devices are plcs here,`, loadValue(document));
    console.log(JSON.stringify(document, null, 2));
    return 0;
  },
};
