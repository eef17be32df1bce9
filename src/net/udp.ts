import { ipFamily } from "../base/address.ts";
import { errorCode } from "../base/errors.ts";
import type { SocketHandler } from "../base/io.ts";
import type { Open } from "./dial.ts";

/** The socket is connected, so the kernel drops datagrams from any other address or port, and reports a refusal. */
export const openUdp: Open = async (host, port, signal, dialer) => {
  let handler: SocketHandler | undefined;
  const end = (): void => {
    if (udp.closed) return;
    udp.close();
    handler?.onClose();
  };
  const udp = await Bun.udpSocket({
    hostname: ipFamily(host) === 4 ? "0.0.0.0" : "::",
    connect: { hostname: host, port },
    socket: {
      data: (_, datagram) => handler?.onData(datagram),
      // Bun also sends what a handler throws here, and that is a bug of ours.
      error: (...args: unknown[]) => (errorCode(args.at(-1)) === "" ? reportError(args.at(-1)) : end()),
    },
  });
  if (signal.aborted) return udp.close();
  handler = dialer.onOpen({
    remoteAddress: host,
    remotePort: port,
    write(bytes, offset, length) {
      if (udp.closed) return -1;
      try {
        // One that finds no room is lost, as it might be anywhere on its way.
        udp.send(bytes.subarray(offset, offset + length));
      } catch {
        setImmediate(end);
      }
      return length;
    },
    end,
    terminate: end,
    pause() {},
    resume() {},
    setKeepAlive() {},
  });
};
