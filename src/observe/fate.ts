import type { ClientRequest } from "../plc/client-request.ts";
import type { Ending } from "../plc/observer.ts";

/**
 * What became of a request. `sent` and `shared` got the device's reply, which may be an exception. `refused` and
 * `failed` got the proxy's own exception. `abandoned` is a read whose client left before it was answered.
 */
export type Fate = "hit" | "shared" | "sent" | "refused" | "failed" | "abandoned";

export function fateOf(request: ClientRequest, ending: Ending): Fate {
  switch (ending.kind) {
    case "reply":
      return request.ownTrips > 0 ? "sent" : "shared";
    case "unknown":
      return ending.reason === "broadcast" ? "sent" : "failed";
    case "not-sent":
      if (ending.reason === "denied" || ending.reason === "disabled") return "refused";
      return ending.reason === "client-gone" ? "abandoned" : "failed";
    default:
      return ending.kind;
  }
}

export function reasonOf(ending: Ending): string | undefined {
  return "reason" in ending ? ending.reason : undefined;
}
