// Reads the certificates, keys and revocation lists that a config names. No message quotes a file's contents.
import type { KeyObject, X509Certificate } from "node:crypto";
import { DAY_MS } from "../base/clock.ts";
import {
  certificatesIn,
  nodeCrypto,
  pemBlocks,
  RSA_BITS,
  revocationListsIn,
  rsaBitsOf,
  subjectOf,
  toPem,
  weaknessOf,
} from "../net/x509.ts";
import { doubtOfPurpose, doubtOfRoot, doubtsOfLists, type Purpose } from "./certificate-doubts.ts";
import type { Files } from "./files.ts";
import { type Findings, type Path, TRIED_AGAIN, Unreadable } from "./problems.ts";
import type { ConfigFile, Draft } from "./schema.ts";

/** From this long before a certificate expires, `check` and the status warn. */
export const EXPIRY_WARNING_DAYS = 30;

const KINDS = ["cert", "key", "ca", "crl"] as const;
type Kind = (typeof KINDS)[number];
/** One section of the config, with its paths. */
type Section = Partial<Record<Kind, string | undefined>>;

const CURVES: readonly unknown[] = ["prime256v1", "secp384r1", "secp521r1"];

/** The first thing in a file to expire. */
export interface Expiry {
  /** As the config has it. */
  readonly file: string;
  /** Null for a revocation list. */
  readonly subject: string | null;
  readonly expiresWallMs: number;
  /** When it has become of use. */
  readonly fromWallMs: number;
}

type Dates = Omit<Expiry, "file">;

const day = (wallMs: number): string => new Date(wallMs).toISOString().replace(/T(\d\d:\d\d).*/, " $1 UTC");

const whatOf = (subject: string | null): string =>
  subject === null ? "the revocation list" : `the certificate of ${subject}`;

function describeExpiry({ subject, expiresWallMs }: Expiry, wallMs: number): string {
  return `${whatOf(subject)} ${expiresWallMs < wallMs ? "expired" : "expires"} on ${day(expiresWallMs)}`;
}

/** Each file is read once, however many entries name it. */
export class Certificates {
  readonly expiries = new Map<string, Expiry>();
  /** By kind and path, with only what that kind needs. Undefined for a file that has an error. */
  private readonly pems = new Map<string, string | undefined>();
  private readonly checked = new Set<string>();
  private readonly now = Date.now();

  constructor(private readonly findings: Findings) {}

  readAll({ adminTls, plcs = [] }: Draft<ConfigFile>, files: Files): void {
    this.read(adminTls, ["adminTls"], files, "serverAuth");
    for (const [i, plc] of plcs.entries()) {
      this.read(plc?.listenTls, ["plcs", i, "listenTls"], files, "serverAuth");
      this.read(plc?.tls, ["plcs", i, "tls"], files);
    }
  }

  /** The contents in place of the paths. A `ca` that was not read is empty, which no handshake accepts. */
  contentsOf(section: Section): Record<Exclude<Kind, "ca">, string | undefined> & { ca: string } {
    const [cert, key, ca = "", crl] = KINDS.map((kind) => this.pems.get(`${kind} ${section[kind]}`));
    return { cert, key, ca, crl };
  }

  /** `purpose` is what the proxy's own certificate is for there. */
  read(section: Section | undefined, path: Path, files: Files, purpose: Purpose = "clientAuth"): void {
    if (!section || this.checked.has(purpose + JSON.stringify(section))) return;
    this.checked.add(purpose + JSON.stringify(section));
    for (const kind of KINDS) {
      const file = section[kind];
      if (file === undefined || this.pems.has(`${kind} ${file}`)) continue;
      this.pems.set(`${kind} ${file}`, this.readFile(kind, file, [...path, kind], files));
    }
    const { cert, key } = this.contentsOf(section);
    if (cert && key && !certificatesIn(cert)[0]?.checkPrivateKey(nodeCrypto().createPrivateKey(key))) {
      this.findings.error([...path, "key"], `${section.key} does not match the first certificate in ${section.cert}`);
    }
    this.checkTogether(section, path, purpose);
  }

  private readFile(kind: Kind, file: string, path: Path, files: Files): string | undefined {
    try {
      const text = files.read(file);
      if (kind === "key") return keyIn(text);
      const label = kind === "crl" ? "X509 CRL" : "CERTIFICATE";
      const dates = kind === "crl" ? listDates(text) : this.certificateDates(text, file, path);
      for (const each of dates) this.checkStart(each, file, files.isNew(text), path);
      this.checkDates(dates, kind, file, files.forgivesExpiry(text), path);
      return pemBlocks(text, label)
        .map((der) => toPem(der, label))
        .join("");
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      this.findings.error(path, `${file}: ${error.message}`);
      return undefined;
    }
  }

