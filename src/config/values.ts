// The kinds of value that a config holds, each with the message that says how to write it.
import * as v from "valibot";
import { ipFamily, unmapIpv4 } from "../base/address.ts";
import { SERIAL_MODE } from "../base/serial.ts";
import { SERIAL_MASTER, type Subnet } from "../plc/subnets.ts";

type Schema<Output> = v.GenericSchema<unknown, Output>;
/** What a reader of text returns for text that it cannot read. */
interface Refusal {
  refusal: string;
}

function isRefusal(result: unknown): result is Refusal {
  return typeof result === "object" && result !== null && "refusal" in result;
}

function read<Input, Output>(reader: (input: Input) => Output | Refusal): v.RawTransformAction<Input, Output> {
  return v.rawTransform(({ dataset, addIssue, NEVER }) => {
    const result = reader(dataset.value);
    if (!isRefusal(result)) return result;
    addIssue({ message: result.refusal });
    return NEVER;
  });
}

export function integer(min: number, max: number): Schema<number> {
  const message = ({ received }: { received: string }): string =>
    `must be a whole number from ${min} to ${max}, not ${received}`;
  return v.pipe(v.number(message), v.integer(message), v.minValue(min, message), v.maxValue(max, message));
}

export function oneOf<const Option extends string | number>(...options: Option[]): Schema<Option> {
  return v.picklist(options, ({ received }) => `must be one of ${options.join(", ")}, not ${received}`);
}

export function list<Output>(item: Schema<Output>, message = "must be a list"): Schema<Output[]> {
  return v.array(item, message);
}

export const flag: Schema<boolean> = v.boolean(({ received }) => `must be true or false, not ${received}`);

export const text: Schema<string> = v.pipe(
  v.string("must be text"),
  v.nonEmpty("must not be empty"),
  v.maxLength(256, "must be at most 256 characters"),
  v.check((value) => value.isWellFormed() && !/\p{Cc}/u.test(value), "must not hold control characters"),
);

/** A key that was pasted in place of its path must not be echoed, or stored. */
export const filePath: Schema<string> = v.pipe(
  v.string("must be the path of a file"),
  v.nonEmpty("must not be empty"),
  v.check(
    (value) => value.length <= 1024 && !/-----|\p{Cc}|^M[A-Za-z\d+/= ]{60,}$/u.test(value),
    "must be the path of a file, not its contents",
  ),
);

function readAddress(input: number | string): number | Refusal {
  const written = String(input);
  if (/^v\d+$/i.test(written) && /[89]/.test(written)) {
    return { refusal: `${written} is not octal: a V-memory address has only the digits 0 to 7` };
  }
  if (/^0\d+$/.test(written)) {
    return { refusal: `${written} is ambiguous: drop the leading 0 for decimal, or write V first for octal` };
  }
  if (!/^(\d+|0x[\da-f]+|v[0-7]+)$/i.test(written)) {
    return { refusal: `must be an address such as 1072, "0x430" or "V2060", not ${written}` };
  }
  const value = Number(written.replace(/^v/i, "0o"));
  if (value <= 0xffff) return value;
  const [, register] = /^[134](\d{5})$/.exec(written) ?? [];
  const meant = Number(register) - 1;
  const cure =
    meant >= 0 && meant <= 0xffff ? `; addresses are zero-based, so for that register number write ${meant}` : "";
  return { refusal: `${written} is past the last address, 65535${cure}` };
}

export const address: Schema<number> = v.pipe(
  v.union([v.number(), v.string()], 'must be an address such as 1072, "0x430" or "V2060"'),
  read(readAddress),
);

function readHost(written: string): string | Refusal {
  const bare = written.replace(/^\[(.*)\]$/, "$1");
  if (ipFamily(bare)) return bare;
  if (written.includes("://"))
    return { refusal: `${written} is a URL; give the host alone, and the port in its own key` };
  if (written.startsWith("/dev/")) return { refusal: `${written} is a serial port; give it as serial.path instead` };
  const withPort = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(written);
  if (withPort) {
    const [, ipv6, name, port] = withPort;
    return { refusal: `${written} has a port in it; give "${ipv6 ?? name}" here, and ${port} in the port's own key` };
  }
  // A resolver would read 192.168.1.010 as octal, and reach another machine.
  if (/^([\d.]+|0x[\da-f]+|.*\.\d\w*)$/i.test(written)) {
    return { refusal: `${written} is not an IPv4 address: it needs four numbers up to 255, without leading zeros` };
  }
  return /^\w([\w.-]*)$/.test(written) ? written : { refusal: `${written} is not an IP address or a host name` };
}

export const host: Schema<string> = v.pipe(
  v.string("must be an IP address or a host name"),
  v.nonEmpty("must not be empty"),
  read(readHost),
);

const modeMessage = ({ received }: { received: string }): string =>
  `must be data bits, parity and stop bits, such as "8N1" or "8E1", not ${received}`;

export const serialMode: Schema<string> = v.pipe(
  v.string(modeMessage),
  v.regex(SERIAL_MODE, modeMessage),
  v.toUpperCase(),
);

function readSubnet(written: string): Subnet | Refusal {
  if (written.toLowerCase() === SERIAL_MASTER) return { address: SERIAL_MASTER, prefix: 0 };
  if (written.startsWith("/dev/")) return { refusal: `the master on listenSerial is called "${SERIAL_MASTER}" here` };
  const [, given = "", length] = /^\[?([^/%\]]*)\]?(?:\/(\d{1,3}))?$/.exec(written) ?? [];
  const bitsOf = (ip: string): number => (ipFamily(ip) === 4 ? 32 : 128);
  const address = unmapIpv4(given);
  const prefix = Number(length ?? bitsOf(given)) - (bitsOf(given) - bitsOf(address));
  if (ipFamily(given) && prefix >= 0 && prefix <= bitsOf(address)) return { address, prefix };
  return { refusal: `${written} is not an IP address, or a CIDR block such as 10.0.0.0/24` };
}

export const subnet: Schema<Subnet> = v.pipe(v.string("must be an IP address or a CIDR block"), read(readSubnet));

export const unitIdMap: Schema<Record<string, number>> = v.record(
  v.pipe(v.string(), v.regex(/^(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)$/, "the key must be a unit id from 0 to 255")),
  integer(0, 255),
  "must map clients' unit ids to the PLC's, such as { \"1\": 0 }",
);

interface UnitRange {
  from: number;
  to: number;
}

/** Each id once, in order. What the schema rejected is passed over. */
export function unitsIn(ranges: readonly (Partial<UnitRange> | undefined)[]): number[] {
  const isIn = new Uint8Array(256);
  for (const { from = 0, to = -1 } of ranges.filter((range) => range !== undefined)) isIn.fill(1, from, to + 1);
  return [...isIn.keys()].filter((unit) => isIn[unit]);
}

function readUnits(input: number | string): UnitRange | Refusal {
  const [, first, last = first] = /^(0|[1-9]\d*)(?: ?- ?(0|[1-9]\d*))?$/.exec(String(input)) ?? [];
  const [from, to] = [Number(first), Number(last)];
  if (from <= to && to <= 255) return { from, to };
  return { refusal: `must be a unit id from 0 to 255, or a range such as "5-8", not ${input}` };
}

export const unitList: Schema<UnitRange[]> = v.pipe(
  v.array(
    v.pipe(v.union([v.number(), v.string()], 'must be a unit id, or a range such as "5-8"'), read(readUnits)),
    "must be a list",
  ),
  v.minLength(1, "is empty, so the entry would answer nothing; delete the key for every unit"),
);
