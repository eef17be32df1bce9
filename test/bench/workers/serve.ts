/** Makes this process a worker: its parent calls `methods`, one at a time, and it ends when its parent does. */
export function serve(methods) {
  process.on("message", async ({ method, argument }) => process.send({ result: await methods[method](argument) }));
  process.on("disconnect", () => process.exit());
}

/** Ends the worker, and with it the benchmark: no figure counts once a byte was wrong. */
export function fail(reason) {
  console.error(reason);
  process.exit(1);
}
