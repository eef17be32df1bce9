import type { SerialSettings } from "../base/serial.ts";
import type { TlsSettings } from "../base/tls.ts";
import type { Tags } from "../bcd/tags.ts";
import type { CacheSettings } from "../cache/response-cache.ts";
import type { CacheRange } from "../cache/ttl.ts";
import type { EntrySettings } from "../multiplexer/entry.ts";
import type { Subnet } from "./subnets.ts";
import type { WriteLimit } from "./write-limits.ts";
import type { WriteRule, WrittenRange } from "./write-rules.ts";

/** What the client of a write to unit 0 gets. */
export type Broadcast = "off" | "exception" | "acknowledge" | "silent";

export type ListenProtocol = "tcp" | "rtu-over-tcp";

/** All that one PLC entry needs, as plain data with every default and override applied. */
export interface PlcSettings extends EntrySettings {
  readonly enabled: boolean;
  /** A `listenHost` that this machine lacks is no fault. */
  readonly standby: boolean;
  readonly listenHost: string | undefined;
  /** 0 if its only client is a serial master. */
  readonly listenPort: number;
  readonly listenProtocol: ListenProtocol;
  readonly listenSerial: SerialSettings | undefined;
  readonly listenTls: TlsSettings | undefined;
  /** Undefined lets anyone. */
  readonly allowClients: readonly Subnet[] | undefined;
  /** Undefined lets anyone; `readOnly` is the empty list. */
  readonly allowWriters: readonly Subnet[] | undefined;
  /** Undefined allows any write. */
  readonly writeRules: readonly WriteRule[] | undefined;
  readonly writeLimits: readonly WriteLimit[];
  readonly heartbeatWrites: readonly WrittenRange[];
  readonly priorityClients: readonly Subnet[];
  /** Undefined leaves it to the protocol, and to whether unit 0 has been heard to answer. */
  readonly broadcast: Broadcast | undefined;
  /** With `mirror`, a client sees of a failure what it would see on a direct connection. */
  readonly onFailure: "exception" | "mirror";
  readonly writeSettleMs: number;
  readonly tags: Tags;
  /** Sorted by address. */
  readonly cacheRanges: readonly CacheRange[];
  readonly cache: CacheSettings;
}
