import { ipFamily, nodeNet } from "../base/address.ts";

/** The address of the master on `listenSerial`, in the config's lists and wherever clients are shown. */
export const SERIAL_MASTER = "serial";

/** An address or a CIDR block. IPv4 is always in its own form, never mapped into IPv6. */
export interface Subnet {
  readonly address: string;
  readonly prefix: number;
}

export type AddressTest = (address: string) => boolean;

/** No list lets anyone in; an empty one, nobody. */
export function addressTest(subnets: readonly Subnet[] | undefined): AddressTest {
  if (!subnets) return () => true;
  if (subnets.length === 0) return () => false;
  const { BlockList } = nodeNet();
  // One list per family, since a shared one would let `::/0` cover IPv4 too.
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() };
  const familyOf = (address: string): "ipv4" | "ipv6" => (ipFamily(address) === 4 ? "ipv4" : "ipv6");
  const blocks = subnets.filter(({ address }) => address !== SERIAL_MASTER);
  for (const { address, prefix } of blocks) lists[familyOf(address)].addSubnet(address, prefix, familyOf(address));
  return (address) =>
    address === SERIAL_MASTER
      ? blocks.length < subnets.length
      : lists[familyOf(address)].check(address.replace(/%.*/, ""), familyOf(address));
}
