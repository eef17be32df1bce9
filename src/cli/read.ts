import * as v from "valibot";
import { splitHostPort } from "../base/address.ts";
import { hex, Inbox, Outbox, u8 } from "../base/bytes.ts";
import { UsageError } from "../base/errors.ts";
import type { DialHandler } from "../base/io.ts";
import { characterMs, describeLine, type SerialSettings } from "../base/serial.ts";
import type { TlsSettings } from "../base/tls.ts";
import { decodeBcd } from "../bcd/codec.ts";
import { address as addressSchema, host as hostSchema } from "../config/values.ts";
import { ascii, asciiFrameSize } from "../modbus/ascii.ts";
import { describeException, hexOf, readValues } from "../modbus/describe.ts";
import type { Frame, Framing } from "../modbus/framing.ts";
import { mbapRepliesByFunction } from "../modbus/mbap.ts";
import {
  ADDRESS_SPACE,
  addressOfRegisterNumber,
  Exception,
  isException,
  looksLikeRegisterNumber,
  MAX_PDU_BYTES,
  MAX_READ_BITS,
  MAX_READ_REGISTERS,
  readPdu,
  readsBits,
  TABLES,
} from "../modbus/protocol.ts";
import { fitReply, hasFunctionOf } from "../modbus/reply.ts";
import { cutAfterSilence, rtu } from "../modbus/rtu.ts";
import { bunNetwork } from "../net/bun-network.ts";
import { type Command, integerOption, parseArguments, printAll, table } from "./command.ts";
import { SERIAL_OPTIONS, serialLineOf } from "./serial-options.ts";
import { TLS_OPTIONS, tlsOf } from "./tls-options.ts";

const DEFAULT_TIMEOUT_MS = 3000;
const FRAMINGS = { tcp: mbapRepliesByFunction, "rtu-over-tcp": rtu };
const MOST_BYTES_SHOWN = 32;

interface Device {
  readonly host: string;
  readonly port: number;
  readonly serial?: SerialSettings;
  readonly framing: Framing;
  readonly timeoutMs: number;
  readonly tls?: TlsSettings | undefined;
}

function parsed<Output>(label: string, schema: v.GenericSchema<unknown, Output>, text: string): Output {
  const result = v.safeParse(schema, text);
  if (result.success) return result.output;
  throw new UsageError(`${label}: ${result.issues[0].message}`);
}

function choice<Value>(label: string, choices: Record<string, Value>, text: string): Value {
  if (Object.hasOwn(choices, text)) return choices[text] as Value;
  throw new UsageError(`${label} must be one of ${Object.keys(choices).join(", ")}, not "${text}"`);
}

/** One request on a connection of its own, so the first frame with its function is its reply, whatever the ids. */
function ask(
  { host, port, serial, framing, timeoutMs, tls }: Device,
  unit: number,
  pdu: Uint8Array,
): Promise<Uint8Array> {
  const where = describeLine({ host, port });
  const { promise, resolve, reject } = Promise.withResolvers<Uint8Array>();
  const inbox = new Inbox();
  let heard: Uint8Array | undefined;
  let close: (() => void) | undefined;
  const fail = (what: string): void => {
    const bytes = heard && `; it sent ${hexOf(heard.subarray(0, MOST_BYTES_SHOWN))}`;
    const doubts = `--unit${serial ? ", --baud, --mode" : ""}${tls ? ", --cert" : ""}`;
    reject(new Error(`${where} ${what}${bytes ?? ""}. Are ${doubts} and --protocol right?`));
  };
  const onFrame = (frame: Frame): void => {
    // An adapter may repeat the request. One that is also a proper reply cannot be told from it, and is believed.
    const isEcho = serial && Buffer.from(pdu).equals(frame.pdu) && !fitReply(pdu, pdu);
    const isOwn = framing === mbapRepliesByFunction || frame.unit === unit;
    if (hasFunctionOf(pdu, frame.pdu) && isOwn && !isEcho) resolve(frame.pdu);
  };
  const onData = (chunk: Uint8Array): void => {
    heard ??= chunk;
    inbox.push(chunk);
    for (let frame = framing.cut(inbox, pdu); frame !== "incomplete"; frame = framing.cut(inbox, pdu)) {
      // On a serial line it may be noise, with the reply still to come.
      if (frame === "broken" && !serial) fail("did not answer with a frame");
      if (frame === "broken") return;
      onFrame(frame);
    }
  };
  const onClose = (): void => fail("closed the connection");
  const handler: DialHandler = {
    onFail: (reason) => reject(new Error(`cannot reach ${where}: ${reason}`)),
    onOpen(socket) {
      close = () => socket.end();
      const outbox = new Outbox();
      framing.put(outbox, 1, unit, pdu);
      outbox.writeTo(socket);
      return { onData, onDrain() {}, onEnd: onClose, onClose };
    },
  };
  const network = bunNetwork();
  const cancel = serial ? network.openSerial(serial, handler) : network.dial(host, port, handler, timeoutMs, tls);
  const wireMs = serial ? asciiFrameSize(MAX_PDU_BYTES) * characterMs(serial) : 0;
  const timer = setTimeout(() => {
    const behindNoise = framing === rtu && inbox.length > 0 ? cutAfterSilence(inbox, pdu) : "incomplete";
    if (typeof behindNoise === "object") onFrame(behindNoise);
    if (close) fail(`did not answer in ${timeoutMs} ms`);
    else reject(new Error(`cannot reach ${where}: ${cancel() ?? `no answer in ${timeoutMs} ms`}`));
  }, timeoutMs + wireMs);
  return promise.finally(() => {
    clearTimeout(timer);
    close?.();
  });
}

