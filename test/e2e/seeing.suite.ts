// The commands that look at a running plant.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Child, cli, entryFor, MBPROXY, ProxyProcess, scratch } from "../support/process.ts";
import { freePort, LOOPBACK, TcpPlc, until } from "../support/tcp.ts";
import { adu, exception, hex, read, writeRegister } from "../support/wire.ts";

const PATIENCE_MS = 20_000;

test.concurrent(
  "status takes a bare port and the token in any case, and goes past HTTP_PROXY",
  async () => {
    using plc = await TcpPlc.start();
    using httpProxy = await TcpPlc.start();
    await using proxy = await ProxyProcess.start({ adminToken: "t", plcs: [entryFor(plc)] });
    const url = `http://${LOOPBACK}:${httpProxy.port}`;
    const env = { Mbproxy__AdminToken: "t", HTTP_PROXY: url, http_proxy: url, NO_PROXY: "", no_proxy: "" };
    const { code, stdout } = await cli(["status", `${proxy.config.adminPort}`, "--json"], { env });
    expect([code, JSON.parse(stdout).plcs[0].health.state, httpProxy.connectionCount]).toEqual([0, "OK", 0]);
    const { stderr } = await cli(["status", `${proxy.config.plcs[0].listenPort}`]);
    expect(stderr).toContain("Is that adminPort, and not a Modbus port?");
  },
  PATIENCE_MS,
);

test.concurrent(
  "read shows decimal, hex and BCD, and says plainly what went wrong",
  async () => {
    using plc = await TcpPlc.start();
    plc.registers.set([0x1234, 0xffff], 1072);
    plc.bits[9] = 1;
    const replies = { 2: (request) => adu(request.tx, 2, exception(3, 2)), 3: () => [] };
    plc.onRequest = (request) =>
      replies[request.unit] ? request.socket.write(Buffer.from(replies[request.unit](request))) : plc.reply(request);
    const at = `${LOOPBACK}:${plc.port}`;
    const lines = [
      `${at} V2060 2`,
      `${plc.port} 8 2 --table coil`,
      `${at} 0 --unit 2`,
      `${at} 30011 --unit 2`,
      `${at} 0 --unit 3 --timeout 200`,
      `${freePort()} 0`,
      `${at} V2080`,
      `${at} 65535 2`,
    ];
    const results = await Promise.all(lines.map((line) => cli(["read", ...line.split(" ")])));
    expect(results.map(({ code, stdout, stderr }) => `${code} ${stdout}${stderr}`.replace(/ +/g, " "))).toEqual([
      "0 ADDRESS OCTAL DECIMAL SIGNED HEX BCD\n1072 V2060 4660 4660 0x1234 1234\n1073 V2061 65535 -1 0xFFFF –\n",
      "0 ADDRESS VALUE\n8 0\n9 1\n",
      expect.stringMatching(/^1 .*exception 02 \(illegal data address\)$/m),
      expect.stringMatching(/^1 .*exception 02 .*register number, read 10 --table input/),
      expect.stringMatching(/^1 .*did not answer in 200 ms/),
      expect.stringMatching(/^1 .*cannot reach .*connection refused/),
      expect.stringMatching(/^2 .*not octal/),
      expect.stringMatching(/^2 .*COUNT/),
    ]);
  },
  PATIENCE_MS,
);

test.concurrent(
  "read speaks RTU over TCP",
  async () => {
    const data = (socket, bytes) =>
      Bun.deepEquals([...bytes], hex("01 03 0000 0001 840A")) && socket.write(Buffer.from(hex("01 03 02 1234 B533")));
    using server = Bun.listen({ hostname: LOOPBACK, port: 0, socket: { data } });
    expect((await cli(["read", `${server.port}`, "0", "--protocol", "rtu-over-tcp"])).stdout).toContain("0x1234");
  },
  PATIENCE_MS,
);

test.concurrent(
  "trace and advise reach a PLC named .., and a write is in the audit file by the time of the exit",
  async () => {
    using folder = scratch();
    using plc = await TcpPlc.start();
    const auditFile = join(folder.path, "audit.jsonl");
    await using proxy = await ProxyProcess.start({ adminToken: "t", auditFile, plcs: [entryFor(plc, { name: ".." })] });
    const where = [`${proxy.config.adminPort}`, "--token", "t"];
    await using trace = new Child([...MBPROXY, "trace", "..", ...where]);
    await trace.printed("Tracing ..");
    using client = await proxy.connect();
    await client.ask(writeRegister(1072, 42));
    for (let i = 0; i < 30; i++) await client.ask(read(1072));
    await trace.printed("[sent", 31);
    expect(trace.stdout).toMatch(
      /127.0.0.1:\d+ -> proxy +#1 +unit 1 {2}write holding 1072 = 42\n.* proxy -> PLC .* = 42\n/,
    );
    expect(trace.stdout).toMatch(
      /proxy <- PLC .* read holding 1072: 42 .*\n.*:\d+ <- proxy .* read holding 1072: 42 {2}\[sent/,
    );
    expect(await trace.stop("SIGINT")).toBe(0);

    const [advice, unknown] = await Promise.all([
      cli(["advise", ...where, "--ttl", "5000"]),
      cli(["trace", "x", ...where]),
    ]);
    expect(advice.stdout).toMatch(
      /TTL of 5000 ms.*"cacheRanges": \[\n {2}\{ "table": "holding", "address": 1072, "count": 1, "cacheTtlMs": 5000 \}\n\],\n\n\/\/ Do not cache/s,
    );
    expect(advice.stdout.match(/Do not cache/g)).toHaveLength(1);
    expect(unknown).toMatchObject({ code: 2, stderr: expect.stringContaining("there are: ..") });
    await client.ask(writeRegister(1, 2));
    await proxy.stop();
    expect(Bun.JSONL.parse(readFileSync(auditFile, "utf8")).map(({ values }) => values)).toEqual([[42], [2]]);
  },
  PATIENCE_MS,
);

test.concurrent(
  "a disk that fills leaves whole lines, counts the rest, and fails no write",
  async () => {
    using folder = scratch();
    using plc = await TcpPlc.start();
    const auditFile = join(folder.path, "audit.jsonl");
    // A limit on the size of files stands in for the disk.
    const command = ["sh", "-c", `trap "" XFSZ; ulimit -f 2 && exec "$@"`, "sh", ...MBPROXY];
    await using proxy = await ProxyProcess.start({ auditFile, plcs: [entryFor(plc)] }, { command });
    using client = await proxy.connect();
    for (let i = 0; i < 50; i++) expect(await client.ask(writeRegister(0, i))).toEqual(writeRegister(0, i));
    const audit = await until(async () => {
      const { audit } = await proxy.status();
      return audit.linesWritten + audit.linesLost === 50 && audit;
    });
    const lines = readFileSync(auditFile, "utf8").split("\n");
    expect([lines.pop(), lines.map((line) => JSON.parse(line)).length]).toEqual(["", audit.linesWritten]);
    expect(audit.linesWritten).toBeWithin(1, 20);
    await proxy.printed("audit.write_failed");
  },
  PATIENCE_MS,
);
