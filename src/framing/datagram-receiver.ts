import { Inbox, u16 } from "../base/bytes.ts";
import type { Frame } from "../modbus/framing.ts";
import type { Finding, Outstanding } from "./awaited.ts";
import { findFraming, PART_OF_FRAME } from "./findings.ts";
import type { Receiving } from "./receiver.ts";
import type { ReplyMatcher } from "./reply-matcher.ts";

/** Takes one frame from each datagram. Nothing carries over to the next, so it is never out of step. */
export class DatagramReceiver implements Receiving {
  readonly port = undefined;
  readonly busyUntil = 0;
  readonly silenceEndsAt = 0;
  readonly isEmpty = true;
  readonly hasPartOfFrame = false;
  private readonly inbox = new Inbox();

  constructor(
    readonly matcher: ReplyMatcher,
    private readonly inFlight: Outstanding,
  ) {}

  onSent(): void {}

  push(datagram: Uint8Array): void {
    this.inbox.push(datagram);
  }

  /** A frame under an id that is not awaited is the double of an earlier reply, or a stranger's. */
  next(): Frame | "unasked" | undefined {
    const { inbox, matcher, inFlight } = this;
    const { bytes } = inbox;
    if (bytes.length === 0) return undefined;
    const named = inFlight.withId(u16(bytes, 0));
    const frame = named ? matcher.framing.cut(inbox, named.request.pdu) : "broken";
    inbox.clear();
    if (typeof frame === "object") return frame;
    const finding = named && findFraming(bytes, matcher, [named]);
    if (finding) named.hear(finding);
    return "unasked";
  }

  afterSilence(): undefined {}

  explainPartOfFrame(): Finding {
    return PART_OF_FRAME;
  }
}
