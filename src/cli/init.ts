import { type Command, parseArguments } from "./command.ts";
import template from "./init.jsonc" with { type: "text" };

export const init: Command = {
  summary: "Print a commented config to start from",
  usage: `mbproxy init > mbproxy.json

As printed, it serves the PLC of "mbproxy simulate".`,

  run(args) {
    parseArguments(args, []);
    console.log(template.trimEnd());
    return 0;
  },
};
