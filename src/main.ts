#!/usr/bin/env bun
import "./cli/early-hangup.ts";
import { describeError } from "./base/errors.ts";
import { main } from "./cli/cli.ts";

// It would turn off every check that a config or a URL asks for.
if (process.env.NODE_TLS_REJECT_UNAUTHORIZED !== undefined) process.env.NODE_TLS_REJECT_UNAUTHORIZED = "1";
// After a bug in the request path its state cannot be trusted, and a restart is safer than running on.
process.on("uncaughtException", (error) => {
  console.error(error);
  process.exit(1);
});
// No promise holds any of that state, so one that a store's client leaves behind must not stop the plant.
process.on("unhandledRejection", (error) => console.error(`mbproxy: ${describeError(error)}`));

process.exit(await main(process.argv.slice(2)));
