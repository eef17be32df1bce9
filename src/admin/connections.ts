// The status port's connections, one request to each. `node:http` speaks HTTP on them. They come from the proxy's own
// listener, so that a reload of `adminTls` closes no port, and an idle one can be made to give way.
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { Alarm, type Clock } from "../base/clock.ts";
import type { HandshakeHandler, Socket, SocketHandler } from "../base/io.ts";
import { HANDSHAKE_RECORD } from "../base/tls.ts";
import { withDotsInQuery } from "./paths.ts";
import { nextTurn } from "./renders.ts";

export const MAX_HEAD_BYTES = 16_384;
/** For a request to arrive, and then for each part of its reply to be read. A stream is not timed. */
export const HTTP_PATIENCE_MS = 10_000;
/** A reply of this type lasts as long as its reader does. */
export const STREAM_TYPE = "application/x-ndjson";
const STREAM_KEEPALIVE_MS = 30_000;

export type Handler = (request: Request) => Response | Promise<Response>;
/** Begins a TLS handshake, and returns the function that calls it off. */
export type AcceptTls = (socket: Socket, hello: Uint8Array, handler: HandshakeHandler) => () => void;

/** A socket as the stream that `node:http` reads and writes. */
class Connection implements SocketHandler {
  state: "reading" | "answering" | "streaming" = "reading";
  /** It has sent plain text to a port for HTTPS. */
  lacksTls = false;
  readonly stream: Duplex;
  private unsent: { bytes: Uint8Array; readonly done: () => void } | undefined;
  private cancelHandshake: (() => void) | undefined;
  private hasFirstLine = false;
  private headBytes = 0;
  private readonly timeout: Alarm;

  constructor(
    private socket: Socket,
    /** Set on an HTTPS port, until the handshake begins. */
    private acceptTls: AcceptTls | undefined,
    clock: Clock,
    onClosed: () => void,
  ) {
    this.timeout = new Alarm(clock, () => this.stream.destroy());
    this.timeout.ringIn(HTTP_PATIENCE_MS);
    this.stream = new (require("node:stream") as typeof import("node:stream")).Duplex({
      read() {},
      write: (bytes: Uint8Array, _, done) => {
        this.unsent = { bytes, done };
        this.onDrain();
      },
      final: (done) => {
        done();
        this.stream.destroy();
      },
      destroy: (_, done) => {
        this.timeout.clear();
        this.cancelHandshake?.();
        if (this.unsent) this.socket.terminate();
        else this.socket.end();
        onClosed();
        done(null);
      },
    });
  }

  /** No route reads a body, so what follows the head is discarded. */
  onData(chunk: Uint8Array): void {
    const { acceptTls } = this;
    this.acceptTls = undefined;
    this.lacksTls ||= acceptTls !== undefined && chunk[0] !== HANDSHAKE_RECORD;
    if (acceptTls && !this.lacksTls) this.beginTls(acceptTls, chunk);
    else if (this.state === "reading" && this.headBytes <= MAX_HEAD_BYTES) this.parse(chunk);
  }

  onDrain(): void {
    const { unsent } = this;
    if (!unsent) return;
    const written = Math.max(0, this.socket.write(unsent.bytes, 0, unsent.bytes.length));
    unsent.bytes = unsent.bytes.subarray(written);
    if (written > 0 && this.state === "answering") {
      this.timeout.clear();
      this.timeout.ringIn(HTTP_PATIENCE_MS);
    }
    if (unsent.bytes.length > 0) return;
    this.unsent = undefined;
    unsent.done();
  }

  /** A client may half-close and still read its reply. What it sent before that may not have been parsed yet. */
  onEnd(): void {
    void nextTurn()
      .then(nextTurn)
      .then(() => this.state !== "answering" && this.stream.destroy());
  }

  onClose(): void {
    this.stream.destroy();
  }

  beginStream(): void {
    this.state = "streaming";
    this.timeout.clear();
    this.socket.setKeepAlive(true, STREAM_KEEPALIVE_MS);
  }

  private parse(chunk: Uint8Array): void {
    const part = chunk.subarray(0, 2 * MAX_HEAD_BYTES);
    this.headBytes += part.length;
    void nextTurn().then(() => this.stream.push(this.tidied(part)));
  }

  /** The parser refuses two things that scripts send: a PLC's name in UTF-8 as it is, and bare line feeds. */
  private tidied(chunk: Uint8Array): Uint8Array {
    const encode = (line: string): string =>
      line.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
    const raw = Buffer.from(chunk).toString("latin1");
    const text = this.hasFirstLine ? raw : raw.replace(/^[^\n]*/, encode);
    this.hasFirstLine ||= raw.includes("\n");
    return Buffer.from(text.replaceAll("\r", "").replaceAll("\n", "\r\n"), "latin1");
  }

  private beginTls(acceptTls: AcceptTls, hello: Uint8Array): void {
    this.cancelHandshake = acceptTls(this.socket, hello, {
      onOpen: (secured) => {
        this.socket = secured;
        return this;
      },
      onFail: () => this.onClose(),
    });
  }
}

/** At the cap a newcomer takes another's place, so that idle connections cannot keep monitoring out. */
export class HttpConnections {
  /** Oldest first, by their streams. */
  private readonly all = new Map<unknown, Connection>();
  /** Made for the first connection, since `node:http` costs megabytes and many gateways are never asked. */
  private server: Server | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly max: number,
    private readonly handler: Handler,
  ) {}

  accept(socket: Socket, acceptTls?: AcceptTls): SocketHandler {
    if (this.all.size >= this.max) {
      const oldest = (state: Connection["state"]): Connection | undefined =>
        this.all.values().find((connection) => connection.state === state);
      (oldest("reading") ?? oldest("answering") ?? oldest("streaming"))?.onClose();
    }
    const connection: Connection = new Connection(socket, acceptTls, this.clock, () =>
      this.all.delete(connection.stream),
    );
    this.all.set(connection.stream, connection);
    void nextTurn().then(() => {
      this.server ??= this.newServer();
      if (!connection.stream.destroyed) this.server.emit("connection", connection.stream);
    });
    return connection;
  }

  closeAll(): void {
    for (const connection of this.all.values()) connection.onClose();
  }

  private newServer(): Server {
    const { createServer }: typeof import("node:http") = require("node:http");
    const { getRequestListener }: typeof import("@hono/node-server") = require("@hono/node-server");
    const listener = getRequestListener(
      async (request, { incoming }) => {
        const connection = this.all.get(incoming.socket);
        if (connection?.lacksTls) return Response.json({ error: "this port speaks HTTPS" }, { status: 400 });
        const response = await this.handler(request);
        await nextTurn();
        // Nobody would read a stream to its end.
        if (connection?.stream.destroyed !== false) return response.body?.cancel().then(() => new Response());
        if (response.body && response.headers.get("content-type") === STREAM_TYPE) connection?.beginStream();
        return response;
      },
      { overrideGlobalObjects: false },
    );
    const options = { maxHeaderSize: MAX_HEAD_BYTES, requireHostHeader: false };
    return createServer(options, (incoming: IncomingMessage, outgoing: ServerResponse) => {
      const connection = this.all.get(incoming.socket);
      if (connection?.state !== "reading") return;
      connection.state = "answering";
      incoming.url = withDotsInQuery(incoming.url?.replace(/^https?:\/\/[^/]*/, "") ?? "/");
      incoming.headers.host = "mbproxy";
      outgoing.shouldKeepAlive = false;
      void listener(incoming, outgoing);
    });
  }
}
