// A big config is loaded again in a child process.
import { expect, spyOn, test } from "bun:test";
import { loadFile } from "../../src/config/load.ts";
import { FileSource } from "../../src/config/source.ts";
import { entryFor, ProxyProcess, scratch } from "../support/process.ts";
import { plcEntry } from "../support/rig.ts";
import { TcpPlc, until } from "../support/tcp.ts";
import { Pki } from "../support/tls.ts";

const bcdTags = { global: [{ address: 0, count: 2000, name: "recipe" }] };
const plant = (keys) => JSON.stringify({ bcdTags, plcs: [plcEntry(0, keys)] });

function watched(text, { name = "a.json", variables = {} } = {}) {
  const folder = scratch();
  const path = folder.write(name, text);
  const source = new FileSource(name, { path, variables });
  const loads = [];
  source.watch((loaded) => loads.push(loaded));
  return {
    path,
    source,
    loads,
    reload(next) {
      folder.write(name, next);
      source.refresh();
    },
    loaded: (count) => until(() => loads.length >= count, `${count} loads`),
    [Symbol.dispose]() {
      source.close();
      folder[Symbol.dispose]();
    },
  };
}

test("gives what a load in place gives, without holding the loop", async () => {
  const variables = { MBPROXY__ADMINPORT: "9" };
  const own = { defaultCacheTtlMs: 700, units: ["1-3"], bcdTags: { add: [{ address: 41_073 }], remove: [5] } };
  const text = `# ${"x".repeat(5000)}\n${Bun.YAML.stringify({ bcdTags, plcs: [plcEntry(0, own), plcEntry(1)] }, null, 2)}`;
  using file = watched("plcs: []", { name: "a.yaml", variables });
  file.reload(text);
  expect(file.loads).toEqual([]);
  await file.loaded(1);
  const [{ config, warnings }] = file.loads;
  const expected = loadFile(file.path, variables);
  // This is the comparison that decides whether a PLC keeps its cache.
  expect(Bun.deepEquals(config, expected.config)).toBe(true);
  expect(JSON.stringify(config)).toBe(JSON.stringify(expected.config));
  expect([config.admin.port, warnings]).toEqual([9, [expect.stringContaining("did you mean 1072?")]]);
  expect(config.plcs[0].tags.shared).toBe(config.plcs[1].tags.shared);
});

test("changes during a load come to one more load, of the newest file", async () => {
  using file = watched(plant({ name: "first" }));
  using spawn = spyOn(Bun, "spawn");
  for (const name of ["second", "third", "last"]) file.reload(plant({ name }));
  expect(spawn).toHaveBeenCalledTimes(1);
  await file.loaded(2);
  expect(spawn).toHaveBeenCalledTimes(2);
  expect(file.loads[1].config.plcs[0].name).toBe("last");
});

test("a certificate that it first names is watched, and a bad one is rejected", async () => {
  using pki = new Pki();
  using file = watched(plant());
  const ca = pki.write("later.pem", pki.ca.cert);
  file.reload(plant({ listenTls: { ...pki.listenTls, ca } }));
  await file.loaded(1);
  expect(file.loads[0].config.plcs[0].listenTls.ca).toContain("BEGIN CERTIFICATE");
  pki.write("later.pem", "");
  await file.loaded(2);
  expect(file.loads[1].errors).toEqual([expect.stringContaining("holds no certificate")]);
});

test("a child that dies costs only time, and closing ends one and hands over nothing", async () => {
  using file = watched(plant());
  using spawn = spyOn(Bun, "spawn");
  file.reload(plant({ name: "next" }));
  spawn.mock.results[0].value.kill("SIGKILL");
  await file.loaded(1);
  expect(file.loads[0].config.plcs[0].name).toBe("next");

  file.reload(plant());
  file.source.close();
  const child = spawn.mock.results[1].value;
  await child.exited;
  await Bun.sleep(20);
  expect([child.signalCode, file.loads.length]).toEqual(["SIGKILL", 1]);
});

test("a running proxy applies it, and stops cleanly in the middle of another", async () => {
  using device = await TcpPlc.start();
  const entry = entryFor(device);
  await using proxy = await ProxyProcess.start({ bcdTags, plcs: [entry] });
  await proxy.reload({ bcdTags, plcs: [{ ...entry, name: "renamed" }] });
  expect((await proxy.status()).plcs[0].name).toBe("renamed");
  proxy.process.kill("SIGHUP");
  expect([await proxy.stop(), proxy.stderr]).toEqual([0, ""]);
});
