import type { Tag } from "../bcd/tags.ts";
import type { CacheSettings } from "../cache/response-cache.ts";
import type { CacheRange } from "../cache/ttl.ts";
import type { Subnet } from "./access.ts";

export interface ConnectionSettings {
  readonly backendConnectTimeoutMs: number;
  readonly backendRequestTimeoutMs: number;
  readonly maxQueueWaitMs: number;
  readonly gracefulShutdownTimeoutMs: number;
  readonly pipelineDepth: number;
  readonly connectDelayMs: number;
  readonly requestGapMs: number;
  readonly lenientReplies: boolean;
  readonly maxClientsPerPlc: number;
  readonly keepalive: {
    readonly enabled: boolean;
    readonly tcpIdleTimeMs: number;
    /** 0 is off. */
    readonly backendHeartbeatIdleMs: number;
    readonly backendHeartbeatProbeAddress: number;
  };
}

/** All that one PLC needs, as plain data with every default and override applied. */
export interface PlcSettings {
  readonly name: string;
  readonly listenHost: string | undefined;
  readonly listenPort: number;
  readonly host: string;
  readonly port: number;
  readonly protocol: "tcp" | "rtu-over-tcp";
  /** A client's unit id to the PLC's. */
  readonly unitIdMap: Readonly<Record<number, number>>;
  /** Undefined lets anyone. */
  readonly allowClients: readonly Subnet[] | undefined;
  /** Undefined lets anyone; `readOnly` is the empty list. */
  readonly allowWriters: readonly Subnet[] | undefined;
  /** Sorted by address. */
  readonly tags: readonly Tag[];
  /** Sorted by address. */
  readonly cacheRanges: readonly CacheRange[];
  readonly cache: CacheSettings;
  /** How many requests may share a round trip. 1 turns coalescing off. */
  readonly maxParties: number;
  readonly mergeReads: boolean;
  readonly maxReadRegisters: number;
  readonly connection: ConnectionSettings;
}
