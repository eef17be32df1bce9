// A write as the audit file and the list of recent writes tell it.
import { u8 } from "../base/bytes.ts";
import type { ClientCertificate } from "../base/tls.ts";
import type { Tags } from "../bcd/tags.ts";
import { hexOf, tableOf, targetOf, writtenValues } from "../modbus/describe.ts";
import { Exception, Fc, isException } from "../modbus/protocol.ts";
import { readKey } from "../modbus/request.ts";
import type { ClientRequest } from "../plc/client-request.ts";
import type { Ending } from "../plc/observer.ts";
import { reasonOf } from "./fate.ts";

export interface WriteLine {
  readonly timeUtc: string;
  readonly plc: string;
  readonly client: string;
  /** These two are there for a client with a certificate. */
  readonly subject?: string;
  readonly role?: string | null;
  readonly unit: number;
  readonly fc: number;
  /** Null, with no values and with `pdu` in hex, for a function whose layout is not known. */
  readonly address: number | null;
  readonly values: readonly number[];
  /** The names of the tags among them. */
  readonly tags?: readonly string[];
  readonly pdu?: string;
  readonly outcome: "acknowledged" | "exception" | "unknown" | "not_sent" | "denied";
  readonly reason?: string;
  /** What the client was told. */
  readonly exceptionCode?: number;
  /** How many writes the line stands for, of which it tells the last. */
  readonly count?: number;
}

const isLimited = (ending: Ending, code: number | undefined): boolean =>
  ending.kind === "refused" && code === Exception.busy;

function outcomeOf(ending: Ending, code: number | undefined): WriteLine["outcome"] {
  if (ending.kind === "reply") return isException(ending.pdu) ? "exception" : "acknowledged";
  if (ending.kind === "unknown") return "unknown";
  // The proxy answers 01 and 0A only where a rule keeps the client out.
  const isDenied = code === Exception.illegalFunction || code === Exception.gatewayPathUnavailable;
  return isDenied || isLimited(ending, code) ? "denied" : "not_sent";
}

/** Keeps what it needs of a finished write. It is put into words later, outside the request path. */
export class FinishedWrite {
  readonly plc: string;
  readonly client: string;
  readonly outcome: WriteLine["outcome"];
  /** Set where it stands for several. */
  readonly count: number | undefined = undefined;
  private readonly tags: Tags;
  private readonly certificate: ClientCertificate | undefined;
  private readonly unit: number;
  private readonly pdu: Uint8Array;
  private readonly code: number | undefined;
  private readonly reason: string | undefined;

  constructor(
    { entry, client, frame }: ClientRequest,
    ending: Ending,
    reply: Uint8Array,
    readonly wallMs: number,
  ) {
    this.plc = entry.settings.name;
    this.tags = entry.settings.tags;
    this.client = client.address;
    this.certificate = client.certificate;
    this.unit = frame.unit;
    this.pdu = frame.pdu;
    this.code = isException(reply) ? u8(reply, 1) : undefined;
    this.outcome = outcomeOf(ending, this.code);
    this.reason = reasonOf(ending) ?? (this.outcome === "not_sent" ? "invalid" : undefined);
    if (isLimited(ending, this.code)) this.reason = "write-limit";
  }

  /** A copy, since the list of recent writes holds this one too. */
  standingFor(count: number): FinishedWrite {
    return Object.assign(Object.create(FinishedWrite.prototype), this, { count });
  }

  /** The same for writes to the same place. */
  get place(): number {
    const { fc, address, count } = targetOf(this.pdu);
    return readKey({ unit: this.unit, fc, address, quantity: count });
  }

  toJSON(): WriteLine {
    const { plc, client, certificate, unit, pdu, outcome, reason, code: exceptionCode } = this;
    const { fc, address, count } = targetOf(pdu);
    const values = writtenValues(pdu);
    const touched = tableOf(fc) === Fc.readHoldingRegisters ? this.tags.touching(address, count) : [];
    const names = touched.toSorted((a, b) => a.address - b.address).flatMap(({ name }) => name ?? []);
    const tags = names.length > 0 ? names : undefined;
    const what = values ? { address, values, tags } : { address: null, values: [], pdu: hexOf(pdu) };
    return {
      timeUtc: new Date(this.wallMs).toISOString(),
      plc,
      client,
      ...(certificate && { subject: certificate.subject, role: certificate.role ?? null }),
      unit,
      fc,
      ...what,
      outcome,
      reason,
      exceptionCode,
      count: this.count,
    };
  }
}
