// A trace as a pcap file. The proxy sees frames and not packets, so the IP and TCP headers are made up: one packet to a
// frame, in Modbus TCP framing whatever the line's, and with 502 as the server's port, which is how Wireshark knows it.
import { LRUCache } from "lru-cache";
import { ipFamily, splitHostPort } from "../base/address.ts";
import { Outbox } from "../base/bytes.ts";
import { mbap } from "../modbus/mbap.ts";
import { MODBUS_PORT } from "../modbus/protocol.ts";
import type { TraceLine } from "./trace.ts";

const LINKTYPE_RAW = 101;
const TCP = 6;
const PSH_ACK = 0x18;
const MAX_CONNECTIONS = 4096;
/** From the blocks that RFC 5737 and RFC 3849 keep for documentation. */
const PROXY = { ipv4: "192.0.2.1", ipv6: "2001:db8::1", port: 49_152 };
const UNKNOWN_PEER = "192.0.2.2";

interface End {
  readonly ip: Buffer;
  readonly port: number;
  /** Of the next byte that it sends. */
  sequence: number;
}

function ipBytes(ip: string): Buffer {
  if (ipFamily(ip) === 4) return Buffer.from(ip.split(".").map(Number));
  // A URL has it in hex groups alone, with no zone.
  const [left = "", right = ""] = new URL(`http://[${ip.replace(/%.*/, "")}]`).hostname.slice(1, -1).split("::");
  const digits = (groups: string): string =>
    groups
      .split(":")
      .map((group) => group.padStart(4, "0"))
      .join("");
  const tail = right && digits(right);
  return Buffer.from(digits(left).padEnd(32 - tail.length, "0") + tail, "hex");
}

const endAt = (ip: string, port: number): End => ({ ip: ipBytes(ip), port, sequence: 1 });
const proxyFacing = (ip: string, port: number): End => endAt(ipFamily(ip) === 4 ? PROXY.ipv4 : PROXY.ipv6, port);
const orUnknown = (ip: string | null): string => (ip && ipFamily(ip) ? ip : UNKNOWN_PEER);

/** RFC 1071. */
function checksum(bytes: Buffer): number {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 2) sum += 256 * (bytes[i] ?? 0) + (bytes[i + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return ~sum & 0xffff;
}

const word = (value: number): number[] => [value >> 8, value & 0xff];

function packet(from: End, to: End, payload: Uint8Array): Buffer {
  const tcp = Buffer.concat([Buffer.alloc(20), payload]);
  tcp.writeUInt16BE(from.port, 0);
  tcp.writeUInt16BE(to.port, 2);
  tcp.writeUInt32BE(from.sequence, 4);
  tcp.writeUInt32BE(to.sequence, 8);
  tcp.set([5 << 4, PSH_ACK, 0xff, 0xff], 12);
  tcp.writeUInt16BE(checksum(Buffer.concat([from.ip, to.ip, Buffer.from([0, TCP, ...word(tcp.length)]), tcp])), 16);
  from.sequence = (from.sequence + payload.length) >>> 0;
  if (from.ip.length === 16)
    return Buffer.from([0x60, 0, 0, 0, ...word(tcp.length), TCP, 64, ...from.ip, ...to.ip, ...tcp]);
  const ip = Buffer.from([0x45, 0, ...word(20 + tcp.length), 0, 0, 0x40, 0, 64, TCP, 0, 0, ...from.ip, ...to.ip]);
  ip.writeUInt16BE(checksum(ip), 10);
  return Buffer.concat([ip, tcp]);
}

function littleEndian(...words: number[]): Buffer {
  const bytes = Buffer.alloc(4 * words.length);
  for (const [i, value] of words.entries()) bytes.writeUInt32LE(value, 4 * i);
  return bytes;
}

export class Capture {
  private readonly clients = new LRUCache<string, [asker: End, server: End]>({ max: MAX_CONNECTIONS });
  private device: [asker: End, server: End] | undefined;

  /** What to append to the file for a line of the trace, which for the first is the file's header. */
  bytesOf(line: TraceLine): Buffer | undefined {
    if (line.kind === "start") {
      const ip = orUnknown(line.ip);
      this.device = [proxyFacing(ip, PROXY.port), endAt(ip, MODBUS_PORT)];
      // Version 2.4, in microseconds, with packets of up to 65,535 bytes.
      return littleEndian(0xa1b2c3d4, 0x0004_0002, 0, 0, 0xffff, LINKTYPE_RAW);
    }
    if ((line.kind !== "request" && line.kind !== "reply") || line.pdu === "" || line.fate === "abandoned")
      return undefined;
    const ends = line.client === undefined ? this.device : this.connectionOf(line.client);
    if (!ends) return undefined;
    const [from, to] = line.kind === "request" ? ends : [ends[1], ends[0]];
    const frame = new Outbox();
    mbap.put(frame, line.transactionId, line.unit, Buffer.from(line.pdu, "hex"));
    const bytes = packet(from, to, frame.bytes.subarray(0, frame.length));
    const [seconds, micros] = [Math.floor(line.wallMs / 1000), Math.floor((line.wallMs % 1000) * 1000)];
    return Buffer.concat([littleEndian(seconds, micros, bytes.length, bytes.length), bytes]);
  }

  private connectionOf(client: string): [End, End] {
    const { host, port } = splitHostPort(client);
    const ip = orUnknown(host);
    const ends = this.clients.get(client) ?? [endAt(ip, Number(port ?? 0)), proxyFacing(ip, MODBUS_PORT)];
    this.clients.set(client, ends);
    return ends;
  }
}
