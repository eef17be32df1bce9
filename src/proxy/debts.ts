import { u8, u16 } from "../base/bytes.ts";
import type { Frame } from "../modbus/framing.ts";
import { dataBytes, Fc, isException, isTableRead, readPdu, readsBits } from "../modbus/protocol.ts";
import { echoes, fitReply } from "../modbus/reply.ts";
import { isBroadcast } from "../modbus/request.ts";
import type { Context } from "./context.ts";
import { Question } from "./request.ts";

/** A reply that has not come by the time that this many later ones are owed too is taken as lost. */
export const MAX_OWED = 8;

/**
 * A silent unit is tried with one item of the question's own table and of its twin in turn, since some ignore a
 * function or a size that they dislike. Once it has been heard, a size that it does not owe settles everything,
 * unless what it said was an exception, which has no size.
 */
type Resync = "small" | "twin" | "unowed";

interface Debt {
  /** Requests whose replies may yet come, oldest first. */
  owed: Uint8Array[];
  quietUntil: number;
  /** What the next resync read is to be. */
  next: Resync;
  /** The last reply that paid was an exception, so the next may be one too, and any of its function looks alike. */
  refused: boolean;
}

/**
 * The replies that units on a serial line still owe. RTU has no transaction id, and a serial server passes on whatever
 * the line says, to whichever connection is open. What can be relied on is that a unit answers in order. So a frame
 * that could be an owed reply is never believed, and one that could not shows that no owed reply is coming.
 */
export class Debts {
  private readonly byUnit = new Map<number, Debt>();

  constructor(private readonly context: Context) {}

  add({ unit, pdu }: Question, quietUntil: number): void {
    const debt = this.byUnit.get(unit) ?? { owed: [], quietUntil, next: "small", refused: false };
    this.byUnit.set(unit, debt);
    debt.quietUntil = quietUntil;
    if (debt.owed.push(pdu) > MAX_OWED) debt.owed.shift();
  }

  isOwing(unit: number): boolean {
    return this.byUnit.size > 0 && this.debtsOf(unit).length > 0;
  }

  /** The unit is asked nothing before this time, since on two wires a request would collide with its late reply. */
  quietUntil(unit: number): number {
    return this.byUnit.size === 0 ? 0 : Math.max(0, ...this.debtsOf(unit).map(([, debt]) => debt.quietUntil));
  }

  /** If the question's reply would look like an owed one, a read to send first, whose reply looks different. */
  resyncBefore(question: Question): Question | undefined {
    if (this.byUnit.size === 0 || isBroadcast(question.write)) return undefined;
    const blocks = ({ owed, refused }: Debt): boolean =>
      owed.some((pdu) => alike(pdu, question.pdu) || (refused && pdu[0] === question.fc));
    const [, debt] = this.debtsOf(question.unit).find(([, each]) => blocks(each)) ?? [];
    if (!debt) return undefined;
    const kind = debt.next;
    debt.refused = false;
    debt.next = kind === "small" ? "twin" : "small";
    return resyncRead(question, kind === "twin", kind === "unowed" ? debt.owed : [question.pdu]);
  }

  /** Whether the frame could be an owed reply. If so, that one is paid, and any before it will never be. */
  pay({ unit, pdu: reply }: Frame): boolean {
    if (this.byUnit.size === 0) return false;
    return this.debtsOf(unit).some(([, debt]) => {
      const paid = debt.owed.findIndex((request) => fitReply(request, reply) && echoes(request, reply));
      if (paid < 0) return false;
      debt.owed.splice(0, paid + 1);
      debt.refused = isException(reply);
      debt.next = debt.refused ? "twin" : "unowed";
      return true;
    });
  }

  /** The unit has answered its latest request beyond doubt. */
  clear(unit: number): void {
    if (this.byUnit.size > 0) for (const [debtor] of this.debtsOf(unit)) this.byUnit.delete(debtor);
  }

  /** Where unit ids are not believed, all units are one. Decided at each use, since a reload may change that. */
  private debtsOf(unit: number): [number, Debt][] {
    const { lenientReplies } = this.context.settings.connection;
    return [...this.byUnit].filter(([debtor]) => lenientReplies || debtor === unit);
  }
}

/** Whether two requests' successful replies cannot be told apart. A write's echo is the start of its request. */
function alike(a: Uint8Array, b: Uint8Array): boolean {
  const fc = u8(a, 0);
  if (b[0] !== fc) return false;
  const counted = isTableRead(fc) || fc === Fc.readWriteRegisters;
  return counted ? dataBytes(fc, u16(a, 3)) === dataBytes(fc, u16(b, 3)) : echoes(a, b);
}

/** The smallest read at the question's own address whose reply is unlike those of `others`. */
function resyncRead(question: Question, twinTable: boolean, others: readonly Uint8Array[]): Question {
  const { unit, write, rewriter } = question;
  const own = question.isTableRead
    ? question.fc
    : write?.bits && !write.registers
      ? Fc.readCoils
      : Fc.readHoldingRegisters;
  const fc = twinTable ? own + (own % 2 === 1 ? 1 : -1) : own;
  const address = question.isTableRead ? question.address : (write?.start ?? 0);
  for (let quantity = 1; ; quantity += readsBits(fc) ? 8 : 1) {
    const pdu = readPdu(fc, address, quantity);
    if (!others.some((other) => alike(pdu, other))) return new Question(unit, pdu, rewriter);
  }
}
