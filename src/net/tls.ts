// TLS on a socket that is already open. A port therefore never closes to change its certificates, and no client that
// is connecting just then is lost.
import type { X509Certificate } from "node:crypto";
import { ipFamily } from "../base/address.ts";
import { describeError, errorCode } from "../base/errors.ts";
import type { CancelAttempt, DialHandler, HandshakeHandler, Socket, SocketHandler } from "../base/io.ts";
import type { OwnCertificate, TlsSettings } from "../base/tls.ts";
import { MAX_CHAIN_LENGTH, PresentedCertificate } from "./client-certificate.ts";
import { type BunSocket, forwarding } from "./sockets.ts";
import { certificatesIn, nodeCrypto, subjectOf } from "./x509.ts";

const TLS_1_2 = 0x0303;
const SSL_OP_NO_TICKET = 0x4000;

/** Bun's defaults include SHA-1, in suites and in signatures. Without tickets, every connection shows a certificate. */
const TLS_POLICY = {
  minVersion: TLS_1_2,
  ciphers: "ECDHE+AESGCM:ECDHE+CHACHA20",
  sigalgs:
    "ecdsa_secp256r1_sha256:ecdsa_secp384r1_sha384:ecdsa_secp521r1_sha512:ed25519:rsa_pss_rsae_sha256:" +
    "rsa_pss_rsae_sha384:rsa_pss_rsae_sha512:rsa_pkcs1_sha256:rsa_pkcs1_sha384:rsa_pkcs1_sha512",
  secureOptions: SSL_OP_NO_TICKET,
};

const FOREIGN = "its certificate is not from an authority in ca";
const CLOCK = "check this machine's clock";
/** All that may be wrong with a certificate that is trusted as itself. */
const NAME_OR_ISSUER: readonly string[] = [
  "ERR_TLS_CERT_ALTNAME_INVALID",
  "SELF_SIGNED_CERT_IN_CHAIN",
  "UNABLE_TO_GET_ISSUER_CERT_LOCALLY",
  "UNABLE_TO_VERIFY_LEAF_SIGNATURE",
];
const CAUSES: Record<string, string> = {
  CERT_HAS_EXPIRED: `its certificate, or its authority's, has expired; if not, ${CLOCK}`,
  CERT_NOT_YET_VALID: `its certificate is not valid yet; ${CLOCK}`,
  CERT_REVOKED: "its certificate is revoked",
  CERT_SIGNATURE_FAILURE: FOREIGN,
  CRL_HAS_EXPIRED: `the revocation list in crl has expired, so nobody gets in until it is renewed; if not, ${CLOCK}`,
  CRL_NOT_YET_VALID: `the revocation list in crl is not valid yet; ${CLOCK}`,
  DEPTH_ZERO_SELF_SIGNED_CERT: FOREIGN,
  ECONNRESET: "it hung up during the handshake",
  ERR_TLS_CERT_ALTNAME_INVALID:
    "its certificate does not hold that name or address; set serverName to one that it holds, or if it holds none, give that certificate alone as ca",
  NO_SHARED_GROUP: "it offers none of the curves X25519, P-256 and P-384",
  NO_SHARED_CIPHER: "it offers no cipher suite with ECDHE and AES-GCM or ChaCha20",
  PEER_DID_NOT_RETURN_A_CERTIFICATE: "it sent no certificate",
  SELF_SIGNED_CERT_IN_CHAIN: FOREIGN,
  SSLV3_ALERT_HANDSHAKE_FAILURE:
    "it has no cipher suite or curve in common with the proxy, which needs ECDHE on X25519, P-256 or P-384, with AES-GCM or ChaCha20 and not CBC; or it wants a certificate",
  SSLV3_ALERT_UNSUPPORTED_CERTIFICATE:
    "it does not take the proxy's certificate, which may lack the purpose clientAuth",
  TLSV1_ALERT_UNKNOWN_CA: "it does not trust the proxy's certificate",
  UNABLE_TO_GET_CRL: "its authority is not in ca, or has no list in crl",
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: FOREIGN,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: FOREIGN,
  UNSUPPORTED_PROTOCOL: "it does not speak TLS 1.2 or later",
  WRONG_VERSION_NUMBER: "it does not speak TLS",
};

/** In plain words, with the library's code for searching. */
export function describeTlsError(error: unknown): string {
  const text = describeError(error);
  const code = /OPENSSL_internal:(\w+)/.exec(text)?.[1] ?? errorCode(error);
  return CAUSES[code] ? `${CAUSES[code]} (${code})` : text;
}

/** The plain socket under TLS still has its events. */
const IGNORED: SocketHandler = { onData() {}, onDrain() {}, onEnd() {}, onClose() {} };

interface Presented {
  readonly raw?: Buffer;
  readonly issuerCertificate?: Presented;
}

/** What the other side presented, its own first. */
function chainOf(socket: BunSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  // Bun's argument means "abbreviated", the opposite of Node's.
  const getChain = socket.getPeerCertificate as (abbreviated: boolean) => Presented | undefined;
  for (let link = getChain.call(socket, false); link?.raw && chain.length < MAX_CHAIN_LENGTH; ) {
    chain.push(new (nodeCrypto().X509Certificate)(link.raw));
    link = link.issuerCertificate === link ? undefined : link.issuerCertificate;
  }
  return chain;
}

