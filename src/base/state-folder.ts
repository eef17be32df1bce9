import { resolve } from "node:path";
import { errorCode } from "./errors.ts";

/** A folder for what outlasts a restart. */
export interface StateFolder {
  readonly path: string;
  /** Another running copy keeps its state there. */
  readonly isTaken: boolean;
}

/** Takes the folder for as long as this process lives, by a socket name that Linux frees however the process ends. */
export function claimFolder(path: string): StateFolder {
  try {
    const unix = `\0mbproxy-state-${Bun.SHA256.hash(resolve(path), "hex")}`;
    if (process.platform === "linux")
      Bun.listen({ unix, socket: { open: (socket) => socket.terminate(), data() {} } }).unref();
    return { path, isTaken: false };
  } catch (error) {
    return { path, isTaken: errorCode(error) === "EADDRINUSE" };
  }
}
