import { isIP } from "node:net";
import { describeError, errorCode } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import type { DialHandler, Network, Socket, SocketHandler } from "../proxy/io.ts";
import { hasSpareDescriptor, requireDescriptors } from "./descriptors.ts";
import { macOf } from "./neighbours.ts";

type BunSocket = Bun.Socket<SocketHandler | undefined>;

const OWN_AND_SPARE = 2;

const FORWARD: Bun.SocketHandler<SocketHandler | undefined> = {
  data: (socket, chunk) => socket.data?.onData(chunk),
  drain: (socket) => socket.data?.onDrain(),
  end: (socket) => socket.data?.onEnd(),
  close: (socket) => socket.data?.onClose(),
  error(socket, error) {
    // Bun also sends what a handler throws here. After a bug of ours, a restart is safer than running on.
    if (errorCode(error) !== "") socket.terminate();
    else reportError(error);
  },
};

/** Opens on the given host, or on every interface: IPv6 and IPv4 both, or IPv4 alone where there is no IPv6. */
export function bindTo<T>(host: string | undefined, open: (hostname: string) => T): T {
  requireDescriptors(OWN_AND_SPARE);
  if (host !== undefined) return open(host);
  try {
    return open("::");
  } catch (error) {
    if (["EADDRINUSE", "EACCES"].includes(errorCode(error))) throw error;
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

/** Resolved on every connect, past Bun's own cache, since a replaced PLC may have a new address. IPv4 goes first. */
async function resolve(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  requireDescriptors(OWN_AND_SPARE);
  const found = await Bun.dns.lookup(host, { backend: "system", socketType: "tcp" }).catch(() => []);
  if (found.length === 0) throw Object.assign(new Error(host), { code: "ENOTFOUND" });
  return found.sort((a, b) => a.family - b.family).map(({ address }) => address);
}

function dial(host: string, port: number, handler: DialHandler): () => void {
  let cancelled = false;
  const socket: typeof FORWARD = {
    ...FORWARD,
    open(opened: BunSocket) {
      if (cancelled) return opened.terminate();
      opened.setNoDelay(true);
      opened.data = handler.onOpen(opened);
    },
  };
  const attempt = async (): Promise<void> => {
    let failure: unknown;
    for (const hostname of await resolve(host)) {
      if (cancelled) return;
      try {
        requireDescriptors(OWN_AND_SPARE);
        await Bun.connect({ hostname, port, socket });
        return;
      } catch (error) {
        failure ??= error;
      }
    }
    throw failure;
  };
  attempt().catch((error: unknown) => {
    if (!cancelled) handler.onFail(describeError(error));
  });
  return () => {
    cancelled = true;
  };
}

export function bunNetwork(log?: Log): Network {
  function listen(
    host: string | undefined,
    port: number,
    accept: (socket: Socket) => SocketHandler | undefined,
  ): () => void {
    const socket: typeof FORWARD = {
      ...FORWARD,
      open(opened: BunSocket) {
        if (!hasSpareDescriptor(log)) return opened.terminate();
        opened.setNoDelay(true);
        opened.data = accept(opened);
      },
    };
    const listener = bindTo(host, (hostname) =>
      Bun.listen({
        hostname,
        port,
        allowHalfOpen: true,
        socket,
      }),
    );
    return (): void => listener.stop(false);
  }
  return { dial, listen, macOf };
}
