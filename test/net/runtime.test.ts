// What the proxy needs of Bun that Bun does not promise to keep.
import { expect, test } from "bun:test";
import { entryFor, execute, ProxyProcess } from "../support/process.ts";
import { TcpPlc } from "../support/tcp.ts";
import { Pki } from "../support/tls.ts";
import { read, registers } from "../support/wire.ts";

test("Bun.shrink, which is deprecated, still drops compiled code", async () => {
  const script = `
    const blocks = () => require("bun:jsc").heapStats().objectTypeCounts.FunctionCodeBlock ?? 0;
    globalThis.kept = Array.from({ length: 500 }, (_, i) => new Function("x", "return x + " + i));
    for (const each of kept) each(1);
    const before = blocks();
    Bun.shrink();
    setTimeout(() => console.log(JSON.stringify([before > 400, blocks() < 100])), 100);`;
  expect((await execute([process.execPath, "-e", script])).stdout).toBe("[true,true]\n");
});

test("upgradeTLS, which is undocumented, still serves on a socket that was accepted", async () => {
  using pki = new Pki();
  using plc = await TcpPlc.start();
  const entry = entryFor(plc, { listenTls: pki.listenTls });
  await using _proxy = await ProxyProcess.start({ plcs: [entry] });
  using client = pki.connect(entry.listenPort, pki.ca.issue("hmi"));
  expect(await client.ask(read(0))).toEqual(registers([0]));
});
