import type { ParsedRequest } from "../modbus/request.ts";

/** What a device did, in words for the log, and the setting that would cure it. */
export interface Finding {
  readonly what: string;
  readonly cure?: string;
}

/** A request on the wire, as far as cutting its reply out of the bytes goes. */
export abstract class Awaited {
  abstract readonly timeoutMs: number;
  /** A dropped connection or a garbled reply has cut it off once already. */
  abstract readonly isSecondTry: boolean;
  /** Nobody answers it, and the line rests instead. */
  isBroadcast = false;
  /** On a serial port, the time that it and its reply take on the wire. The timeout comes on top. */
  wireMs = 0;
  /** What came in place of a usable reply. */
  heard: Finding | undefined = undefined;

  constructor(readonly request: ParsedRequest) {}

  /** A finding that names a cure is kept over later ones. */
  hear(finding: Finding): void {
    if (!this.heard?.cure) this.heard = finding;
  }
}

/** The requests whose replies may come on a connection. */
export interface Outstanding {
  /** Those that are waited for, oldest first. */
  readonly exchanges: readonly Awaited[];
  withId(transactionId: number): Awaited | undefined;
}
