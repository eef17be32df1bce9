// The TLS library judges a certificate once, at the handshake. A Modbus connection lasts for months, so this judges
// it again: by signatures, dates and revocation. It only ever takes away what the library has granted.
import type { X509Certificate } from "node:crypto";
import type { ClientCertificate, Standing, TlsSettings } from "../base/tls.ts";
import {
  certificatesIn,
  isSelfSigned,
  type RevocationList,
  RSA_BITS,
  revocationListsIn,
  roleOf,
  rsaBitsOf,
  subjectOf,
  weaknessOf,
} from "./x509.ts";

/** The most certificates of a client's that are kept, its own included. */
export const MAX_CHAIN_LENGTH = 8;

interface Trust {
  readonly authorities: readonly X509Certificate[];
  readonly lists: readonly (RevocationList | undefined)[];
}

const parsed = new WeakMap<TlsSettings, Trust>();

function trustOf(tls: TlsSettings): Trust {
  const trust = parsed.get(tls) ?? { authorities: certificatesIn(tls.ca), lists: revocationListsIn(tls.crl ?? "") };
  parsed.set(tls, trust);
  return trust;
}

function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  try {
    return Boolean(certificate.checkIssued(issuer)) && certificate.verify(issuer.publicKey);
  } catch {
    return false;
  }
}

/**
 * Follows the issuers up to an authority that vouches for itself. `untried` shrinks as it goes, so that whatever a
 * client presents, each certificate is visited once. Undefined if they lead to none.
 */
function standingOf(
  certificate: X509Certificate,
  untried: Set<X509Certificate>,
  trust: Trust,
  now: number,
): Standing | undefined {
  const expiresAt = certificate.validToDate.getTime();
  if (now > expiresAt) return { refusal: `the certificate of ${subjectOf(certificate)} has expired` };
  if (rsaBitsOf(certificate) < RSA_BITS.least) return { refusal: `${weaknessOf(certificate)}, which anyone can break` };
  const isAuthority = trust.authorities.some(({ raw }) => raw.equals(certificate.raw));
  if (isAuthority && isSelfSigned(certificate)) return { untilWallMs: expiresAt };

  let standing: Standing | undefined;
  for (const issuer of untried) {
    if (!isIssuedBy(certificate, issuer)) continue;
    if (trust.lists.some((list) => list?.revokes(certificate, issuer))) {
      return { refusal: `the certificate of ${subjectOf(certificate)} is revoked` };
    }
    untried.delete(issuer);
    standing = standingOf(issuer, untried, trust, now);
    if (standing && standing.refusal === undefined) return { untilWallMs: Math.min(expiresAt, standing.untilWallMs) };
  }
  return standing;
}

export class PresentedCertificate implements ClientCertificate {
  readonly subject: string;
  readonly role: string | undefined;
  readonly weakness: string | undefined;
  private accepted: (Pick<TlsSettings, "ca" | "crl"> & { readonly untilWallMs: number }) | undefined;

  constructor(
    private readonly own: X509Certificate,
    /** Those that came with it. None is trusted for that. */
    private readonly others: readonly X509Certificate[],
  ) {
    this.subject = subjectOf(own);
    this.role = roleOf(own.raw);
    this.weakness = [own, ...others].map(weaknessOf).find(Boolean);
  }

  standing(tls: TlsSettings, wallMs: number): Standing {
    const { accepted } = this;
    if (accepted?.ca === tls.ca && accepted.crl === tls.crl && wallMs <= accepted.untilWallMs) return accepted;
    const trust = trustOf(tls);
    const issuers = new Set([...trust.authorities, ...this.others.filter(({ ca }) => ca)]);
    const standing = standingOf(this.own, issuers, trust, wallMs) ?? {
      refusal: `the certificate of ${this.subject} is not from listenTls.ca`,
    };
    if (standing.refusal === undefined) this.accepted = { ca: tls.ca, crl: tls.crl, untilWallMs: standing.untilWallMs };
    return standing;
  }
}
