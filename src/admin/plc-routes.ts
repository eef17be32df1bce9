// The routes under /plcs/NAME.
import type { Context, Hono } from "hono";
import * as v from "valibot";
import { LONG_TTL_MS } from "../config/schema.ts";
import { address as addressSchema } from "../config/values.ts";
import { Fc } from "../modbus/protocol.ts";
import { Adviser } from "../observe/adviser.ts";
import type { Monitor } from "../observe/monitor.ts";
import type { PlcWatch } from "../observe/plc-watch.ts";
import type { Trace } from "../observe/trace.ts";
import { reportOf } from "../observe/traffic-report.ts";
import type { WriteLine } from "../observe/writes.ts";
import type { Plc } from "../plc/plc.ts";
import { STREAM_TYPE } from "./http.ts";
import { pageHeaders } from "./page/frame.ts";
import { renderPlcPage } from "./page/plc-page.ts";

export const MAX_TRACES = 8;

type Respond = (watch: PlcWatch, c: Context) => Response | Promise<Response>;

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

const recentWrites: Respond = ({ writes }, c) => {
  const lines = writes.map((write) => write.toJSON()).reverse();
  const given = c.req.query("address");
  if (given === undefined) return c.json(lines);
  const { success, output: wanted, issues } = v.safeParse(addressSchema, given);
  if (!success) return c.json({ error: `address ${issues[0].message}` }, 400);
  // The two values of a mask write are for one register.
  const holds = ({ address, values, fc }: WriteLine): boolean =>
    address !== null && address <= wanted && wanted < address + (fc === Fc.maskWriteRegister ? 1 : values.length);
  return c.json(lines.filter(holds));
};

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

export function addPlcRoutes(app: Hono, monitor: Monitor): void {
  const adviser = new Adviser(monitor.gateway);
  const route = (method: "get" | "delete", leaf: string, respond: Respond): void => {
    app[method](`/plcs/:name${leaf}`, (c) => {
      const name = c.req.query("plc") ?? c.req.param("name");
      const watch = monitor.watches.find(({ plc }) => plc.settings.name === name);
      return watch ? respond(watch, c) : c.json({ error: "no PLC has that name" }, 404);
    });
  };
  // With a token set, no request gets this far without it.
  const showingValues =
    (respond: Respond): Respond =>
    (watch, c) =>
      monitor.keepsValues
        ? respond(watch, c)
        : c.json({ error: "register values are off until adminToken is set" }, 403);

  route("get", "", async (watch, c) => {
    const advice = await adviser.latest(watch);
    return c.html(renderPlcPage(monitor, watch, advice), 200, pageHeaders());
  });
  route("get", "/traffic.json", ({ traffic, plc }, c) => c.json(reportOf(traffic, plc.clock.now())));
  route("get", "/cache.json", ({ plc }, c) => c.json(cacheEntries(plc)));
  route("delete", "/cache", ({ plc }, c) => c.json({ flushed: plc.flush("manual") }));
  route("get", "/advice.json", async (watch, c) => {
    const ttl = c.req.query("ttlMs");
    if (ttl !== undefined && !(/^[1-9]\d*$/.test(ttl) && Number(ttl) <= LONG_TTL_MS))
      return c.json({ error: `ttlMs must be a whole number from 1 to ${LONG_TTL_MS}` }, 400);
    const advice = adviser.fresh(watch, ttl === undefined ? undefined : Number(ttl));
    return advice ? c.json(await advice) : c.json({ error: "too much advice is being worked out; try again" }, 503);
  });
  route("get", "/writes.json", showingValues(recentWrites));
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
