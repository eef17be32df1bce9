// Certificates and revocation lists for tests, written apart from src, and with no need of openssl.
import { generateKeyPairSync, sign } from "node:crypto";

export const DAY_MS = 86_400_000;
export const ROLE_OID = "1.3.6.1.4.1.50316.802.1";

export function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

export const sequence = (...parts) => der(0x30, ...parts);
const base128 = (n, more = 0) => [...(n > 127 ? base128(n >> 7, 0x80) : []), (n & 127) | more];

export function oid(text) {
  const [first, second, ...rest] = text.split(".").map(Number);
  return der(6, [first * 40 + second, ...rest.flatMap((n) => base128(n))]);
}

export const utf8 = (text) => der(0x0c, text);
export const extension = (id, value, isCritical) =>
  sequence(oid(id), ...(isCritical ? [der(1, [0xff])] : []), der(4, value));

const time = (ms) => der(0x17, `${new Date(ms).toISOString().replace(/\D/g, "").slice(2, 14)}Z`);
const named = (name) => sequence(der(0x31, sequence(oid("2.5.4.3"), utf8(name))));
const altName = (name) => (/^[\d.]+$/.test(name) ? der(0x87, name.split(".").map(Number)) : der(0x82, name));
const pem = (label, bytes) =>
  `-----BEGIN ${label}-----\n${bytes.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;

let lastSerial = 0x1000;

/**
 * `cert` and `key` are PEM. With no `issuer` it signs itself. `names` are DNS names or IPv4 addresses, and `from` and
 * `until` are milliseconds from now. `rsa` is true or a number of bits, and `hash` what an RSA key signs with.
 */
export class Certificate {
  constructor(name, options = {}) {
    const {
      issuer = this,
      role,
      names,
      from = -DAY_MS,
      until = 365 * DAY_MS,
      extensions = [],
      rsa,
      hash = "sha256",
    } = options;
    const { isAuthority = issuer === this } = options;
    const { privateKey, publicKey } = rsa
      ? generateKeyPairSync("rsa", { modulusLength: rsa === true ? 2048 : rsa })
      : generateKeyPairSync("ec", { namedCurve: "P-256" });
    this.name = name;
    this.privateKey = privateKey;
    this.hash = hash;
    this.algorithm = rsa
      ? sequence(oid(`1.2.840.113549.1.1.${hash === "sha1" ? 5 : 11}`), der(5))
      : sequence(oid("1.2.840.10045.4.3.2"));
    this.serial = der(2, [++lastSerial >> 8, lastSerial & 0xff]);
    this.expiresAt = Math.floor((Date.now() + until) / 1000) * 1000;
    const all = [
      extension("2.5.29.19", isAuthority ? sequence(der(1, [0xff])) : sequence()),
      ...(names ? [extension("2.5.29.17", sequence(...names.map(altName)))] : []),
      ...(role === undefined ? [] : [extension(ROLE_OID, utf8(role))]),
      ...extensions,
    ];
    this.raw = issuer.signed(
      der(0xa0, der(2, [2])),
      this.serial,
      issuer.algorithm,
      named(issuer.name),
      sequence(time(Date.now() + from), time(this.expiresAt)),
      named(name),
      publicKey.export({ type: "spki", format: "der" }),
      der(0xa3, sequence(...all)),
    );
    // Whoever stands under an intermediate authority presents that too.
    this.chain = issuer === this ? "" : pem("CERTIFICATE", this.raw) + issuer.chain;
    this.cert = this.chain || pem("CERTIFICATE", this.raw);
    this.key = privateKey.export({ type: "pkcs8", format: "pem" });
  }

  issue(name, options) {
    return new Certificate(name, { ...options, issuer: this });
  }

  /** A revocation list, as PEM. */
  revoke(certificates, { from = -DAY_MS, until = 365 * DAY_MS, extensions } = {}) {
    const entries = certificates.map(({ serial }) => sequence(serial, time(Date.now() + from)));
    const head = [der(2, [1]), this.algorithm, named(this.name), time(Date.now() + from), time(Date.now() + until)];
    return pem(
      "X509 CRL",
      this.signed(
        ...head,
        ...(entries.length > 0 ? [sequence(...entries)] : []),
        ...(extensions ? [der(0xa0, sequence(...extensions))] : []),
      ),
    );
  }

  signed(...fields) {
    const body = sequence(...fields);
    return sequence(body, this.algorithm, der(3, [0], sign(this.hash, body, this.privateKey)));
  }
}
