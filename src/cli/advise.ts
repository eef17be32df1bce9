import { age } from "../admin/format.ts";
import { plcPath } from "../admin/paths.ts";
import { LONG_TTL_MS } from "../config/schema.ts";
import { type Advice, CACHE_CAUTION, configText } from "../observe/advice.ts";
import { type Command, integerOption, parseArguments, printAll } from "./command.ts";
import { CLIENT_OPTIONS, CLIENT_USAGE, StatusClient } from "./status-client.ts";

/** The proxy works advice out between requests, so a busy one takes its time. */
const PATIENCE_MS = 60_000;
const COMMENT_COLUMNS = 110;

const comment = (text: string): string => Bun.wrapAnsi(text, COMMENT_COLUMNS).replace(/^/gm, "// ");

function adviceText(advice: Advice): string {
  const { plc, summary, sample, warnings } = advice;
  const heading = `${plc}, from its last ${sample.requests} requests in ${age(sample.seconds)}`;
  const own = warnings.filter((warning) => warning !== CACHE_CAUTION);
  return [comment(heading), comment(summary), ...own.map(comment), configText(advice)].join("\n").trimEnd();
}

/** What holds for every PLC is said once, and last, where it is still on the screen. */
function reportText(all: readonly Advice[]): string {
  const caution = all.some(({ warnings }) => warnings.includes(CACHE_CAUTION)) ? [comment(CACHE_CAUTION)] : [];
  return [...all.map(adviceText), ...caution].join("\n\n");
}

export const advise: Command = {
  summary: "Suggest config from the traffic that a running proxy has seen",
  usage: `mbproxy advise [URL] [--plc NAME] [--ttl MS] [--token TOKEN] [--ca FILE] [--json]

${CLIENT_USAGE}
  --plc NAME      Only this PLC (all)
  --ttl MS        How old a value may be (just under the period of the fastest poll)
  --json          Print a list with each PLC's config, prediction and warnings

It changes nothing. Paste a PLC's keys into its entry, in place of any of the same name.
Let the clients poll for several cycles first.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, [...CLIENT_OPTIONS, "plc", "ttl", "json"], 1);
    const ttlMs = options.ttl === undefined ? undefined : integerOption("--ttl", options.ttl, 1, LONG_TTL_MS);
    const client = new StatusClient(positionals[0], options);
    if (options.plc !== undefined) await client.requirePlc(options.plc);
    const names = options.plc === undefined ? (await client.status()).plcs.map(({ name }) => name) : [options.plc];
    const all: Advice[] = [];
    for (const name of names) {
      const path = plcPath(name, "/advice.json");
      const query = ttlMs ? `${path.includes("?") ? "&" : "?"}ttlMs=${ttlMs}` : "";
      all.push(await client.json<Advice>(path + query, PATIENCE_MS));
    }
    await printAll(options.json === undefined ? reportText(all) : JSON.stringify(all, null, 2));
    return 0;
  },
};
