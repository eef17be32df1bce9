// A full disk, as a small tmpfs in a mount namespace of the test's own. Needs root.
import { expect, test } from "bun:test";
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { Child, entryFor, MBPROXY, scratch } from "../support/process.ts";
import { freePort, LOOPBACK, TcpClient, TcpPlc, until } from "../support/tcp.ts";
import { read, registers } from "../support/wire.ts";

test.each([
  ["another file is deleted", (disk) => rmSync(`${disk}/filler`)],
  ["the log is emptied", (disk) => truncateSync(`${disk}/log`)],
])("when the disk fills and %s, the log has whole lines and tells its loss", async (_, free) => {
  using plc = await TcpPlc.start();
  using folder = scratch();
  using mountPoint = scratch();
  const entry = entryFor(plc, { listenHost: LOOPBACK, cacheRanges: "all", defaultCacheTtlMs: 1000 });
  const adminPort = freePort();
  const config = folder.write(
    "c.json",
    JSON.stringify({ logLevel: "debug", adminHost: LOOPBACK, adminPort, plcs: [entry] }),
  );
  const script = 'mount -t tmpfs -o size=128k none "$0" && exec "$@" --state-dir "$0" >>"$0/log"';
  await using proxy = new Child([
    "unshare",
    "--mount",
    "sh",
    "-c",
    script,
    mountPoint.path,
    ...MBPROXY,
    "run",
    "-c",
    config,
  ]);
  using client = await until(() => TcpClient.connect(entry.listenPort).catch(() => undefined), "the port");
  const disk = `/proc/${proxy.process.pid}/root${mountPoint.path}`;
  const poll = async (count) => {
    for (let i = 0; i < count; i++) expect(await client.ask(read(0))).toEqual(registers([0]));
    await Bun.sleep(100);
  };
  await poll(100);
  expect(() => writeFileSync(`${disk}/filler`, Buffer.alloc(200_000))).toThrow("ENOSPC");
  await poll(200);
  free(disk);
  await poll(3);
  const lines = readFileSync(`${disk}/log`, "utf8")
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
  expect(lines.find(({ event }) => event === "mbproxy.process.log_dropped").dropped).toBeGreaterThan(100);
});
