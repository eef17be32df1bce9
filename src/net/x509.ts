// Certificates and revocation lists (RFC 5280): what `X509Certificate` does not tell.
import type { X509Certificate } from "node:crypto";
import { type Element, elementsOf, fieldsOf, Tag, timeOf } from "./der.ts";

/** 1.3.6.1.4.1.50316.802.1, the role of Modbus/TCP Security. */
const ROLE_OID = "2b0601040183890c862201";
const KEY_USAGE_OID = "551d0f";
const CRL_SIGN_BIT = 0x02;
const DISTRIBUTION_POINT_OID = "551d1c";
/** MD5 and SHA-1 with RSA, and SHA-1 with ECDSA. */
const WEAK_SIGNATURE_OIDS: readonly unknown[] = ["2a864886f70d010104", "2a864886f70d010105", "2a8648ce3d0401"];
/** Under the first anyone can break an RSA key, and under the second it is no longer advised. */
export const RSA_BITS = { least: 1024, advised: 2048 };
const VERSION_TAG = 0xa0;
const EXTENSIONS_TAG = 0xa3;
const LIST_EXTENSIONS_TAG = 0xa0;

/** Loaded only where a config has TLS, to spare every other gateway its memory. */
export function nodeCrypto(): typeof import("node:crypto") {
  return require("node:crypto");
}

/** The DER of each block with this label. Whatever else the text holds is skipped. */
export function pemBlocks(text: string, label: string): Buffer[] {
  const blocks = text.matchAll(new RegExp(`-----BEGIN ${label}-----([^-]*)-----END ${label}-----`, "g"));
  return [...blocks].map(([, base64 = ""]) => Buffer.from(base64, "base64"));
}

