import type { Tag } from "../bcd/tags.ts";
import type { CacheSettings } from "../cache/response-cache.ts";
import type { CacheRange } from "../cache/ttl.ts";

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
