import { mkdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { errorCode, UsageError } from "../base/errors.ts";
import { replaceFile } from "../base/replace-file.ts";
import { isRevision, type Revision } from "./stores.ts";

/** Of the file's layout. A later one must go on reading this one. */
const FORMAT = 1;

/** A gateway's last good config, on its own disk, so that it can start with the data centre out of reach. */
export class SavedConfig {
  readonly path: string;

  constructor(
    private readonly folder: string,
    private readonly gateway: string,
  ) {
    this.path = join(folder, "config.json");
  }

  /** Undefined if none has been saved. Throws if there is one that cannot be used. */
  async read(): Promise<Revision | undefined> {
    let saved: { format?: unknown; gateway?: unknown } | null;
    try {
      saved = JSON.parse(await readFile(this.path, "utf8"));
    } catch (error) {
      if (errorCode(error) === "ENOENT") return undefined;
      // A parser's message would quote the file, which may hold adminToken.
      throw error instanceof SyntaxError ? new Error("it is damaged") : error;
    }
    if (saved?.format === FORMAT && saved.gateway !== this.gateway) {
      throw new UsageError(`${this.path} belongs to gateway "${saved.gateway}"; give this one its own --state-dir`);
    }
    if (saved?.format === FORMAT && isRevision(saved)) return saved;
    throw new UsageError(`${this.path} is not a saved config that this mbproxy knows, and will not be overwritten`);
  }

  async write({ revision, digest, config }: Revision): Promise<void> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await replaceFile(this.path, JSON.stringify({ format: FORMAT, gateway: this.gateway, revision, digest, config }));
  }
}
