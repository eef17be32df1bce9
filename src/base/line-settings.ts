import type { SerialSettings } from "./serial.ts";
import type { TlsSettings } from "./tls.ts";

export const HOST_PROTOCOLS = ["tcp", "rtu-over-tcp", "ascii-over-tcp", "udp"] as const;
export const PORT_PROTOCOLS = ["rtu", "ascii"] as const;
export type Protocol = (typeof HOST_PROTOCOLS | typeof PORT_PROTOCOLS)[number];

/** Whether frames carry a transaction id. Otherwise a serial line lies behind, where unit 0 is the broadcast address. */
export function hasIds(protocol: Protocol): boolean {
  return protocol === "tcp" || protocol === "udp";
}

export interface ConnectionSettings {
  readonly backendConnectTimeoutMs: number;
  readonly backendRequestTimeoutMs: number;
  readonly maxQueueWaitMs: number;
  readonly gracefulShutdownTimeoutMs: number;
  readonly pipelineDepth: number;
  readonly connectDelayMs: number;
  readonly requestGapMs: number;
  /** 0 is off. */
  readonly idleCloseMs: number;
  readonly lenientReplies: boolean;
  readonly lenientFraming: boolean;
  readonly maxClientsPerPlc: number;
  readonly keepalive: {
    readonly enabled: boolean;
    readonly tcpIdleTimeMs: number;
    /** 0 is off. */
    readonly backendHeartbeatIdleMs: number;
    readonly backendHeartbeatProbeAddress: number;
  };
}

export interface LinkSettings {
  /** On a serial port these are its path and 0. */
  readonly host: string;
  readonly port: number;
  readonly serial: SerialSettings | undefined;
  readonly protocol: Protocol;
  readonly tls: TlsSettings | undefined;
  readonly connection: ConnectionSettings;
}
