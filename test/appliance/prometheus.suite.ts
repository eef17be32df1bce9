import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { entryFor, execute, ProxyProcess, ROOT, requireProgram } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";
import { read } from "../support/wire.ts";

const PROMTOOL = requireProgram("promtool", "apt-get install prometheus");
const RULES = join(ROOT, "deploy/alerts.yml");

test("promtool accepts /metrics and the alert rules, and each rule's metric exists", async () => {
  using plc = await TcpPlc.start();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { name: 'Öfen "2" \\n {x}' })] });
  using client = await proxy.connect();
  await client.ask(read(0));
  const metrics = await (await proxy.fetch("/metrics")).text();
  expect(await execute([PROMTOOL, "check", "metrics"], { stdin: Buffer.from(metrics) })).toMatchObject({
    code: 0,
    stderr: "",
  });
  expect(await execute([PROMTOOL, "check", "rules", RULES])).toMatchObject({ code: 0 });
  for (const name of readFileSync(RULES, "utf8").match(/mbproxy_\w+/g)) expect(metrics).toContain(`# TYPE ${name} `);
});