  private certificateDates(text: string, file: string, path: Path): Dates[] {
    let certificates: X509Certificate[];
    try {
      certificates = certificatesIn(text);
    } catch {
      throw new Unreadable("a certificate in it is damaged");
    }
    if (certificates.length === 0) throw new Unreadable("it holds no certificate in PEM form");
    requireWhole(text, "CERTIFICATE");
    return certificates.map((certificate) => {
      const weakness = weaknessOf(certificate);
      const isBarred = path.includes("listenTls") && path.at(-1) === "ca" && rsaBitsOf(certificate) < RSA_BITS.least;
      if (weakness)
        this.findings.warn(path, `${file}: ${weakness}${isBarred ? ", so its clients are refused" : ""}; replace it`);
      return {
        subject: subjectOf(certificate),
        fromWallMs: certificate.validFromDate.getTime(),
        expiresWallMs: certificate.validToDate.getTime(),
      };
    });
  }

  /** One authority of several may have run out, or be next year's, while the others serve. */
  private checkDates(dates: Dates[], kind: Kind, file: string, isForgiven: boolean, path: Path): void {
    const fromWallMs = (kind === "ca" ? Math.min : Math.max)(...dates.map((each) => each.fromWallMs));
    const expiry = { file, ...dates.reduce((a, b) => (b.expiresWallMs < a.expiresWallMs ? b : a)), fromWallMs };
    if (expiry.expiresWallMs === Infinity) return;
    this.expiries.set(file, expiry);
    const expired = dates.filter(({ expiresWallMs }) => expiresWallMs < this.now).length;
    const isUseless = kind === "cert" ? expired > 0 : expired === dates.length;
    const message = `${file}: ${describeExpiry(expiry, this.now)}`;
    if (isUseless && !isForgiven) this.findings.error(path, message);
    else if (expiry.expiresWallMs < this.now + EXPIRY_WARNING_DAYS * DAY_MS) this.findings.warn(path, message);
  }

  private checkTogether(section: Section, path: Path, purpose: Purpose): void {
    const { cert, ca, crl } = this.contentsOf(section);
    const warn = (kind: Kind, doubt: string | undefined): void => {
      if (doubt) this.findings.warn([...path, kind], `${section[kind]}: ${doubt}`);
    };
    warn("cert", cert && doubtOfPurpose(cert, purpose));
    warn("ca", ca && doubtOfRoot(ca, purpose));
    const doubts = ca && crl ? doubtsOfLists(ca, crl) : [];
    if (!doubts)
      this.findings.error([...path, "crl"], `${section.crl} is not signed by any authority in ${section.ca}`);
    for (const doubt of doubts ?? []) this.findings.warn([...path, "crl"], `${section.crl} ${doubt}`);
  }

  /** A list that is dated ahead would lock everyone out until then, so the one in force serves on. */
  private checkStart({ subject, fromWallMs }: Dates, file: string, replacesOne: boolean, path: Path): void {
    if (fromWallMs <= this.now) return;
    const message = `${file}: ${whatOf(subject)} is not valid until ${day(fromWallMs)}; if that is past, check this machine's clock`;
    if (subject === null && replacesOne) this.findings.error(path, `${message}. ${TRIED_AGAIN}`);
    else this.findings.warn(path, message);
  }
}

/** A file that is still being written must not pass for one with a block fewer. */
function requireWhole(text: string, label: string): void {
  if (text.split(`-----BEGIN ${label}-----`).length - 1 > pemBlocks(text, label).length) {
    throw new Unreadable("it is cut short");
  }
}

function listDates(text: string): Dates[] {
  const lists = revocationListsIn(text);
  if (lists.length === 0) throw new Unreadable("it holds no revocation list in PEM form");
  requireWhole(text, "X509 CRL");
  return lists.map((list) => {
    if (!list) throw new Unreadable("a revocation list in it is damaged");
    return { subject: null, fromWallMs: list.fromWallMs, expiresWallMs: list.expiresWallMs };
  });
}

function keyIn(text: string): string {
  if (/BEGIN ENCRYPTED|Proc-Type: *4,ENCRYPTED/.test(text)) {
    throw new Unreadable("the key has a passphrase; remove that with openssl pkey, and protect the file instead");
  }
  let key: KeyObject;
  try {
    key = nodeCrypto().createPrivateKey(text);
  } catch {
    throw new Unreadable("it holds no private key in PEM form");
  }
  const type = key.asymmetricKeyType;
  if (type !== "rsa" && type !== "ed25519" && !CURVES.includes(key.asymmetricKeyDetails?.namedCurve)) {
    throw new Unreadable("the key must be RSA, Ed25519, or ECDSA on P-256, P-384 or P-521");
  }
  return key.export({ type: "pkcs8", format: "pem" }).toString();
}