/**
 * Many devices sign their own certificate, and put no name in it, or their factory's. Where `ca` holds several and they
 * can be told apart by name, the name must still be right, or one device could pass for another.
 */
function isItselfIn(
  { ca = "", serverName = "" }: Partial<TlsSettings>,
  certificate: X509Certificate,
  error: unknown,
): boolean {
  const now = new Date();
  const trusted = certificatesIn(ca);
  const [isAlone, isNameless] = [trusted.length === 1, !certificate.subjectAltName];
  const isMeant = ipFamily(serverName)
    ? isAlone || isNameless || certificate.checkIP(serverName) !== undefined
    : (isAlone && isNameless) || certificate.checkHost(serverName) !== undefined;
  const isInDate = certificate.validFromDate <= now && now <= certificate.validToDate;
  return (
    NAME_OR_ISSUER.includes(errorCode(error)) &&
    isMeant &&
    isInDate &&
    trusted.some(({ raw }) => raw.equals(certificate.raw))
  );
}

interface Outcome {
  onVerified(socket: BunSocket, chain: readonly X509Certificate[]): SocketHandler | undefined;
  onFail(reason: string): void;
}

/** `hello` is what a client has sent so far, and absent where we are the client. Returns what calls it off. */
function handshake(
  plain: Socket,
  tls: OwnCertificate & Partial<TlsSettings>,
  hello: Uint8Array | undefined,
  outcome: Outcome,
): () => void {
  const isServer = hello !== undefined;
  const verifies = !isServer || "ca" in tls;
  let current = plain as BunSocket;
  let isPending = true;
  const cancel = (): void => {
    if (!isPending) return;
    isPending = false;
    current.terminate();
  };
  const fail = (reason: string): void => {
    if (!isPending) return;
    cancel();
    outcome.onFail(reason);
  };
  const socket: Bun.SocketHandler<SocketHandler | undefined> = {
    // Until the other side is verified the socket has no handler, so nothing that it sends goes anywhere.
    ...forwarding(() => {}),
    handshake(secured, success, error) {
      current = secured;
      if (!isPending) return;
      let chain: X509Certificate[];
      try {
        chain = chainOf(secured);
      } catch {
        return fail("its certificate cannot be read");
      }
      const [own] = chain;
      // `success` is true even for a foreign or an expired certificate. Only `authorized` counts.
      const fault = error ?? secured.getAuthorizationError();
      const isTrusted = own && (secured.authorized || (!isServer && isItselfIn(tls, own, fault)));
      if (verifies ? !isTrusted : !success) {
        const cause = describeTlsError(fault);
        return fail(own ? `${cause}; it presented ${subjectOf(own)}` : cause);
      }
      isPending = false;
      secured.disableRenegotiation();
      secured.data = outcome.onVerified(secured, chain);
    },
    close(secured) {
      if (isPending) fail(CAUSES.ECONNRESET as string);
      else secured.data?.onClose();
    },
  };
  try {
    // Given no authorities, Bun would trust the system's.
    if (verifies && !tls.ca) throw new Error("there is no ca to verify it by");
    // Of several lists in one text, Bun would read only the first.
    const crl = tls.crl?.split(/(?=-----BEGIN)/);
    const options = { ...tls, crl, ...TLS_POLICY, requestCert: verifies, rejectUnauthorized: verifies && isServer };
    const upgrade = { tls: options, socket, isServer, initialData: hello };
    current.data = undefined;
    [, current] = current.upgradeTLS<SocketHandler | undefined>(upgrade);
  } catch (error) {
    fail(describeTlsError(error));
  }
  return cancel;
}

export function acceptTls(
  socket: Socket,
  tls: TlsSettings | OwnCertificate,
  hello: Uint8Array,
  handler: HandshakeHandler,
): () => void {
  return handshake(socket, tls, hello, {
    onVerified: (secured, [own, ...others]) => handler.onOpen(secured, own && new PresentedCertificate(own, others)),
    onFail: (reason) => handler.onFail(reason),
  });
}

/** Makes `dial` open only once the device has proved who it is. */
export function dialTls(
  dial: (handler: DialHandler) => CancelAttempt,
  tls: TlsSettings,
  handler: DialHandler,
): CancelAttempt {
  let cancelHandshake: (() => void) | undefined;
  const cancelDial = dial({
    onFail: (reason) => handler.onFail(reason),
    onOpen(socket) {
      cancelHandshake = handshake(socket, tls, undefined, {
        onVerified: (secured) => handler.onOpen(secured),
        onFail: (reason) => handler.onFail(`the TLS handshake failed: ${reason}`),
      });
      return IGNORED;
    },
  });
  return () => {
    cancelHandshake?.();
    const dnsProblem = cancelDial();
    return cancelHandshake ? "it accepts the connection, but the TLS handshake timed out" : dnsProblem;
  };
}