export function toPem(der: Buffer, label: string): string {
  return `-----BEGIN ${label}-----\n${der.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

/** Throws if one is damaged. */
export function certificatesIn(pem: string): X509Certificate[] {
  return pemBlocks(pem, "CERTIFICATE").map((der) => new (nodeCrypto().X509Certificate)(der));
}

/** On one line. A certificate may have an empty subject, and be named by its alternative names alone. */
export function subjectOf({ subject, subjectAltName }: X509Certificate): string {
  return subject?.replaceAll("\n", ", ") || subjectAltName || "(no subject)";
}

/** The fields that are signed, from the serial number on. */
function signedFields(certificate: Uint8Array): Element[] {
  const fields = fieldsOf(fieldsOf(elementsOf(certificate)[0])[0]);
  return fields[0]?.tag === VERSION_TAG ? fields.slice(1) : fields;
}

/** An identifier, perhaps the flag "critical", and a value. */
function isExtension(fields: readonly Element[]): boolean {
  const tags = [Tag.oid, ...(fields.length === 3 ? [Tag.boolean] : []), Tag.octetString];
  return fields.length === tags.length && fields.every(({ tag }, i) => tag === tags[i]);
}

function extensionsIn(fields: readonly Element[], listTag: number): Element[][] {
  return fieldsOf(elementsOf(fields.find(({ tag }) => tag === listTag)?.content)[0]).map(fieldsOf);
}

export function rsaBitsOf({ publicKey }: X509Certificate): number {
  return publicKey.asymmetricKeyDetails?.modulusLength ?? Infinity;
}

export const isSelfSigned = ({ subject, issuer }: X509Certificate): boolean => subject === issuer;

/** What makes it easier to forge than it should be. Nothing rests on the signature of one that signs itself. */
export function weaknessOf(certificate: X509Certificate): string | undefined {
  const bits = rsaBitsOf(certificate);
  const algorithm = fieldsOf(signedFields(certificate.raw)[1])[0]?.content.toHex();
  const what = `the certificate of ${subjectOf(certificate)}`;
  if (bits < RSA_BITS.advised) return `${what} has an RSA key of only ${bits} bits`;
  return !isSelfSigned(certificate) && WEAK_SIGNATURE_OIDS.includes(algorithm)
    ? `${what} is signed with SHA-1 or MD5`
    : undefined;
}

export function maySignLists({ raw }: X509Certificate): boolean {
  const usage = extensionsIn(signedFields(raw), EXTENSIONS_TAG).find(([id]) => id?.content.toHex() === KEY_USAGE_OID);
  return !usage || ((elementsOf(usage.at(-1)?.content)[0]?.content[1] ?? 0) & CRL_SIGN_BIT) !== 0;
}

/** Undefined unless there is exactly one role extension, holding exactly one UTF8String. No role grants nothing. */
export function roleOf(certificate: Uint8Array): string | undefined {
  const extensions = extensionsIn(signedFields(certificate), EXTENSIONS_TAG);
  // After a damaged one, there is no telling an extension from another's contents.
  if (!extensions.every(isExtension)) return undefined;
  const [extension, second] = extensions.filter(([id]) => id?.content.toHex() === ROLE_OID);
  const [role, surplus] = elementsOf(extension?.at(-1)?.content);
  if (second || surplus || role?.tag !== Tag.utf8String) return undefined;
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(role.content);
  } catch {
    return undefined;
  }
}

export class RevocationList {
  /** Undefined for what is not one. */
  static parse(der: Uint8Array): RevocationList | undefined {
    const [signed, , signature] = fieldsOf(elementsOf(der)[0]);
    const fields = fieldsOf(signed);
    const [, issuer, thisUpdate, ...rest] = fields[0]?.tag === Tag.integer ? fields.slice(1) : fields;
    if (!signed || !signature || !issuer || timeOf(thisUpdate) === undefined) return undefined;
    const entries = fieldsOf(rest.find(({ tag }) => tag === Tag.sequence));
    const serials = new Set(entries.map((entry) => fieldsOf(entry)[0]?.content.toHex()));
    // A delta list has a critical extension. A distribution point that says nothing limits nothing.
    const isPartial = extensionsIn(rest, LIST_EXTENSIONS_TAG).some((extension) =>
      extension[0]?.content.toHex() === DISTRIBUTION_POINT_OID
        ? extension.at(-1)?.content.length !== 2
        : extension.length === 3,
    );
    // A BIT STRING starts with its count of unused bits.
    return new RevocationList(
      timeOf(thisUpdate) as number,
      timeOf(rest[0]) ?? Infinity,
      isPartial,
      serials,
      signed.whole,
      signature.content.subarray(1),
    );
  }

  private readonly signers = new WeakMap<X509Certificate, boolean>();

  private constructor(
    readonly fromWallMs: number,
    /** Its next update is due then, and from then on every handshake that needs it fails. */
    readonly expiresWallMs: number,
    /** It does not speak for all that its authority has signed, itself included. The TLS library takes no such list. */
    readonly isPartial: boolean,
    private readonly serials: ReadonlySet<string | undefined>,
    private readonly signed: Uint8Array,
    private readonly signature: Uint8Array,
  ) {}

  /** Tries each way of signing that is in use, which is shorter than reading the one that the list names. */
  isSignedBy(authority: X509Certificate): boolean {
    const { verify, constants } = nodeCrypto();
    const verifies = (hash: string | null, padding: number | undefined): boolean => {
      try {
        return verify(hash, this.signed, { key: authority.publicKey, padding }, this.signature);
      } catch {
        return false;
      }
    };
    const isSigned =
      this.signers.get(authority) ??
      ["sha256", "sha384", "sha512", "sha1", null].some(
        (hash) => verifies(hash, undefined) || verifies(hash, constants.RSA_PKCS1_PSS_PADDING),
      );
    this.signers.set(authority, isSigned);
    return isSigned;
  }

  revokes(certificate: X509Certificate, issuer: X509Certificate): boolean {
    return this.serials.has(signedFields(certificate.raw)[0]?.content.toHex()) && this.isSignedBy(issuer);
  }
}

export function revocationListsIn(pem: string): (RevocationList | undefined)[] {
  return pemBlocks(pem, "X509 CRL").map(RevocationList.parse);
}
