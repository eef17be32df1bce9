import { readFileSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { join, resolve } from "node:path";
import { NO_BYTES } from "../base/bytes.ts";
import { describeError, errorCode } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import { replaceFile } from "../base/replace-file.ts";
import type { StateFolder } from "../base/state-folder.ts";

/** Of the file's layout. A later one must go on reading this one. */
const FORMAT = 1;
/** A slow disk holds a config back for no longer. */
const PATIENCE_MS = 1000;
const RETRY_MS = 10_000;

const digestOf = (bytes: Uint8Array): string => Bun.SHA256.hash(bytes, "hex");

/**
 * A copy of the config file as it last took effect, byte for byte, so that the environment's secrets stay out of it. It has
 * a digest, since a config that has lost a line may still be valid, and let anyone write.
 */
export class LastGood {
  readonly path: string;
  /** Null unless the copy is out of date. */
  lastError: string | null = null;
  private readonly of: string;
  private saving: Promise<void> = Promise.resolve();
  private latest = NO_BYTES;
  private retry: Timer | undefined;

  constructor(
    private readonly folder: StateFolder,
    configPath: string,
    private readonly log: Log,
    private readonly retryMs = RETRY_MS,
  ) {
    this.path = join(folder.path, "last-good-config.json");
    this.of = resolve(configPath);
  }

  /** Undefined if there is none of this config file. Throws if there is one that cannot be used. */
  read(): Uint8Array | undefined {
    let saved: { format?: unknown; of?: unknown; sha256?: unknown; base64?: unknown } | null = null;
    try {
      saved = JSON.parse(readFileSync(this.path, "utf8"));
    } catch (error) {
      if (["ENOENT", "ENOTDIR"].includes(errorCode(error))) return undefined;
      if (!(error instanceof SyntaxError)) throw error;
    }
    const bytes = Buffer.from(String(saved?.base64), "base64");
    if (saved?.format !== FORMAT || saved.sha256 !== digestOf(bytes))
      throw new Error("it is damaged, or of a later release");
    return saved.of === this.of ? bytes : undefined;
  }

  /** Never fails, and soon resolves even if the disk hangs. It keeps trying if the disk refuses. */
  async save(bytes: Uint8Array): Promise<void> {
    this.latest = bytes;
    this.saving = this.saving.then(() => this.write(bytes));
    await Promise.race([this.saving, Bun.sleep(PATIENCE_MS)]);
  }

  private async write(bytes: Uint8Array): Promise<void> {
    clearTimeout(this.retry);
    const text = JSON.stringify({
      format: FORMAT,
      of: this.of,
      sha256: digestOf(bytes),
      base64: Buffer.from(bytes).toString("base64"),
    });
    try {
      if (this.folder.isTaken && !this.read())
        throw new Error("another mbproxy keeps its own there; give each its own --state-dir");
      if (
        text !==
        (await Bun.file(this.path)
          .text()
          .catch(() => ""))
      ) {
        await mkdir(this.folder.path, { recursive: true, mode: 0o700 });
        await replaceFile(this.path, text);
      }
      this.lastError = null;
    } catch (error) {
      const why = `cannot save ${this.path}: ${describeError(error)}`;
      if (why !== this.lastError) this.log.emit("config.save_failed", why);
      this.lastError = why;
      this.retry = setTimeout(() => this.save(this.latest), this.retryMs).unref();
    }
  }
}
