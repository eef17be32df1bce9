import { networkInterfaces } from "node:os";
import { ipFamily, unmapIpv4 } from "../base/address.ts";
import { errorCode } from "../base/errors.ts";

/** An IP address, or undefined for every interface. */
export type ListenAddress = string | undefined;

/** What a host to listen on stands for, or undefined if that takes a lookup. */
export function addressesWithoutLookup(host: string | undefined): readonly ListenAddress[] | undefined {
  if (host === undefined || ipFamily(host)) return [host];
  return /^localhost\.?$/i.test(host) ? ["127.0.0.1", "::1"] : undefined;
}

/** Bun has no one error code for an address, or an address family, that this machine lacks. */
export function isMissingAddress(error: unknown): boolean {
  return !["EADDRINUSE", "EACCES", "EMFILE", "ENFILE"].includes(errorCode(error));
}

/**
 * Opens on each of the addresses that this machine has, and returns the function that closes them all. Throws, with
 * nothing left open, if it has none of them or if one of them is refused.
 */
export function bindEach(
  addresses: readonly ListenAddress[],
  bind: (address: ListenAddress) => () => void,
): () => void {
  const opened: (() => void)[] = [];
  const unbind = (): void => {
    for (const close of opened) close();
  };
  let missing: unknown;
  for (const address of addresses) {
    try {
      opened.push(bind(address));
    } catch (error) {
      if (!isMissingAddress(error)) {
        unbind();
        throw error;
      }
      missing ??= error;
    }
  }
  if (opened.length === 0) throw missing;
  return unbind;
}

/** Asked, and not tried by binding, which `ip_nonlocal_bind` would let succeed on both gateways of a pair. */
export function ownAddresses(): string[] | undefined {
  try {
    return Object.values(networkInterfaces()).flatMap((list = []) => list.map(({ address }) => address));
  } catch {
    return undefined;
  }
}

/** Whether it is among them, however it is spelt. All of 127/8 is this machine's, and so is "any address". */
export function isAmong(host: string, addresses: readonly string[]): boolean {
  const spelt = (ip: string): string =>
    ipFamily(ip) === 6 ? new URL(`http://[${ip.replace(/%.*/, "")}]`).hostname : ip;
  const wanted = spelt(unmapIpv4(host));
  return /^(127\.|0\.0\.0\.0$|\[::\]$)/.test(wanted) || addresses.some((address) => spelt(address) === wanted);
}
