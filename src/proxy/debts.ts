import { echoes, fitReply } from "../modbus/reply.ts";
import type { Context } from "./context.ts";
import type { Question } from "./request.ts";

/** Different requests remembered per unit. Past this, every reply of the unit's is doubted. */
const MAX_OWED = 16;

interface Debt {
  quietUntil: number;
  requests: Uint8Array[];
}

/**
 * The replies that units on a serial line still owe. RTU has no transaction id, and a serial server passes on whatever
 * the line says, so nothing but time and shape can tell a late reply from the next one.
 */
export class Debts {
  private readonly byUnit = new Map<number, Debt>();

  constructor(private readonly context: Context) {}

  /** The unit is asked nothing before this time. Other units are, since their replies carry their own id. */
  quietUntil(unit: number): number {
    return this.byUnit.size === 0 ? 0 : (this.byUnit.get(this.keyOf(unit))?.quietUntil ?? 0);
  }

  /** Keeps the unit quiet, and notes the request whose reply may come even after that. */
  add(unit: number, quietUntil: number, request?: Uint8Array): void {
    const debt = this.byUnit.get(this.keyOf(unit)) ?? { quietUntil, requests: [] };
    this.byUnit.set(this.keyOf(unit), debt);
    debt.quietUntil = quietUntil;
    if (!request || debt.requests.length > MAX_OWED) return;
    if (!debt.requests.some((owed) => Bun.deepEquals(owed, request))) debt.requests.push(request);
  }

  /** Whether this reply could be one that was owed. A unit answers in order, so its debts end here either way. */
  settle({ unit }: Question, reply: Uint8Array): boolean {
    const debt = this.byUnit.size === 0 ? undefined : this.byUnit.get(this.keyOf(unit));
    if (!debt) return false;
    this.byUnit.delete(this.keyOf(unit));
    return (
      debt.requests.length > MAX_OWED || debt.requests.some((owed) => fitReply(owed, reply) && echoes(owed, reply))
    );
  }

  /** Where unit ids are not believed, all units are one. */
  private keyOf(unit: number): number {
    return this.context.settings.connection.lenientReplies ? -1 : unit;
  }
}
