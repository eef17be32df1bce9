import type { Environment } from "../base/io.ts";
import type { PendingWork } from "../base/pending-work.ts";
import type { Binding } from "../net/binding.ts";
import type { Client } from "../plc/client-request.ts";
import type { Routes } from "./routes.ts";
import type { Ways } from "./ways.ts";

export interface ConnectedClient extends Client {
  readonly connectedAtWallMs: number;
  readonly requestCount: number;
  readonly ways: Ways;
}

/** Where clients come in: a listening address, or a serial port. Its clients follow it when a reload changes its routes. */
export interface Port {
  readonly address: string;
  readonly routes: Routes;
  readonly binding: Readonly<Pick<Binding, "state" | "lastBindError" | "recoveryAttempts" | "open">>;
  readonly clients: Iterable<ConnectedClient>;
  applySettings(routes: Routes): void;
  /** Takes no more requests, and calls back once its clients have had their replies and are closed. */
  close(done: () => void, mostMs?: number): void;
}

export interface PortOwner {
  readonly environment: Environment;
  readonly pending: PendingWork;
  /** What holds a client's socket, on any port, and how many of those there may be. */
  readonly clientSockets: Set<unknown>;
  readonly maxClientSockets: number;
  /** It has opened, or has been lost. */
  onPortChange(port: Port): void;
}
