import { Hono } from "hono";
import { describeError } from "../base/errors.ts";
import type { Gateway } from "../service/gateway.ts";
import { snapshot } from "./status.ts";

export function adminRoutes(gateway: Gateway): Hono {
  const app = new Hono();
  app.get("/status.json", (c) => c.json(snapshot(gateway)));
  app.onError((error, c) => {
    gateway.environment.log.emit("admin.request_failed", describeError(error));
    return c.json({ error: "internal error" }, 500);
  });
  return app;
}
