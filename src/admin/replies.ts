// The kinds of reply that the routes give.
import type { Context } from "hono";
import type { AdminEnv } from "./auth.ts";
import { type Html, notFoundPage, pageHeaders } from "./page/frame.ts";
import { Renders } from "./renders.ts";

export type AdminContext = Context<AdminEnv>;

export class Replies {
  private readonly renders = new Renders();

  async text(c: AdminContext, render: () => string, headers: Record<string, string>): Promise<Response> {
    return c.body(await this.renders.of(`${c.get("isAdmin")} ${c.req.url}`, render), 200, headers);
  }

  json(c: AdminContext, render: () => unknown): Promise<Response> {
    return this.text(c, () => JSON.stringify(render()), { "Content-Type": "application/json" });
  }

  page(c: AdminContext, render: () => Html): Promise<Response> {
    return this.text(c, () => String(render()), { "Content-Type": "text/html; charset=UTF-8", ...pageHeaders() });
  }
}

/** A browser gets a page that leads back. */
export function notFound(c: AdminContext, error: string): Response | Promise<Response> {
  if (!c.req.header("Accept")?.includes("text/html")) return c.json({ error }, 404);
  const depth = new URL(c.req.url).pathname.split("/").length - 2;
  return c.html(notFoundPage(error, "../".repeat(depth) || "./"), 404, pageHeaders());
}
