// TLS as the core sees it. src/net does the cryptography.

/** The first byte of every TLS connection: a record of the type "handshake". */
export const HANDSHAKE_RECORD = 0x16;

/** The contents of the files, as PEM. `key` is a secret: nothing may print, serve or store these settings. */
export interface OwnCertificate {
  readonly cert: string | undefined;
  readonly key: string | undefined;
}

export interface TlsSettings extends OwnCertificate {
  /** The authorities that may vouch for the other side. */
  readonly ca: string;
  readonly crl?: string | undefined;
  /** For a device: the name or address that its certificate must hold. */
  readonly serverName?: string | undefined;
}

/** Why a certificate is not accepted, or else the wall-clock time up to which it is. */
export type Standing = { readonly refusal: string } | { readonly refusal?: undefined; readonly untilWallMs: number };

/** The certificate that a client has proved to be its own. */
export interface ClientCertificate {
  readonly subject: string;
  readonly role: string | undefined;
  /** What makes it, or one that came with it, easier to forge than it should be. */
  readonly weakness?: string | undefined;
  /** A connection outlasts its handshake, so this is asked again when the settings change and as time passes. */
  standing(tls: TlsSettings, wallMs: number): Standing;
}
