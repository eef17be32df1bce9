import type { Inbox, Outbox } from "../base/bytes.ts";

export interface Frame {
  transactionId: number;
  unit: number;
  pdu: Uint8Array;
}

/** `incomplete` waits for more bytes. `broken` is final: nothing after it can be trusted to start a frame. */
export type Cut = Frame | "incomplete" | "broken";

/** How PDUs travel on a byte stream. No I/O and no state: the bytes live in the inbox and the outbox. */
export interface Framing {
  /**
   * Takes the next frame out of the inbox. `asked` is the request that it may answer, for replies that echo its size.
   * `isInPieces`: the bytes did not come at once, or came from a serial port, so where they end says nothing of where the frame does.
   */
  cut(inbox: Inbox, asked?: Uint8Array, isInPieces?: boolean): Cut;
  put(outbox: Outbox, transactionId: number, unit: number, pdu: Uint8Array): void;
}
