// The add-on's folder, started as its container would start it, in a network namespace. Needs dist/release, and root.
import { expect, test } from "bun:test";
import { existsSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { version } from "../../package.json";
import { loadValue } from "../../src/config/load.ts";
import { ip, namespace } from "../netns/namespaces.ts";
import { Child, execute, MBPROXY, ROOT, scratch, succeed } from "../support/process.ts";

const at = (name) => join(ROOT, "dist/release/mbproxy-home-assistant", name);
const manifest = Bun.YAML.parse(readFileSync(at("config.yaml"), "utf8"));
const INGRESS = "172.30.32.2";
const optionsWith = (keys) => ({ ...manifest.options, plcs: [{ ...manifest.options.plcs[0], ...keys }] });

async function start(stack, options, ownConfig) {
  const { name, exec } = await namespace(stack, "add-on");
  await ip(`-n ${name} addr add ${INGRESS}/32 dev lo`);
  await stack.use(new Child([...exec, ...MBPROXY, "simulate", "--port", "502"])).printed("listening");
  const [data, config] = [stack.use(scratch()), stack.use(scratch())];
  data.write("options.json", JSON.stringify(options));
  if (ownConfig) config.write("mbproxy.yaml", ownConfig);
  symlinkSync(at("mbproxy-amd64"), join(data.path, "mbproxy"));
  const env = { PATH: `${data.path}:${process.env.PATH}` };
  const addOn = stack.use(new Child([...exec, at("run.sh"), data.path, config.path], { env }));
  const get = (path, from = INGRESS) =>
    execute([
      ...exec,
      "curl",
      "-s",
      "--noproxy",
      "*",
      "--interface",
      from,
      `http://127.0.0.1:${manifest.ingress_port}${path}`,
    ]);
  return { addOn, data, get, read: () => succeed([...exec, ...MBPROXY, "read", "127.0.0.1:5020", "1072"]) };
}

test("the folder has this version, and a binary for each architecture that it claims", async () => {
  expect(manifest).toMatchObject({ version, arch: ["amd64", "aarch64"], ingress: true });
  expect(await succeed([at("mbproxy-amd64"), "--version"])).toContain(version);
  expect(await succeed(["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", at("mbproxy-aarch64"), "--version"])).toContain(
    version,
  );
  const sources = readFileSync(at("Dockerfile"), "utf8").matchAll(/^COPY (\S+)/gm);
  expect([...sources].map(([, name]) => existsSync(at(name.replace(/\$\{BUILD_ARCH}/, "aarch64"))))).toEqual([
    true,
    true,
  ]);
});

test("every choice that the options offer is one that mbproxy takes", () => {
  const choices = (type) =>
    /^list\((.*)\)/.exec(type)?.[1].split("|") ??
    /^int\((.*)\)/.exec(type)?.[1].split(",") ??
    { bool: [true], str: ["a"], port: [503] }[type.replace("?", "")];
  const each = (schema, place) =>
    Object.entries(schema).flatMap(([key, type]) => choices(type).map((value) => place({ [key]: value })));
  const { plcs, defaults, connection, ...top } = manifest.schema;
  const usual = optionsWith({ host: "a" });
  const all = [
    ...each(plcs[0], (keys) => optionsWith({ host: "a", ...keys })),
    ...each(defaults, (keys) => ({ ...usual, defaults: keys })),
    ...each(connection, (keys) => ({ ...usual, connection: keys })),
    ...each(top, (keys) => ({ ...usual, ...keys })),
  ];
  expect([all.length > 15, all.flatMap((options) => loadValue(options).errors)]).toEqual([true, []]);
});

test("with only an address filled in it runs the inverter's recipe, and shows its status to ingress alone", async () => {
  await using stack = new AsyncDisposableStack();
  const { addOn, data, get, read } = await start(stack, optionsWith({ host: "127.0.0.1" }));
  await addOn.printed("backend.connected");
  for (const _ of [1, 2]) expect(await read()).toContain("0x1234");
  expect(JSON.parse((await get("/status.json")).stdout).plcs).toMatchObject([
    { name: "Inverter", backend: { cacheHitCount: 1 } },
  ]);
  expect([(await get("/healthz")).stdout, (await get("/healthz", "127.0.0.1")).stdout]).toEqual(["ok\n", ""]);
  expect([
    addOn.stdout.includes('"level":40'),
    await addOn.stop(),
    existsSync(join(data.path, "history.jsonl")),
  ]).toEqual([false, 0, true]);
});

test("a config of the user's own takes the place of the options", async () => {
  await using stack = new AsyncDisposableStack();
  const own = "plcs: [{ name: Own, listenPort: 5020, host: 127.0.0.1, bcdTags: { add: [{ address: 1072 }] } }]";
  const { addOn, get, read } = await start(stack, optionsWith({ host: "" }), own);
  await addOn.printed("backend.connected");
  expect([await read(), (await get("/")).stdout]).toEqual([
    expect.stringContaining("0x04D2"),
    expect.stringContaining("Own"),
  ]);
});

test("with no address it stops, and says which option lacks", async () => {
  await using stack = new AsyncDisposableStack();
  const { addOn } = await start(stack, manifest.options);
  expect([await addOn.exited, addOn.stderr]).toEqual([2, expect.stringMatching(/plcs\[0].host.*is required/)]);
});
