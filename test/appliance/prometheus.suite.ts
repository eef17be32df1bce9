import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { contentOf, printedFile } from "../docs/pages.ts";
import { entryFor, execute, ProxyProcess, ROOT, requireProgram, scratch } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";
import { read } from "../support/wire.ts";

const PROMTOOL = requireProgram("promtool", "apt-get install prometheus");
const RULES = join(ROOT, "deploy/alerts.yml");
const QUERIES = [...contentOf("docs/monitoring.md").matchAll(/\| `(.*mbproxy_.*)` \|$/gm)].map(([, query]) => query);

test("promtool accepts /metrics and the alert rules, and each metric of a rule or a recipe exists", async () => {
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
  for (const name of [readFileSync(RULES, "utf8"), ...QUERIES].join().match(/mbproxy_\w+/g)) {
    expect(metrics).toContain(`# TYPE ${name.replace(/_bucket$/, "")} `);
  }
});

test("promtool accepts the recipe's config and queries", async () => {
  using folder = scratch();
  const config = folder.write("prometheus.yml", printedFile("prometheus.yml"));
  folder.write("mbproxy.token", "a-long-random-secret");
  folder.write("alerts.yml", readFileSync(RULES));
  expect(await execute([PROMTOOL, "check", "config", config])).toMatchObject({ code: 0, stderr: "" });

  const rules = QUERIES.map((expr, i) => ({ record: `query${i}`, expr }));
  expect(rules).not.toBeEmpty();
  const queries = folder.write("queries.yml", JSON.stringify({ groups: [{ name: "recipe", rules }] }));
  expect(await execute([PROMTOOL, "check", "rules", queries])).toMatchObject({ code: 0, stderr: "" });
});

const PLC = 'job="mbproxy",instance="gateway",plc="Mixer"';
const inState = (state) => [`mbproxy_plc_health{${PLC},level="warning",state="${state}"}`, "1x10 stale"];

test.each([
  ["MbproxyPlcUnstable", ...inState("Unstable")],
  ["MbproxyRefusing", ...inState("Refusing")],
  ["MbproxyPlcSilent", ...inState("Silent")],
  ["MbproxyUnitSilent", `mbproxy_backend_suspended_units{${PLC}}`, "1x10 0x5"],
  ["MbproxyHistoryFailing", 'mbproxy_history_healthy{instance="gateway"}', "0x10 1x5"],
  ["MbproxyCertificateNotYetValid", 'mbproxy_certificate_not_valid_seconds{file="a.pem"}', "9999x10 0x5"],
  ["MbproxyConfigNotSaved", 'mbproxy_config_saved{instance="gateway"}', "0x10 1x5"],
  ["MbproxyConfigRejected", 'mbproxy_config_valid{instance="gateway"}', "0x10 1x5"],
])("%s fires, alone, and clears", async (alert, series, values) => {
  using folder = scratch();
  const firing = (eval_time, exp_samples) => ({
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time,
    exp_samples,
  });
  const promql_expr_test = [
    firing("0m", []),
    firing("9m", [{ labels: `{alertname="${alert}"}`, value: 1 }]),
    firing("13m", []),
  ];
  const tests = [{ interval: "1m", input_series: [{ series, values }], promql_expr_test }];
  const file = folder.write("test.yml", JSON.stringify({ rule_files: [RULES], tests }));
  expect(await execute([PROMTOOL, "test", "rules", file])).toMatchObject({ code: 0 });
});

test("a gateway on standby raises no alert while the other serves, and one once none does", async () => {
  using folder = scratch();
  const of = (instance) => `job="mbproxy",instance="${instance}",plc="Mixer"`;
  const input_series = [
    { series: `mbproxy_plc_health{${of("a")},level="ok",state="Standby"}`, values: "1x30" },
    ...["backend_connected", "listener_bound"].map((name) => ({
      series: `mbproxy_${name}{${of("a")}}`,
      values: "0x30",
    })),
    { series: `mbproxy_plc_health{${of("b")},level="ok",state="OK"}`, values: "1x10 stale _x9 1x10" },
  ];
  const firing = (eval_time, ...names) => ({
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time,
    exp_samples: names.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 })),
  });
  const tests = [
    {
      interval: "1m",
      input_series,
      promql_expr_test: [firing("9m"), firing("15m", "MbproxyNoActiveGateway"), firing("25m")],
    },
  ];
  const file = folder.write("test.yml", JSON.stringify({ rule_files: [RULES], tests }));
  expect(await execute([PROMTOOL, "test", "rules", file])).toMatchObject({ code: 0 });
});
