import { healthOf, percent, roundTrip, serviceTroubles } from "../admin/health.ts";
import type { Status } from "../admin/status.ts";
import { joinHostPort, parseUrl } from "../base/address.ts";
import { describeError, UsageError } from "../base/errors.ts";
import { type Command, parseArguments, table } from "./command.ts";

const PATIENCE_MS = 5000;

function statusUrl(given: string): URL {
  const url = parseUrl(given.includes("://") ? given : `http://${given}`);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new UsageError("the URL must be like http://gateway:8080, with any special characters percent-encoded");
  if (!url.pathname.endsWith("/status.json")) url.pathname = url.pathname.replace(/\/?$/, "/status.json");
  return url;
}

async function fetchStatus(url: URL, token: string | undefined): Promise<Status> {
  const password = token ?? decodeURIComponent(url.password);
  const headers = password ? { Authorization: `Basic ${Buffer.from(`:${password}`).toString("base64")}` } : undefined;
  const where = url.origin + url.pathname;
  const response = await fetch(where, { headers, signal: AbortSignal.timeout(PATIENCE_MS) }).catch((error: unknown) => {
    throw new Error(`no answer from ${where}: ${describeError(error)}`);
  });
  if (response.status === 401) throw new Error(`${where} needs the right adminToken; give it with --token`);
  const status = (await response.json().catch(() => undefined)) as Partial<Status> | undefined;
  if (!status?.service || !Array.isArray(status.plcs)) {
    throw new Error(`${where} answered ${response.status}, and not with mbproxy's status`);
  }
  return status as Status;
}

export const status: Command = {
  summary: "Print a table of PLCs from a running proxy",
  usage: `mbproxy status [URL] [--token TOKEN]

  URL             The proxy's status port (http://127.0.0.1:8080)
  --token TOKEN   Its adminToken, if it has one; or set MBPROXY__ADMINTOKEN`,

  async run(args) {
    const { options, positionals } = parseArguments(args, ["token"], 1);
    const url = statusUrl(positionals[0] ?? "127.0.0.1:8080");
    const current = await fetchStatus(url, options.token ?? process.env.MBPROXY__ADMINTOKEN);
    const rows = current.plcs.map((plc) => {
      const { backend, pdus } = plc;
      const { state, reason } = healthOf(plc);
      return [
        plc.name,
        plc.listenPort,
        joinHostPort(plc.host, plc.port),
        backend.state,
        plc.clients.connected,
        pdus.forwarded,
        pdus.failed,
        roundTrip(plc),
        percent(backend.cacheHitRatio, backend.cacheHitCount + backend.cacheMissCount),
        percent(backend.sparedReadRatio, pdus.reads),
        reason || state,
      ].map(String);
    });
    const headings = "PLC,PORT,DEVICE,LINK,CLIENTS,REQUESTS,FAILED,ROUND TRIP,CACHE HITS,SPARED,HEALTH".split(",");
    console.log(`mbproxy ${current.service.version}, up ${current.service.uptimeSeconds} s`);
    for (const trouble of serviceTroubles(current)) console.log(trouble);
    console.log(table([headings, ...rows]));
    return 0;
  },
};
