import { plcPath } from "../admin/paths.ts";
import { age } from "../base/format.ts";
import { LONG_TTL_MS } from "../config/schema.ts";
import type { Advice } from "../observe/advice.ts";
import { howToPaste } from "../observe/advice-text.ts";
import { CACHE_CAUTION } from "../observe/cache-advice.ts";
import { type Command, integerOption, parseArguments, printAll } from "./command.ts";
import { CLIENT_OPTIONS, CLIENT_USAGE, StatusClient } from "./status-client.ts";
import { writeAdvice } from "./write-advice.ts";

/** The proxy works advice out between requests, so a busy one takes its time. */
const PATIENCE_MS = 60_000;
const COMMENT_COLUMNS = 110;

function comment(text: string, { paste }: Advice): string {
  return Bun.wrapAnsi(text, COMMENT_COLUMNS).replace(/^/gm, paste.format === "json" ? "// " : "# ");
}

function adviceText(advice: Advice, isWritten: boolean): string {
  const { plc, summary, sample, warnings, paste } = advice;
  const heading = `${plc}, from its last ${sample.requests} requests in ${age(sample.seconds)}`;
  const own = warnings.filter((warning) => warning !== CACHE_CAUTION);
  const lines = [heading, summary, ...own, ...(paste.text && !isWritten ? [howToPaste(paste)] : [])];
  return [...lines.map((line) => comment(line, advice)), paste.text].join("\n").trimEnd();
}

/** What holds for every PLC is said once, and last, where it is still on the screen. */
function reportText(all: readonly Advice[], isWritten: boolean): string {
  const caching = all.find(({ warnings }) => warnings.includes(CACHE_CAUTION));
  const caution = caching ? [comment(CACHE_CAUTION, caching)] : [];
  return [...all.map((advice) => adviceText(advice, isWritten)), ...caution].join("\n\n");
}

async function write(path: string, all: readonly Advice[]): Promise<void> {
  const changes = all.filter(({ config }) => Object.keys(config).length > 0);
  try {
    await writeAdvice(path, changes);
  } catch (error) {
    if (error instanceof Error) error.message = `${path} is unchanged: ${error.message}`;
    throw error;
  }
  const names = changes.map(({ plc }) => plc).join(", ");
  console.error(names ? `${path} now has the advice for ${names}.` : `${path} is unchanged: nothing is advised.`);
}

export const advise: Command = {
  summary: "Suggest config from the traffic that a running proxy has seen",
  usage: `mbproxy advise [URL] [--plc NAME] [--ttl MS] [--write FILE] [--token TOKEN] [--ca FILE] [--json]

${CLIENT_USAGE}
  --plc NAME      Only this PLC (all)
  --ttl MS        How old a value may be (just under the period of the fastest poll)
  --write FILE    Merge the advice into this JSON config, keeping its comments, if the result passes check
  --json          Print a list with each PLC's config, prediction and warnings

Without --write it changes nothing. It never changes a TTL that the config sets.
Let the clients poll for several cycles first.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, [...CLIENT_OPTIONS, "plc", "ttl", "write", "json"], 1);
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
    if (options.write !== undefined) await write(options.write, all);
    await printAll(
      options.json === undefined ? reportText(all, options.write !== undefined) : JSON.stringify(all, null, 2),
    );
    return 0;
  },
};
