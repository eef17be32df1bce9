import { systemClock } from "../base/clock.ts";
import { errorCode } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import type { CancelAttempt, DialHandler, Network } from "../base/io.ts";
import { hasSpareDescriptor, requireDescriptor } from "./descriptors.ts";
import { dial } from "./dial.ts";
import { isMissingAddress, ownAddresses } from "./listen-addresses.ts";
import { Names } from "./names.ts";
import { macOf } from "./neighbours.ts";
import { forwarding } from "./sockets.ts";
import { systemLookup } from "./system-lookup.ts";
import { acceptTls, dialTls } from "./tls.ts";
import { openUdp } from "./udp.ts";

/** Opens on the given address, or on every interface: IPv6 and IPv4 both, or IPv4 alone where there is no IPv6. */
export function bindTo<T>(host: string | undefined, open: (hostname: string) => T): T {
  requireDescriptor();
  if (host !== undefined) return open(host);
  try {
    return open("::");
  } catch (error) {
    if (!isMissingAddress(error)) throw error;
    return open("0.0.0.0");
  }
}

/** The first free loopback port from `preferred` on, or any free one for 0. */
export function freePort(preferred = 0): number {
  try {
    const probe = Bun.listen({ hostname: "127.0.0.1", port: preferred, socket: { data() {} } });
    const { port } = probe;
    probe.stop(true);
    return port;
  } catch (error) {
    if (errorCode(error) !== "EADDRINUSE") throw error;
    return freePort(preferred + 1);
  }
}

export function bunNetwork(log?: Log, names = new Names(systemClock, systemLookup(systemClock))): Network {
  return {
    dial(host, port, handler, timeoutMs, tls) {
      const connect = (to: DialHandler): CancelAttempt => dial(names, host, port, to, timeoutMs);
      return tls ? dialTls(connect, { ...tls, serverName: tls.serverName ?? host }, handler) : connect(handler);
    },
    dialUdp: (host, port, handler, timeoutMs) => dial(names, host, port, handler, timeoutMs, openUdp),
    acceptTls,
    openSerial: (serial, handler) =>
      (require("./serial/port.ts") as typeof import("./serial/port.ts")).dialPort(serial, handler),
    resolve: (name, done) => names.resolve(name, done),
    macOf,
    ownAddresses,
    listen(host, port, accept) {
      const socket = forwarding((opened) => {
        if (!hasSpareDescriptor(log)) return opened.terminate();
        opened.setNoDelay(true);
        opened.data = accept(opened);
      });
      const listener = bindTo(host, (hostname) => Bun.listen({ hostname, port, allowHalfOpen: true, socket }));
      return () => listener.stop(false);
    },
  };
}
