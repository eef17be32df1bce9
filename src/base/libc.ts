import { describeError } from "./errors.ts";

/** Loads functions of the C library. musl's loader answers to this name too. */
export function loadLibc<Calls>(
  calls: Record<keyof Calls, { args: readonly string[]; returns: string }>,
  neededFor: string,
): Calls {
  try {
    // An import would be hoisted to the top of the binary, and cost every gateway memory.
    const { dlopen } = require("bun:ffi") as typeof import("bun:ffi");
    return dlopen("libc.so.6", calls as never).symbols as Calls;
  } catch (error) {
    if (!/JIT/.test(describeError(error))) throw error;
    throw new Error(
      `${neededFor} needs memory that can be executed, and this process gets none; lift any limit on its address space ` +
        "(ulimit -v, or systemd's LimitAS), and turn MemoryDenyWriteExecute off",
    );
  }
}
