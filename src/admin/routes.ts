import { Hono } from "hono";
import { describeError } from "../base/errors.ts";
import { utc } from "../base/format.ts";
import { parseSince, reportOf, SINCE_FORMS } from "../history/report.ts";
import type { Monitor } from "../observe/monitor.ts";
import { type AdminEnv, roleOf } from "./auth.ts";
import { renderMetrics } from "./metrics.ts";
import { renderFleetPage } from "./page/fleet-page.ts";
import { addPlcRoutes } from "./plc-routes.ts";
import { notFound, Replies } from "./replies.ts";
import { hasNoPort, readinessProblems, snapshot } from "./status.ts";

const DEFAULT_JOURNAL_LIMIT = "50";

export function adminRoutes(monitor: Monitor): Hono<AdminEnv> {
  const app = new Hono<AdminEnv>();
  const replies = new Replies();
  const { gateway, recorder } = monitor;

  app.get("/healthz", (c) => {
    const fails = c.req.query("ports") !== undefined && hasNoPort(gateway);
    return c.body(fails ? "no port is open\n" : "ok\n", fails ? 503 : 200, {
      "Content-Type": "text/plain; charset=utf-8",
    });
  });

  app.use(async (c, next) => {
    const role = roleOf(c.req.header("Authorization"), monitor.admin);
    c.header("Cache-Control", "no-store");
    c.header("X-Content-Type-Options", "nosniff");
    if (!role) {
      // A page that is open asks in words of its own, where the browser's prompt would come up every few seconds.
      if (!c.req.header("X-Refresh")) c.header("WWW-Authenticate", 'Basic realm="mbproxy", charset="UTF-8"');
      return c.json({ error: "send adminToken or monitorToken as a Bearer token, or as the Basic password" }, 401);
    }
    c.set("isAdmin", role === "admin");
    if (role === "admin" || c.req.method === "GET" || c.req.method === "HEAD") return next();
    return c.json({ error: "routes that change something are off without adminToken" }, 403);
  });

  app.get("/", (c) => replies.page(c, () => renderFleetPage(monitor)));
  app.get("/status.json", (c) => replies.json(c, () => snapshot(gateway, monitor)));
  app.get("/metrics", (c) =>
    replies.text(c, () => renderMetrics(monitor), { "Content-Type": "text/plain; version=0.0.4; charset=utf-8" }),
  );
  app.get("/readyz", (c) => {
    const problems = readinessProblems(gateway);
    return c.json({ ready: problems.length === 0, problems }, problems.length === 0 ? 200 : 503);
  });
  app.get("/history.json", (c) => {
    const { plc, since } = c.req.query();
    const from = since === undefined ? 0 : parseSince(since, gateway.environment.clock.wallMs());
    if (Number.isNaN(from)) return c.json({ error: `since must be ${SINCE_FORMS}` }, 400);
    const isRunning = gateway.service.running.some((each) => each.plc.settings.name === plc);
    if (plc !== undefined && !isRunning && !recorder.history.plcs.includes(plc))
      return notFound(c, "no PLC has that name");
    return replies.json(c, () => {
      monitor.recordVerdicts();
      return reportOf(recorder.history, plc === undefined ? recorder.history.plcs : [plc], from);
    });
  });
  app.get("/invalidations.json", (c) => {
    const limit = c.req.query("limit") ?? DEFAULT_JOURNAL_LIMIT;
    if (!/^\d+$/.test(limit)) return c.json({ error: "limit must be a whole number" }, 400);
    const newest = gateway.service.journal.entries.slice(0, Number(limit));
    return c.json(newest.map(({ wallMs, ...entry }) => ({ timeUtc: utc(wallMs), ...entry })));
  });
  addPlcRoutes(app, monitor, replies);

  app.notFound((c) => notFound(c, "no such route"));
  app.onError((error, c) => {
    gateway.environment.log.emit("admin.request_failed", describeError(error));
    return c.json({ error: "internal error" }, 500);
  });
  return app;
}
