// Files that are each sound, and with which handshakes fail all the same. The TLS library tells only a peer of that.
import { certificatesIn, isSelfSigned, maySignLists, revocationListsIn, subjectOf } from "../net/x509.ts";

const PURPOSES = { serverAuth: "1.3.6.1.5.5.7.3.1", clientAuth: "1.3.6.1.5.5.7.3.2" };
export type Purpose = keyof typeof PURPOSES;

export function doubtOfPurpose(cert: string, purpose: Purpose): string | undefined {
  const usage = certificatesIn(cert)[0]?.keyUsage;
  if (!usage || usage.includes(PURPOSES[purpose])) return undefined;
  return `its extended key usage lacks ${purpose}, so the other side will refuse it; have it issued with that, or with none`;
}

/** A device's own certificate may stand alone. */
export function doubtOfRoot(ca: string, purpose: Purpose): string | undefined {
  const all = certificatesIn(ca);
  if (all.some(isSelfSigned) || (purpose === "clientAuth" && all.some((each) => !each.ca))) return undefined;
  return "it holds no root authority, so no certificate can be verified; add the root that signed its intermediate one";
}

/** With `crl` set, a client is refused unless each authority above it has a whole list there. Undefined if none has any. */
export function doubtsOfLists(ca: string, crl: string): string[] | undefined {
  const lists = revocationListsIn(crl);
  const signed = certificatesIn(ca).map((authority) => ({
    authority,
    own: lists.filter((list) => list?.isSignedBy(authority)),
  }));
  if (signed.every(({ own }) => own.length === 0)) return undefined;
  return signed.flatMap(({ authority, own }) => {
    const whose = `${subjectOf(authority)}, whose clients are refused`;
    if (own.length === 0) return `has no list from ${whose}`;
    if (!maySignLists(authority)) return `has a list from ${whose}, since its key usage lacks cRLSign`;
    return own.every((list) => list?.isPartial)
      ? `has only a delta list, or one of limited scope, from ${whose}; it needs a full one`
      : [];
  });
}
