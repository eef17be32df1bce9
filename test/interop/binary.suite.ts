import { expect, setDefaultTimeout, test } from "bun:test";
import { copyFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { Child, entryFor, scratch } from "../support/process.ts";
import { freePort, LOOPBACK } from "../support/tcp.ts";
import { Mbpoll } from "./clients.ts";
import { BINARY, TEST_TIMEOUT_MS } from "./programs.ts";

setDefaultTimeout(TEST_TIMEOUT_MS);

test("the binary, alone in an empty folder, serves mbpoll from its own simulator", async () => {
  using folder = scratch();
  using elsewhere = scratch();
  const binary = join(folder.path, "mbproxy");
  copyFileSync(BINARY, binary);
  // With nothing on the PATH, it cannot lean on an installed Bun or Node.
  const alone = { cwd: folder.path, env: { PATH: folder.path } };

  const entry = entryFor({ port: freePort() });
  await using simulator = new Child([binary, "simulate", "--port", String(entry.port)], alone);
  await simulator.printed("listening");
  const config = { listenHost: LOOPBACK, adminPort: 0, bcdTags: { global: [{ address: 1072 }] }, plcs: [entry] };
  await using proxy = new Child([binary, "run", "-c", elsewhere.write("plant.json", JSON.stringify(config))], alone);
  await proxy.printed("mbproxy.startup.ready");

  const [direct, client] = [new Mbpoll(entry.port), new Mbpoll(entry.listenPort)];
  expect(await direct.read("holding", 1072)).toEqual([0x1234]);
  expect(await client.read("holding", 1072)).toEqual([1234]);
  expect(await client.write("holding", 1072, [9876])).toBe("ok");
  expect(await direct.read("holding", 1072)).toEqual([0x9876]);

  expect([await proxy.stop(), await simulator.stop()]).toEqual([0, 0]);
  expect(readdirSync(folder.path)).toEqual(["mbproxy"]);
});
