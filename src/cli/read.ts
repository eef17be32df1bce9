import { hex, u8 } from "../base/bytes.ts";
import { UsageError } from "../base/errors.ts";
import type { LinkSettings } from "../base/line-settings.ts";
import { describeLine } from "../base/serial.ts";
import { decodeBcd } from "../bcd/codec.ts";
import { Probe } from "../commission/probe.ts";
import { address as addressSchema } from "../config/values.ts";
import type { Reply } from "../link/exchange.ts";
import { describeException, hexOf, readValues } from "../modbus/describe.ts";
import {
  ADDRESS_SPACE,
  addressOfRegisterNumber,
  Exception,
  isException,
  looksLikeRegisterNumber,
  MAX_READ_BITS,
  MAX_READ_REGISTERS,
  readsBits,
  TABLES,
} from "../modbus/protocol.ts";
import type { Read } from "../modbus/request.ts";
import { type Command, integerOption, parseArguments, printAll, table } from "./command.ts";
import { choice, lineOfTarget, PROTOCOL_USAGE, parsed, realEnvironment, TARGET_OPTIONS, TLS_USAGE } from "./target.ts";

const DEFAULT_TIMEOUT_MS = 3000;
const MOST_BYTES_SHOWN = 32;
const TABLE_NAMES = Object.keys(TABLES) as (keyof typeof TABLES)[];

/** It is the only request on its connection, so the reply's ids and length field need not be right. */
async function ask(line: LinkSettings, read: Read): Promise<Reply> {
  const { serial, tls, protocol } = line;
  const timeoutMs = line.connection.backendRequestTimeoutMs;
  const lenient = { backendConnectTimeoutMs: timeoutMs, lenientFraming: true, lenientReplies: protocol === "tcp" };
  const probe = new Probe({ ...line, connection: { ...line.connection, ...lenient } }, realEnvironment());
  const result = await probe.ask(read);
  probe.close();
  if (result.kind === "reply") return result;
  const where = describeLine(line);
  if (result.kind === "unreachable") throw new Error(`cannot reach ${where}: ${result.why}`);
  const cutOff = result.bytes ? " did not answer with a frame" : " closed the connection";
  const what = result.kind === "timeout" ? ` did not answer in ${timeoutMs} ms` : cutOff;
  const bytes = result.bytes ? `; it sent ${hexOf(result.bytes.subarray(0, MOST_BYTES_SHOWN))}` : "";
  const doubts = `--unit${serial ? ", --baud, --mode" : ""}${tls ? ", --cert" : ""}`;
  throw new Error(`${where}${what}${bytes}. Are ${doubts} and --protocol right?`);
}

function valueTable(fc: number, first: number, values: readonly number[]): string {
  if (readsBits(fc)) return table([["ADDRESS", "VALUE"], ...values.map((bit, i) => [`${first + i}`, `${bit}`])]);
  const rows = values.map((value, i) => [
    `${first + i}`,
    `V${(first + i).toString(8)}`,
    `${value}`,
    `${(value << 16) >> 16}`,
    `0x${hex(value, 4)}`,
    `${decodeBcd(value) ?? "–"}`,
  ]);
  return table([["ADDRESS", "OCTAL", "DECIMAL", "SIGNED", "HEX", "BCD"], ...rows]);
}

function registerNumberHint(given: string): string {
  const number = Number(given);
  if (!/^\d+$/.test(given) || !looksLikeRegisterNumber(number)) return "";
  const meant = `${addressOfRegisterNumber(number)} --table ${number < 40_000 ? "input" : "holding"}`;
  return `. Addresses are zero-based: if ${given} is a manual's register number, read ${meant}`;
}

export const read: Command = {
  summary: "Read registers or bits from a PLC, or through a proxy",
  usage: `mbproxy read HOST[:PORT] ADDRESS [COUNT] [--unit N] [--table TABLE] [--protocol PROTOCOL] [--timeout MS]
                    [--ca FILE [--cert FILE --key FILE] [--server-name NAME]]
       mbproxy read PATH ADDRESS [COUNT] [--baud N] [--mode M] [the same options]

  HOST[:PORT]          A PLC, or a proxy's port for it (502, or 802 with --ca). A PORT alone is on this machine
  PATH                 A serial port that nothing else has open, starting with / or ./
  ADDRESS              Zero-based: 1072, 0x430, or octal V-memory such as V2060
  COUNT                How many (1)
  --unit N             The unit id (1)
  --table TABLE        ${Object.keys(TABLES).join(", ")} (holding)
${PROTOCOL_USAGE}
  --baud N             The port's rate (9600)
  --mode M             Its data bits, parity and stop bits (8N1)
  --timeout MS         How long to wait (${DEFAULT_TIMEOUT_MS})
${TLS_USAGE}

Through a proxy, a tagged register is converted already: its value is under DECIMAL, and not under BCD.`,

  async run(args) {
    const { options, positionals } = parseArguments(args, ["unit", "table", ...TARGET_OPTIONS], 3);
    const [target, start, count = "1"] = positionals;
    if (target === undefined || start === undefined) throw new UsageError("read needs HOST[:PORT] and ADDRESS");
    const device = lineOfTarget(target, options, DEFAULT_TIMEOUT_MS);
    const fc = TABLES[choice("--table", TABLE_NAMES, options.table ?? "holding")];
    const address = parsed("ADDRESS", addressSchema, start);
    const most = Math.min(readsBits(fc) ? MAX_READ_BITS : MAX_READ_REGISTERS, ADDRESS_SPACE - address);
    const quantity = integerOption("COUNT", count, 1, most);
    const unit = integerOption("--unit", options.unit ?? "1", 0, 255);

    const { pdu: reply, isOdd } = await ask(device, { unit, fc, address, quantity });
    const where = describeLine(device);
    if (isException(reply)) {
      const code = u8(reply, 1);
      const hint = code === Exception.illegalAddress && !readsBits(fc) ? registerNumberHint(start) : "";
      throw new Error(`${where} answered with ${describeException(code)}${hint}`);
    }
    if (isOdd) throw new Error(`${where} answered with a reply of another size: ${hexOf(reply)}`);
    await printAll(valueTable(fc, address, readValues(reply, quantity)));
    return 0;
  },
};
