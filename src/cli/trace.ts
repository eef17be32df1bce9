import { closeSync, openSync, writeFileSync } from "node:fs";
import { plcPath } from "../admin/paths.ts";
import { describeError, errorCode, UsageError } from "../base/errors.ts";
import { duration } from "../base/format.ts";
import { describeReply, describeRequest } from "../modbus/describe.ts";
import { Capture } from "../observe/capture.ts";
import type { TraceLine } from "../observe/trace.ts";
import { type Command, integerOption, parseArguments, printAll, stopSignal } from "./command.ts";
import { CLIENT_OPTIONS, CLIENT_USAGE, StatusClient } from "./status-client.ts";

/** The proxy sends an empty line more often than this. */
const SILENCE_MS = 15_000;

const bytesOf = (text: string): Uint8Array => Buffer.from(text, "hex");

function timeOf(wallMs: number): string {
  const date = new Date(wallMs);
  return `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
}

/** The proxy stands in the middle: clients to its left, and the PLC to its right. */
function describe(line: TraceLine): string {
  if (line.kind === "start") return `Tracing ${line.plc} at ${line.device}. Ctrl-C stops.`;
  if (line.kind === "lost") return `-- ${line.frames} frames were lost here, as they were not read fast enough`;
  if (line.kind === "end") return `-- the trace has ended: ${line.reason}`;
  const { kind, client, fate, reason, waitMs } = line;
  const arrow = { request: "->", reply: "<-", bytes: "<-", "no-reply": "  " }[kind];
  const route = client ? `${client.padStart(21)} ${arrow} proxy       ` : `${"".padStart(24)} proxy ${arrow} PLC`;
  const start = `${timeOf(line.wallMs)} ${route}`;
  if (kind === "bytes") return `${start}  bytes that make no frame: ${line.pdu}`;
  const pdu = bytesOf(line.pdu);
  const what =
    kind === "reply" ? describeReply(pdu, line.asked ? bytesOf(line.asked) : undefined) : describeRequest(pdu);
  const isStray = kind === "reply" && !line.asked;
  const notes = [
    kind === "no-reply" && "no reply",
    isStray && "not asked for, or late",
    fate,
    reason,
    waitMs && duration(waitMs),
  ];
  const note = notes.filter(Boolean).join(", ");
  return `${start}  #${String(line.transactionId).padEnd(5)} unit ${line.unit}  ${what}${note && `  [${note}]`}`;
}

/** The whole lines of each part that arrives. `onSilence` is called if the proxy sends nothing for too long. */
async function* batchesOf(response: Response, onSilence: () => void): AsyncGenerator<TraceLine[]> {
  let rest = "";
  let timer = setTimeout(onSilence, SILENCE_MS);
  try {
    for await (const text of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
      clearTimeout(timer);
      const lines = (rest + text).split("\n");
      rest = lines.pop() ?? "";
      yield lines.filter(Boolean).map((line) => JSON.parse(line) as TraceLine);
      timer = setTimeout(onSilence, SILENCE_MS);
    }
  } finally {
    clearTimeout(timer);
  }
}

class CaptureFile implements Disposable {
  private readonly capture = new Capture();
  private readonly fd: number;

  constructor(private readonly path: string) {
    // It holds register values.
    this.fd = this.attempt(() => openSync(path, "w", 0o600));
  }

  add(lines: readonly TraceLine[]): void {
    this.attempt(() =>
      writeFileSync(this.fd, Buffer.concat(lines.flatMap((line) => this.capture.bytesOf(line) ?? []))),
    );
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }

  private attempt<Result>(action: () => Result): Result {
    try {
      return action();
    } catch (error) {
      throw new Error(`cannot write ${this.path}: ${describeError(error)}`);
    }
  }
}

export const trace: Command = {
  summary: "Show a PLC's frames on both sides of a running proxy, live",
  usage: `mbproxy trace NAME [URL] [--pcap FILE] [--seconds N] [--token TOKEN] [--ca FILE] [--json]

  NAME            The PLC, as the config names it
${CLIENT_USAGE}
  --pcap FILE     Also write a capture, which Wireshark opens as Modbus/TCP
  --seconds N     Stop after N seconds, and not only on Ctrl-C
  --json          Print JSON lines, with the bytes in hex

A trace shows register values, so the proxy must have an adminToken.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, [...CLIENT_OPTIONS, "pcap", "seconds", "json"], 2);
    const [name, url] = positionals;
    if (name === undefined) throw new UsageError("trace needs the NAME of a PLC");
    const seconds = options.seconds === undefined ? undefined : integerOption("--seconds", options.seconds, 1, 86_400);
    const client = new StatusClient(url, options);
    await client.requirePlc(name);

    const stop = new AbortController();
    const silence = new AbortController();
    const response = await client.get(plcPath(name, "/trace"), AbortSignal.any([stop.signal, silence.signal]));
    stopSignal().then(() => stop.abort());
    if (seconds) setTimeout(() => stop.abort(), 1000 * seconds);
    using file = options.pcap === undefined ? undefined : new CaptureFile(options.pcap);
    const show = options.json === undefined ? describe : (line: TraceLine): string => JSON.stringify(line);
    try {
      for await (const lines of batchesOf(response, () => silence.abort())) {
        file?.add(lines);
        if (lines.length > 0 && !(await printAll(lines.map(show).join("\n")))) return 0;
      }
    } catch (error) {
      if (stop.signal.aborted) return 0;
      if (silence.signal.aborted || errorCode(error) !== "") throw new Error("lost contact with the proxy");
      throw error;
    }
    return 1;
  },
};
