// The routes under /plcs/NAME.
import type { Hono } from "hono";
import * as v from "valibot";
import { LONG_TTL_MS } from "../config/schema.ts";
import { address as addressSchema } from "../config/values.ts";
import { Adviser } from "../observe/adviser.ts";
import type { Monitor } from "../observe/monitor.ts";
import type { PlcWatch } from "../observe/plc-watch.ts";
import type { WriteQuery } from "../observe/recent-writes.ts";
import type { Trace } from "../observe/trace.ts";
import { reportOf } from "../observe/traffic-report.ts";
import { valuesOf } from "../observe/values.ts";
import type { Plc } from "../plc/plc.ts";
import type { AdminEnv } from "./auth.ts";
import { STREAM_TYPE } from "./connections.ts";
import { renderPlcPage } from "./page/plc-page.ts";
import { plcPath } from "./paths.ts";
import { type AdminContext, notFound, type Replies } from "./replies.ts";

export const MAX_TRACES = 8;

type Respond = (watch: PlcWatch, c: AdminContext) => Response | Promise<Response>;

/** Keys and ages, and no values. */
function cacheEntries({ cache, clock }: Plc): object[] {
  const now = clock.now();
  return cache.list().map((entry) => {
    const { unit, fc, address, quantity } = entry;
    const [ageMs, lifeMs] = [now - entry.storedAt, cache.lifeOf(entry)];
    return {
      key: { unit, fc, address, quantity },
      ageMs: Math.round(ageMs),
      timeToExpiryMs: Math.max(0, Math.round(lifeMs - ageMs)),
      expiryProgress: Math.min(1, Math.round((1000 * ageMs) / lifeMs) / 1000),
    };
  });
}

/** Or what is wrong with it. */
function writeQueryOf(c: AdminContext): WriteQuery | string {
  const [table, given] = [c.req.query("table") || undefined, c.req.query("address")?.trim() || undefined];
  const { success, output: address, issues } = v.safeParse(v.optional(addressSchema), given);
  if (!success) return `address ${issues[0].message}`;
  if (table !== undefined && table !== "holding" && table !== "coil") return "table must be holding or coil";
  return { table, address, showsValues: c.get("isAdmin") };
}

function streamOf(trace: Trace): ReadableStream<Uint8Array> {
  let isCancelled = false;
  const source: Bun.UnderlyingSource<Uint8Array> = {
    async pull(controller) {
      const text = await trace.read();
      if (isCancelled) return;
      if (text === undefined) controller.close();
      else controller.enqueue(Buffer.from(text));
    },
    cancel() {
      isCancelled = true;
      trace.end("the reader has gone");
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}

export function addPlcRoutes(app: Hono<AdminEnv>, monitor: Monitor, replies: Replies): void {
  const adviser = new Adviser(monitor.gateway);
  const route = (method: "get" | "delete", leaf: string, respond: Respond): void => {
    app[method](`/plcs/:name${leaf}`, (c) => {
      const name = c.req.query("plc") ?? c.req.param("name");
      const watch = monitor.watches.find(({ plc }) => plc.settings.name === name);
      return watch ? respond(watch, c) : notFound(c, "no PLC has that name");
    });
  };
  const showingValues =
    (respond: Respond): Respond =>
    (watch, c) =>
      c.get("isAdmin") ? respond(watch, c) : c.json({ error: "register values are off without adminToken" }, 403);

  route("get", "", async (watch, c) => {
    const advice = await adviser.latest(watch);
    return replies.page(c, () => renderPlcPage(monitor, watch, advice, writeQueryOf(c), c.get("isAdmin")));
  });
  // The page's links are relative, so it has only one address.
  route("get", "/", ({ plc }, c) => c.redirect(`../../${plcPath(plc.settings.name)}`));
  route("get", "/traffic.json", ({ traffic, plc }, c) => replies.json(c, () => reportOf(traffic, plc.clock.now())));
  route("get", "/cache.json", ({ plc }, c) => replies.json(c, () => cacheEntries(plc)));
  route("delete", "/cache", ({ plc }, c) => c.json({ flushed: plc.flush("manual") }));
  route("get", "/advice.json", async (watch, c) => {
    const ttl = c.req.query("ttlMs");
    if (ttl !== undefined && !(/^[1-9]\d*$/.test(ttl) && Number(ttl) <= LONG_TTL_MS))
      return c.json({ error: `ttlMs must be a whole number from 1 to ${LONG_TTL_MS}` }, 400);
    const advice = adviser.fresh(watch, ttl === undefined ? undefined : Number(ttl));
    return advice ? c.json(await advice) : c.json({ error: "too much advice is being worked out; try again" }, 503);
  });
  route("get", "/writes.json", ({ writes }, c) => {
    const query = writeQueryOf(c);
    return typeof query === "string" ? c.json({ error: query }, 400) : replies.json(c, () => writes.find(query));
  });
  route(
    "get",
    "/values.json",
    showingValues((watch, c) => replies.json(c, () => ({ values: valuesOf(watch) }))),
  );
  route(
    "get",
    "/trace",
    showingValues((watch, c) => {
      if (monitor.watches.flatMap(({ traces }) => traces).length >= MAX_TRACES)
        return c.json({ error: `${MAX_TRACES} traces are running already` }, 503);
      const headers = { "Content-Type": STREAM_TYPE };
      return c.req.method === "HEAD" ? c.body(null, 200, headers) : c.body(streamOf(watch.startTrace()), 200, headers);
    }),
  );
}
