import { ipFamily, joinHostPort, nodeNet } from "../base/address.ts";
import { describeError } from "../base/errors.ts";
import type { CancelAttempt, DialHandler, Resolution } from "../base/io.ts";
import { requireDescriptor } from "./descriptors.ts";
import { type Names, SLOW_LOOKUP_MS } from "./names.ts";
import { type BunSocket, forwarding } from "./sockets.ts";

/** The most of a connect's time that is spent waiting for a lookup, when there is a last good address. */
const LOOKUP_SHARE = 0.1;
/** The addresses whose last attempt ran out, oldest first. A name's other addresses are tried before these. */
const unanswering = new Set<string>();
const MAX_UNANSWERING = 4096;

function noteUnanswering(endpoint: string): void {
  unanswering.add(endpoint);
  const [oldest] = unanswering;
  if (oldest !== undefined && unanswering.size > MAX_UNANSWERING) unanswering.delete(oldest);
}

/** Resolves once it has called the handler's `onOpen`. */
export type Open = (host: string, port: number, signal: AbortSignal, handler: DialHandler) => Promise<void>;

/**
 * `Bun.connect` cannot be called off: the kernel would go on with an abandoned attempt for two minutes, and it would
 * land on a device that serves only its newest connection. So `node:net` connects, and then hands over its Bun socket.
 */
function openTcp(host: string, port: number, signal: AbortSignal, handler: DialHandler): Promise<void> {
  return new Promise((resolve, reject) => {
    const attempt = nodeNet().connect({ host, port });
    const cancel = (): void => void attempt.destroy();
    signal.addEventListener("abort", cancel);
    attempt.on("error", reject).on("connect", () => {
      try {
        // `node:net` takes its descriptor a tick late, so attempts that start together have all counted the same spare ones.
        requireDescriptor(0);
      } catch (error) {
        attempt.destroy(error as Error);
        return;
      }
      const socket = (attempt as unknown as { _handle: BunSocket })._handle;
      signal.removeEventListener("abort", cancel);
      socket.data = undefined;
      socket.reload({ socket: forwarding(() => {}) } as never);
      socket.setNoDelay(true);
      resolve();
      socket.data = handler.onOpen(socket);
    });
  });
}

/** Tries each address in turn, until one connects. Returns the function that calls it off. */
function connect(addresses: readonly string[], port: number, handler: DialHandler, open: Open): () => void {
  const cancel = new AbortController();
  const { signal } = cancel;
  let underWay: string | undefined;

  async function attemptEach(): Promise<void> {
    const isDoubtful = (address: string): number => Number(unanswering.has(joinHostPort(address, port)));
    let failure: unknown;
    for (const address of addresses.toSorted((a, b) => isDoubtful(a) - isDoubtful(b))) {
      try {
        requireDescriptor();
        underWay = joinHostPort(address, port);
        unanswering.delete(underWay);
        return signal.aborted ? undefined : await open(address, port, signal, handler);
      } catch (error) {
        failure ??= error;
      } finally {
        underWay = undefined;
      }
    }
    throw failure;
  }

  attemptEach().catch((error: unknown) => {
    // Out of the promise, so that what the handler throws is an uncaught exception.
    queueMicrotask(() => signal.aborted || handler.onFail(describeError(error)));
  });
  return () => {
    if (underWay && !signal.aborted) noteUnanswering(underWay);
    cancel.abort();
  };
}

/** A name is resolved on every connect, since a replaced PLC may have a new address. */
export function dial(
  names: Names,
  host: string,
  port: number,
  handler: DialHandler,
  timeoutMs = Infinity,
  open: Open = openTcp,
): CancelAttempt {
  let cancelConnect: (() => void) | undefined;
  let dnsProblem: string | undefined;
  const withDns = (reason: string): string =>
    dnsProblem ? `${reason} at its last known address; ${dnsProblem}` : reason;

  function onResolved({ addresses, problem }: Resolution): void {
    if (problem && addresses.length === 0) {
      handler.onFail(problem);
      return;
    }
    dnsProblem = problem;
    const onFail = (reason: string): void => handler.onFail(withDns(reason));
    cancelConnect = connect(addresses, port, { onOpen: (socket) => handler.onOpen(socket), onFail }, open);
  }

  let cancelLookup: CancelAttempt | undefined;
  if (ipFamily(host)) onResolved({ addresses: [host] });
  else cancelLookup = names.resolve(host, onResolved, Math.min(SLOW_LOOKUP_MS, timeoutMs * LOOKUP_SHARE));
  return () => {
    cancelConnect?.();
    return cancelLookup?.() ?? (dnsProblem && withDns("timed out connecting"));
  };
}
