// Modbus peers on real TLS sockets, and a folder of certificates for them.
import { renameSync } from "node:fs";
import { join } from "node:path";
import tls from "node:tls";
import { Certificate } from "./certificates.ts";
import { scratch } from "./process.ts";
import { LOOPBACK, TcpClient, TcpPlc } from "./tcp.ts";

/** An authority, and a certificate from it for loopback. `listenTls` and `tls` are ready for a config. */
export class Pki {
  folder = scratch();
  ca = new Certificate("Plant CA");
  server = this.ca.issue("gateway", { names: [LOOPBACK] });
  listenTls = { ...this.save("gateway", this.server), ca: this.write("ca.pem", this.ca.cert) };
  tls = this.listenTls;

  /** By rename, as a renewal should. Returns the path. */
  write(name, text) {
    const path = join(this.folder.path, name);
    renameSync(this.folder.write(`${name}.new`, text), path);
    return path;
  }

  save(name, { cert, key }) {
    return { cert: this.write(`${name}.pem`, cert), key: this.write(`${name}.key`, key) };
  }

  /** It does not wait for the handshake, so whatever is sent follows that as closely as it can. */
  connect(port, { cert, key } = {}, options = {}) {
    const client = new TcpClient(tls.connect({ host: LOOPBACK, port, ca: this.ca.cert, cert, key, ...options }));
    client.socket.setNoDelay(true);
    return client;
  }

  [Symbol.dispose]() {
    this.folder[Symbol.dispose]();
  }
}

/** `requests` holds only what came after a handshake. With `ca`, it needs a client certificate. */
export function startTlsPlc({ cert, key }, options = {}, port = undefined) {
  const createServer = (accept) => tls.createServer({ cert, key, requestCert: "ca" in options, ...options }, accept);
  return new TcpPlc().listen(port, createServer);
}
