import { tableName, tableOf } from "../modbus/describe.ts";
import { Fc } from "../modbus/protocol.ts";
import type { FinishedWrite, WriteLine } from "./writes.ts";

export const RECENT_WRITES = { ofPlace: 100, inAll: 300 };

/** A write as the status port tells it. Its values are left out for those who may not see any. */
export type RecentWrite = Omit<WriteLine, "values"> & {
  readonly table: string | undefined;
  readonly quantity: number;
  readonly values?: readonly number[];
};

export interface WriteQuery {
  readonly table: string | undefined;
  readonly address: number | undefined;
  readonly showsValues: boolean;
}

function largest<Key, Item>(groups: Map<Key, Item>, sizeOf: (item: Item) => number): [Key, Item] {
  return groups.entries().reduce((most, entry) => (sizeOf(entry[1]) > sizeOf(most[1]) ? entry : most));
}

interface ClientWrites {
  count: number;
  /** The place that was written longest ago is first, and in each the oldest write. */
  readonly places: Map<number, { readonly write: FinishedWrite; readonly sequence: number }[]>;
}

/** The latest writes. Whoever has most gives way, so a heartbeat pushes out only itself. */
export class RecentWrites {
  private readonly clients = new Map<string, ClientWrites>();
  private count = 0;
  private sequence = 0;

  add(write: FinishedWrite): void {
    const { place } = write;
    const own = this.clients.get(write.client) ?? { count: 0, places: new Map() };
    const alike = own.places.get(place) ?? [];
    own.places.delete(place);
    this.clients.set(write.client, own);
    own.places.set(place, alike);
    alike.push({ write, sequence: this.sequence++ });
    own.count++;
    this.count++;
    if (alike.length > RECENT_WRITES.ofPlace) {
      this.dropOldest(write.client, own, place);
    } else if (this.count > RECENT_WRITES.inAll) {
      const [client, most] = largest(this.clients, ({ count }) => count);
      this.dropOldest(client, most, largest(most.places, ({ length }) => length)[0]);
    }
  }

  /** Newest first. */
  find({ table, address, showsValues }: WriteQuery): RecentWrite[] {
    const all = [...this.clients.values()].flatMap(({ places }) => [...places.values()].flat());
    return all
      .sort((a, b) => b.sequence - a.sequence)
      .map(({ write }): RecentWrite => {
        const { values, pdu, ...line } = write.toJSON();
        // The two values of a mask write are for one register.
        const quantity = line.fc === Fc.maskWriteRegister && !pdu ? 1 : values.length;
        return {
          ...line,
          table: pdu ? undefined : tableName(tableOf(line.fc)),
          quantity,
          ...(showsValues && { values, pdu }),
        };
      })
      .filter((line) => table === undefined || line.table === table)
      .filter(
        ({ address: first, quantity }) =>
          address === undefined || (first !== null && first <= address && address < first + quantity),
      );
  }

  private dropOldest(client: string, own: ClientWrites, place: number): void {
    const alike = own.places.get(place) ?? [];
    alike.shift();
    this.count--;
    if (alike.length === 0) own.places.delete(place);
    if (--own.count === 0) this.clients.delete(client);
  }
}
