// Being watched must cost bounded memory, whatever clients ask and however slowly a trace is read.
import { Child, entryFor, MBPROXY, ProxyProcess } from "../support/process.ts";
import { LOOPBACK, TcpClient, TcpPlc, until } from "../support/tcp.ts";
import { read } from "../support/wire.ts";
import { attempt, usage, verdict } from "./measure.ts";

const [BLOCKS, ADDRESSES, BATCH] = [100_000, 10_000, 50];
const TRACED_REQUESTS = 100_000;
const MAX_PEAK_MB = 110;
const MAX_ROWS = 1024;

async function startPlc() {
  const plc = await TcpPlc.start();
  plc.answered = 0;
  plc.onRequest = () => {
    plc.answered++;
    plc.reply(plc.requests.pop());
  };
  return plc;
}

async function askMany(client, from, to, pduFor) {
  for (let n = from; n < to; n += BATCH) {
    client.send(Array.from({ length: BATCH }, (_, i) => pduFor(n + i)));
    for (let i = 0; i < BATCH; i++) await client.next();
  }
}

async function variety(name, count, play, rowsOf) {
  using plc = await startPlc();
  await using proxy = await ProxyProcess.start({ plcs: [entryFor(plc, { name: "a" })] });
  await play(proxy, 0, count);
  const { peakMb } = usage(proxy);
  const [rows, other] = rowsOf(await (await proxy.fetch("/plcs/a/traffic.json")).json());
  const counted = rows.reduce((sum, { requests }) => sum + requests, other.requests);
  verdict(
    peakMb < MAX_PEAK_MB && rows.length <= MAX_ROWS && counted === count,
    `${name}: peak ${peakMb.toFixed(1)} MB (under ${MAX_PEAK_MB}); ${counted} counted in ${rows.length} rows`,
  );
}

export async function checkVariety() {
  const blocks = async (proxy, from, to) => {
    using client = await proxy.connect();
    await askMany(client, from, to, (n) => read(n % 50_000, 1 + Math.floor(n / 50_000)));
  };
  const addresses = async ({ config }, from, to) => {
    for (let n = from; n < to; n++) {
      const localAddress = `127.1.${Math.floor(n / 250)}.${1 + (n % 250)}`;
      using client = await TcpClient.connect(config.plcs[0].listenPort, LOOPBACK, { localAddress });
      await client.ask(read(0));
    }
  };
  await attempt(`${BLOCKS} distinct blocks`, (name) =>
    variety(name, BLOCKS, blocks, (all) => [all.blocks, all.otherBlocks]),
  );
  await attempt(`${ADDRESSES} client addresses`, (name) =>
    variety(name, ADDRESSES, addresses, (all) => [all.clients, all.otherClients]),
  );
}

export function checkSlowTrace() {
  return attempt("a trace whose reader has stopped", async (name) => {
    using plc = await startPlc();
    await using proxy = await ProxyProcess.start({ adminToken: "t", plcs: [entryFor(plc, { name: "a" })] });
    await using trace = new Child([...MBPROXY, "trace", "a", `${proxy.config.adminPort}`, "--token", "t"]);
    await trace.printed("Tracing a");
    trace.process.kill("SIGSTOP");
    using client = await proxy.connect();
    await askMany(client, 0, TRACED_REQUESTS, () => read(0, 10));
    trace.process.kill("SIGCONT");
    const frames = 2 * (TRACED_REQUESTS + plc.answered);
    const count = () => {
      const losses = [...trace.stdout.matchAll(/(\d+) frames were lost/g)].map(([, n]) => Number(n));
      return [trace.stdout.split(" unit 1 ").length - 1, losses.reduce((sum, n) => sum + n, 0)];
    };
    const isAllTold = () => count()[0] + count()[1] >= frames || Bun.sleep(250);
    await until(isAllTold, "every frame to be shown or told as lost", 30_000);
    const [shown, lost] = count();
    const { peakMb } = usage(proxy);
    verdict(
      peakMb < MAX_PEAK_MB && lost > 0 && shown + lost === frames,
      `${name}: peak ${peakMb.toFixed(1)} MB; ${shown} frames shown and ${lost} told as lost, of ${frames}`,
    );
  });
}
