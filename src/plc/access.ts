// Who may connect to an entry, and what each may write.
import type { ClientCertificate } from "../base/tls.ts";
import { maxPduBytes } from "../modbus/protocol.ts";
import { writeOf } from "../modbus/request.ts";
import type { PlcSettings } from "./settings.ts";
import { type AddressTest, addressTest, SERIAL_MASTER } from "./subnets.ts";
import { WritableRanges, type WriteRule } from "./write-rules.ts";

export const NOT_IN_ALLOW_CLIENTS = "it is not in allowClients";

/** Who a client is. */
export interface Identity {
  readonly address: string;
  /** Undefined on a plain connection. */
  readonly certificate: ClientCertificate | undefined;
}

/** What an entry's rules say of one client. Worked out at accept and on reload, so a read pays nothing. */
export interface Access {
  /** Why it may not use the entry at all. */
  readonly refusal: string | undefined;
  readonly mayWrite: boolean;
  /** A write must lie inside every one of these. Without `writeRules` there is none. */
  readonly writable: readonly WritableRanges[];
  readonly hasPriority: boolean;
  /** When its certificate runs out. */
  readonly untilWallMs: number;
}

const UNLIMITED: readonly WritableRanges[] = [];

export function noAccess(refusal: string): Access {
  return { refusal, mayWrite: false, writable: UNLIMITED, hasPriority: false, untilWallMs: Infinity };
}

/** For a write that may also reach the units of other entries, whose rules then hold too. */
export function limitedBy(own: Access, others: readonly Access[]): Access {
  if (others.length === 0) return own;
  const all = [own, ...others];
  return { ...own, mayWrite: all.every((each) => each.mayWrite), writable: all.flatMap((each) => each.writable) };
}

/**
 * For a request that is not known only to read, as the client sent it. It is judged by what it may change, and not by
 * `request.write`, which `invalidate` widens.
 */
export function permitsWrite({ mayWrite, writable }: Access, pdu: Uint8Array): boolean {
  if (!mayWrite || writable.length === 0) return mayWrite;
  // A device may cut an oversized frame short, and run the rest as a request of its own.
  const write = pdu.length <= maxPduBytes(pdu[0] as number) ? writeOf(0, pdu) : undefined;
  return write !== undefined && writable.every((ranges) => ranges.cover(write));
}

export class AccessRules {
  readonly allowsClient: AddressTest;
  private readonly allowsWriter: AddressTest;
  private readonly hasPriority: AddressTest;
  private readonly writeRules: readonly (WriteRule & { readonly hasClient: AddressTest })[] | undefined;

  constructor(private readonly settings: PlcSettings) {
    this.allowsClient = addressTest(settings.allowClients);
    this.allowsWriter = addressTest(settings.allowWriters);
    this.hasPriority = addressTest(settings.priorityClients);
    this.writeRules = settings.writeRules?.map((rule) => ({ ...rule, hasClient: addressTest(rule.clients) }));
  }

  accessOf({ address, certificate }: Identity, wallMs: number): Access {
    const listenTls = address === SERIAL_MASTER ? undefined : this.settings.listenTls;
    if (!this.allowsClient(address)) return noAccess(NOT_IN_ALLOW_CLIENTS);
    if (listenTls && !certificate) return noAccess("its port now needs TLS");
    if (certificate && !listenTls) return noAccess("its port no longer has TLS");
    const standing = (listenTls && certificate?.standing(listenTls, wallMs)) ?? { untilWallMs: Infinity };
    if (standing.refusal !== undefined) return noAccess(standing.refusal);

    const rules = this.writeRules?.filter(
      ({ hasClient, roles }) => hasClient(address) && (roles?.some((role) => role === certificate?.role) ?? true),
    );
    return {
      refusal: undefined,
      mayWrite: this.allowsWriter(address),
      writable: rules ? [new WritableRanges(rules)] : UNLIMITED,
      hasPriority: this.hasPriority(address),
      untilWallMs: standing.untilWallMs,
    };
  }
}