function lineOf(
  target: string,
  options: Parameters<typeof serialLineOf>[1] & Parameters<typeof tlsOf>[0],
): Omit<Device, "timeoutMs"> {
  const tls = tlsOf(options);
  if (/^\.{0,2}\/(?!\/)/.test(target)) {
    if (tls) throw new UsageError("--ca does not go with a serial port");
    const { serial, protocol } = serialLineOf(target, options);
    return { host: serial.path, port: 0, serial, framing: protocol === "ascii" ? ascii : rtu };
  }
  if (options.baud ?? options.mode) throw new UsageError("--baud and --mode need a serial port, such as /dev/ttyUSB0");
  const { host, port = tls ? "802" : "502" } = splitHostPort(target);
  return {
    host: parsed("HOST", hostSchema, host || (target && "127.0.0.1")),
    port: integerOption("PORT", port, 1, 65535),
    framing: choice("--protocol", FRAMINGS, options.protocol ?? "tcp"),
    tls,
  };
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
  --protocol PROTOCOL  ${Object.keys(FRAMINGS).join(", ")} (tcp); on a serial port rtu, ascii (rtu)
  --baud N             The port's rate (9600)
  --mode M             Its data bits, parity and stop bits (8N1)
  --timeout MS         How long to wait (${DEFAULT_TIMEOUT_MS})
  --ca FILE            Use TLS, and trust this authority
  --cert, --key FILE   The certificate to show, and its key
  --server-name NAME   The name in the other side's certificate (HOST)

Through a proxy, a tagged register is converted already: its value is under DECIMAL, and not under BCD.`,

  async run(args) {
    const { options, positionals } = parseArguments(
      args,
      ["unit", "table", "timeout", ...SERIAL_OPTIONS, ...TLS_OPTIONS],
      3,
    );
    const [target, start, count = "1"] = positionals;
    if (target === undefined || start === undefined) throw new UsageError("read needs HOST[:PORT] and ADDRESS");
    const device = {
      ...lineOf(target, options),
      timeoutMs: integerOption("--timeout", options.timeout ?? `${DEFAULT_TIMEOUT_MS}`, 1, 600_000),
    };
    const fc = choice("--table", TABLES, options.table ?? "holding");
    const address = parsed("ADDRESS", addressSchema, start);
    const most = Math.min(readsBits(fc) ? MAX_READ_BITS : MAX_READ_REGISTERS, ADDRESS_SPACE - address);
    const quantity = integerOption("COUNT", count, 1, most);
    const pdu = readPdu(fc, address, quantity);

    const reply = await ask(device, integerOption("--unit", options.unit ?? "1", 0, 255), pdu);
    const where = describeLine(device);
    if (isException(reply)) {
      const code = u8(reply, 1);
      const hint = code === Exception.illegalAddress && !readsBits(fc) ? registerNumberHint(start) : "";
      throw new Error(`${where} answered with ${describeException(code)}${hint}`);
    }
    const proper = fitReply(pdu, reply);
    if (!proper) throw new Error(`${where} answered with a reply of another size: ${hexOf(reply)}`);
    await printAll(valueTable(fc, address, readValues(proper, quantity)));
    return 0;
  },
};
