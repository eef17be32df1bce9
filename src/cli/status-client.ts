// How the commands reach a running proxy's status port.
import type { Status } from "../admin/status.ts";
import { parseUrl } from "../base/address.ts";
import { errorCode, UsageError } from "../base/errors.ts";
import { sameKey } from "../config/tree.ts";
import { describeTlsError } from "../net/tls.ts";
import { tlsOf } from "./tls-options.ts";

const PATIENCE_MS = 5000;
const DEFAULT_URL = "127.0.0.1:8080";

export const CLIENT_OPTIONS = ["token", "ca"] as const;
export const CLIENT_USAGE = `  URL             The proxy's status port, as a URL, HOST:PORT or PORT (${DEFAULT_URL})
  --token TOKEN   Its adminToken or monitorToken, if it has one; or set MBPROXY__ADMINTOKEN, in any case of letters
  --ca FILE       For HTTPS, the authority of its adminTls certificate, in place of the system's`;

type Options = Partial<Record<(typeof CLIENT_OPTIONS)[number], string>>;

/** Ends in a slash. */
function rootUrl(given: string, scheme: string): URL {
  const withHost = given.replace(/^:?(\d+)$/, "127.0.0.1:$1");
  const url = parseUrl(withHost.includes("://") ? withHost : `${scheme}://${withHost}`);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new UsageError("the URL must be like http://gateway:8080, with any special characters percent-encoded");
  url.pathname = url.pathname.replace(/\/(status\.json)?$/, "").concat("/");
  return url;
}

/** As `run` reads it: in any case, and of several spellings the one that sorts last. */
function tokenFromEnvironment(): string | undefined {
  const names = Object.keys(process.env).filter((name) => sameKey(name, "mbproxy__adminToken"));
  const name = names.sort((a, b) => a.localeCompare(b, "en")).at(-1);
  return name && process.env[name];
}

function isThisMachine({ hostname }: URL): boolean {
  return /^((.+\.)?localhost\.?|127(\.\d+){3}|0\.0\.0\.0|\[::1?\]|\[::ffff:7f..:[\da-f]+\])$/.test(hostname);
}

export class StatusClient {
  private readonly root: URL;
  private readonly token: string;
  private readonly ca: string | undefined;

  constructor(given: string | undefined, options: Options) {
    this.ca = tlsOf({ ca: options.ca })?.ca;
    this.root = rootUrl(given ?? DEFAULT_URL, this.ca ? "https" : "http");
    if (this.ca && this.root.protocol !== "https:") throw new UsageError("--ca needs a URL with https://");
    this.token = options.token ?? tokenFromEnvironment() ?? decodeURIComponent(this.root.password);
  }

  async status(): Promise<Status> {
    const status = await this.json<Partial<Status>>("status.json");
    if (!status.service || !Array.isArray(status.plcs))
      throw new Error(`${this.urlOf("status.json")} is not mbproxy's status`);
    return status as Status;
  }

  /** Fails with the names that there are. */
  async requirePlc(name: string): Promise<void> {
    const names = (await this.status()).plcs.map((plc) => plc.name);
    if (!names.includes(name)) throw new UsageError(`no PLC is named "${name}"; there are: ${names.join(", ")}`);
  }

  async json<Body>(path: string, patienceMs = PATIENCE_MS): Promise<Body> {
    const response = await this.get(path, AbortSignal.timeout(patienceMs));
    const body: unknown = await response.json().catch(() => undefined);
    if (typeof body !== "object" || body === null) throw new Error(`${this.urlOf(path)} did not answer with JSON`);
    return body as Body;
  }

  /** Resolves once a reply of 200 has begun. */
  async get(path: string, signal: AbortSignal): Promise<Response> {
    const where = this.urlOf(path);
    const response = await fetch(where, {
      headers: this.token ? { Authorization: `Basic ${Buffer.from(`:${this.token}`).toString("base64")}` } : undefined,
      signal,
      tls: { ca: this.ca, rejectUnauthorized: true },
      // HTTP_PROXY would be handed the token, and would reach its own loopback and not this one.
      ...(isThisMachine(this.root) && { proxy: false }),
    }).catch((error: unknown) => {
      const isHangUp = this.root.protocol === "http:" && errorCode(error) === "ECONNRESET";
      const why = isHangUp
        ? "it hung up. Is that adminPort, and not a Modbus port? Is this machine in adminAllowClients?"
        : describeTlsError(error);
      throw new Error(`no answer from ${where}: ${why}`);
    });
    if (response.ok) return response;
    if (response.status === 401) throw new Error(`${where} needs the right adminToken; give it with --token`);
    const { error } = ((await response.json().catch(() => undefined)) ?? {}) as { error?: string };
    throw new Error(`${where} answered ${response.status}${error ? `: ${error}` : ", and not as mbproxy does"}`);
  }

  /** Without the password. */
  private urlOf(path: string): string {
    return this.root.origin + this.root.pathname + path;
  }
}
