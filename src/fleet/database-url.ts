import { parseUrl, splitHostPort } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import type { Variables } from "../config/environment.ts";

export const TARGETS = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
export type Target = (typeof TARGETS)[number];

/** A part that the URL leaves out is left to Bun, which reads PGHOST and PGPORT. */
export interface Server {
  /** For messages. */
  readonly label: string;
  readonly address: { readonly hostname?: string; readonly path?: string; readonly port?: number };
}

/** A connection URL as libpq reads it. Bun takes one host only, and lets PGDATABASE override the URL. */
export interface DatabaseUrl {
  readonly servers: readonly Server[];
  readonly target: Target;
  readonly user: string;
  readonly password: string | undefined;
  readonly name: string;
  /** The URL's path, still percent-encoded, which is all that release 0.1.0 tells fleets apart by. */
  readonly path: string;
  /** The parameters that are Bun's to read. */
  readonly query: string;
  /** TLS is tried, and plain text will do. */
  readonly prefersTls: boolean;
}

/** The part between the credentials and the path is cut out, since a list of hosts is no URL. */
const HOSTS = /^(postgres(?:ql)?:\/\/(?:[^/?#]*@)?)([^/?#]*)(.*)$/is;
const TLS_PARAMETERS = ["ssl", "tls", "sslrootcert", "sslcert"];

/** What libpq would obey and Bun would pass over, with the variable that stands for each. */
const UNSUPPORTED = {
  hostaddr: "PGHOSTADDR",
  passfile: undefined,
  require_auth: "PGREQUIREAUTH",
  requirepeer: "PGREQUIREPEER",
  service: undefined,
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
};
/** Bun reads these only from the URL. */
const FILE_VARIABLES = { sslrootcert: "PGSSLROOTCERT", sslcert: "PGSSLCERT", sslkey: "PGSSLKEY" };

/** Never echoes what it was given, which may hold a password. */
function refuse(): never {
  throw new UsageError(
    "--database must be a URL such as postgres://user:password@host/database, with any special characters percent-encoded",
  );
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return refuse();
  }
}

function serverAt(host: string, port: string): Server {
  if (port && !(/^\d+$/.test(port) && Number(port) >= 1 && Number(port) <= 65535)) refuse();
  const where = host.startsWith("/") ? { path: host } : host ? { hostname: host } : {};
  const shown = host.includes(":") ? `[${host}]` : host || "the default host";
  return { label: port ? `${shown}:${port}` : shown, address: { ...where, ...(port && { port: Number(port) }) } };
}

/** One port serves every host; otherwise there is one for each. */
function serversOf(authority: string, hostList: string | undefined, portList: string | undefined): Server[] {
  const written = authority.split(",").map((text) => splitHostPort(text.includes(":") ? text : `${text}:`));
  const hosts = hostList?.split(",") ?? written.map(({ host }) => decode(host));
  const ports = portList?.split(",") ?? written.map(({ port }) => port ?? "");
  if (written.some(({ port }, i) => port === undefined && !authority.split(",")[i]?.endsWith("]"))) refuse();
  if (ports.length > 1 && ports.length !== hosts.length) {
    throw new UsageError(`--database names ${hosts.length} hosts and ${ports.length} ports`);
  }
  return hosts.map((host, i) => serverAt(host, ports[i] ?? ports[0] ?? ""));
}

export function databaseUrl(text: string, variables: Variables): DatabaseUrl {
  const [, before, authority = "", after] = HOSTS.exec(text.trim()) ?? refuse();
  const url = parseUrl(`${before}host${after}`) ?? refuse();
  const parameters = url.searchParams;
  const take = (key: string): string | undefined => {
    const value = parameters.getAll(key).at(-1);
    parameters.delete(key);
    return value || undefined;
  };
  for (const [key, variable] of Object.entries(UNSUPPORTED)) {
    const given = parameters.get(key) ? key : variable && variables[variable] && variable;
    if (given)
      throw new UsageError(
        `--database: ${given} is not supported, and is refused so that it is not passed over in silence`,
      );
  }
  const wanted = take("target_session_attrs") ?? (variables.PGTARGETSESSIONATTRS || "any");
  const target = TARGETS.find((name) => name === wanted);
  if (!target) throw new UsageError(`--database: target_session_attrs must be one of ${TARGETS.join(", ")}`);

  const { PGUSERNAME, PGUSER, USER, USERNAME, PGDATABASE, PGSSLMODE } = variables;
  const user = take("user") || decode(url.username) || PGUSERNAME || PGUSER || USER || USERNAME || "postgres";
  const path = url.pathname.slice(1);
  const mode = parameters.get("sslmode") || PGSSLMODE || "prefer";
  // Under the other modes nothing is verified, and a file in the URL would make Bun demand TLS.
  for (const [key, variable] of Object.entries(FILE_VARIABLES)) {
    const file = variables[variable];
    if (file && !parameters.has(key) && /^(require|verify)/.test(mode)) parameters.set(key, file);
  }
  return {
    servers: serversOf(authority, take("host"), take("port")),
    target,
    user,
    password: take("password") || decode(url.password) || undefined,
    name: take("dbname") || decode(path) || PGDATABASE || user,
    path,
    prefersTls: mode === "prefer" && !TLS_PARAMETERS.some((key) => parameters.has(key)),
    query: url.search,
  };
}
