// What the core needs from a network. src/net gives it Bun's sockets; the simulation gives it fakes.
import type { Clock } from "./clock.ts";
import type { Log } from "./events.ts";
import type { SerialSettings } from "./serial.ts";
import type { ClientCertificate, OwnCertificate, TlsSettings } from "./tls.ts";

export interface Socket {
  /** Both are undefined once the peer has reset the connection, which may be before we first hear of it. */
  readonly remoteAddress: string | undefined;
  readonly remotePort: number | undefined;
  /** Returns how many bytes were taken, which may be fewer than offered, or -1 once closed. */
  write(bytes: Uint8Array, offset: number, length: number): number;
  pause(): void;
  resume(): void;
  /** Closes after what was written. */
  end(): void;
  /** Closes with a reset, so that nothing still in the kernel's buffer is delivered later. */
  terminate(): void;
  setKeepAlive(enabled: boolean, idleMs: number): void;
}

export interface SocketHandler {
  /** The chunk is the handler's to keep. */
  onData(chunk: Uint8Array): void;
  onDrain(): void;
  /** The peer will send no more, but may still be reading. */
  onEnd(): void;
  /** May be called from inside `end` or `terminate`. */
  onClose(): void;
}

export interface DialHandler {
  onOpen(socket: Socket): SocketHandler;
  onFail(reason: string): void;
}

export interface HandshakeHandler {
  /** `socket` takes the place of the plain one. Returns nothing if it has closed it. */
  onOpen(socket: Socket, certificate: ClientCertificate | undefined): SocketHandler | undefined;
  /** The socket is closed. */
  onFail(reason: string): void;
}

/** Calls an attempt off. If DNS had held it up, returns words that say so, for a caller whose time has run out. */
export type CancelAttempt = () => string | undefined;

export interface Resolution {
  /** IPv4 first. With a `problem`, they are the last good ones, of which there may be none. */
  readonly addresses: readonly string[];
  readonly problem?: string;
}

export interface Network {
  /**
   * Calls the handler once, later, unless the returned function cancels the attempt first. The caller keeps the time;
   * `timeoutMs` tells how much it allows, so that a slow lookup takes only a small part of that. With `tls`, the
   * socket opens only once the device is verified.
   */
  dial(host: string, port: number, handler: DialHandler, timeoutMs?: number, tls?: TlsSettings): CancelAttempt;
  /** The same for UDP. Each write and each chunk is one datagram, and the socket closes if the host refuses one. */
  dialUdp(host: string, port: number, handler: DialHandler, timeoutMs?: number): CancelAttempt;
  /** The same for a serial port. Its socket has no address, closes when the device vanishes, and drops what is unsent. */
  openSerial(serial: SerialSettings, handler: DialHandler): CancelAttempt;
  /** Looks a name up. Calls back once, later, unless the returned function cancels that first. */
  resolve(name: string, done: (resolution: Resolution) => void): CancelAttempt;
  /**
   * Throws if the port cannot be opened. The host is an IP address, since a name would block, or none for every
   * interface. `accept` returns nothing for a socket that it has closed. The returned function stops listening and
   * leaves accepted sockets open.
   */
  listen(host: string | undefined, port: number, accept: (socket: Socket) => SocketHandler | undefined): () => void;
  /**
   * Takes over an accepted socket whose first bytes, `hello`, begin a TLS handshake. Calls the handler once, unless the
   * returned function closes the socket first. The caller keeps the time. With a `ca`, the client must show a certificate.
   */
  acceptTls(
    socket: Socket,
    tls: TlsSettings | OwnCertificate,
    hello: Uint8Array,
    handler: HandshakeHandler,
  ): () => void;
  /** This machine's IP addresses, on interfaces that are up. Undefined if they cannot be had just now. */
  ownAddresses(): readonly string[] | undefined;
  /** The hardware address of a neighbour, as known no more than `maxAgeMs` ago. */
  macOf?(ip: string, maxAgeMs: number): string | undefined;
}

/** Everything outside the core. */
export interface Environment {
  readonly clock: Clock;
  readonly network: Network;
  readonly log: Log;
  /** How many file descriptors ports, devices and clients may have between them. */
  readonly descriptors?: number;
  /** From 0 up to 1, for jitter. */
  random(): number;
}
