import { basename } from "node:path";
import { UsageError } from "../base/errors.ts";
import { type Loaded, loadFile, loadValue } from "../config/load.ts";
import { Database } from "../fleet/database.ts";
import { earlierRevisions, rollbackNote } from "../fleet/history.ts";
import { OPERATOR_DEADLINE_MS, publish } from "../fleet/publish.ts";
import { type StoreUrls, storeUrls } from "../fleet/stores.ts";
import { type Command, integerOption, parseArguments, requireValid, table } from "./command.ts";

const STORE_OPTIONS = ["database", "redis"] as const;

export const STORE_USAGE = `  --database URL        postgres://user:password@host/database; or set MBPROXY_DATABASE_URL
  --redis URL           redis://:password@host, optional; or set MBPROXY_REDIS_URL`;

export function gatewayName(name: string | undefined): string {
  if (name === undefined) throw new UsageError("--gateway NAME is needed");
  if (/^[^\p{Cc}]{1,128}$/u.test(name) && name === name.trim()) return name;
  throw new UsageError("--gateway must be 1 to 128 characters, with no control characters and no space at either end");
}

const time = (date: Date | null): string => date?.toISOString().replace(/\.\d+/, "") ?? "never";
const databaseOf = (urls: StoreUrls): Database => new Database(urls.database, OPERATOR_DEADLINE_MS);

async function store(urls: StoreUrls, gateway: string, what: string, loaded: Loaded, note: string): Promise<void> {
  requireValid(what, loaded);
  for (const warning of loaded.warnings) console.error(`warning: ${warning}`);
  if (loaded.config?.admin.token) console.error("warning: every gateway can read a stored adminToken");
  if (loaded.config?.admin.monitorToken) console.error("warning: every gateway can read a stored monitorToken");
  const { revision, warnings } = await publish(urls, gateway, loaded.document, note);
  for (const warning of warnings) console.error(`warning: ${warning}; the revision still arrives by the next sync`);
  console.log(`Stored ${what} as revision ${revision} of gateway ${gateway}.`);
}

async function push(args: string[]): Promise<void> {
  const { options, positionals } = parseArguments(args, ["gateway", ...STORE_OPTIONS], 1);
  const [path] = positionals;
  if (path === undefined) throw new UsageError("fleet push needs a FILE");
  // Without this machine's MBPROXY__ overrides and certificates: each gateway has its own.
  await store(storeUrls(options), gatewayName(options.gateway), path, loadFile(path, {}, null), basename(path));
}

async function list(args: string[]): Promise<void> {
  const gateways = await databaseOf(storeUrls(parseArguments(args, STORE_OPTIONS).options)).gateways();
  const rows = gateways.map(({ gateway, latest, running, reported_at, version, error }) =>
    [gateway, latest ?? "-", running ?? "-", time(reported_at), version ?? "-", error ?? ""].map(String),
  );
  console.log(table([["GATEWAY", "LATEST", "RUNNING", "LAST REPORT", "VERSION", "REJECTED"], ...rows]));
}

async function history(args: string[]): Promise<void> {
  const { options } = parseArguments(args, ["gateway", ...STORE_OPTIONS]);
  const gateway = gatewayName(options.gateway);
  const revisions = await databaseOf(storeUrls(options)).history(gateway);
  if (revisions.length === 0) throw new UsageError(`nothing has been pushed for gateway ${gateway}`);
  const rows = revisions.map((row) => [String(row.revision), time(row.pushed_at), row.pushed_by, row.note]);
  console.log(table([["REVISION", "PUSHED", "BY", "NOTE"], ...rows]));
}

async function rollback(args: string[]): Promise<void> {
  const { options, positionals } = parseArguments(args, ["gateway", ...STORE_OPTIONS], 1);
  const [urls, gateway, [given]] = [storeUrls(options), gatewayName(options.gateway), positionals];
  const database = databaseOf(urls);
  const target =
    given === undefined
      ? earlierRevisions(await database.history(gateway))[0]
      : integerOption("REVISION", given, 1, 2 ** 31 - 1);
  const old = target === undefined ? undefined : await database.fetch(gateway, target);
  if (!old) throw new UsageError(`gateway ${gateway} has no ${given ? `revision ${given}` : "earlier revision"}`);
  await store(urls, gateway, `revision ${old.revision}`, loadValue(old.config, {}, null), rollbackNote(old.revision));
}

const ACTIONS = new Map(Object.entries({ push, list, history, rollback }));

export const fleet: Command = {
  summary: "Keep many gateways' configs in PostgreSQL",
  usage: `mbproxy fleet push FILE --gateway NAME
       mbproxy fleet list
       mbproxy fleet history --gateway NAME
       mbproxy fleet rollback [REVISION] --gateway NAME

A rollback stores an old revision again as a new one; by default, the config that ran before the latest one.
Each further rollback goes one further back.

${STORE_USAGE}`,

  async run([name = "", ...args]) {
    const action = ACTIONS.get(name);
    if (!action) throw new UsageError(`fleet needs one of ${[...ACTIONS.keys()].join(", ")} first`);
    await action(args);
    return 0;
  },
};
