// The history on disk: JSON lines, the first of which gives the format. Each change is appended, with no sync, and the
// file is written anew once it has doubled. All of it but the first reading runs off the event loop.
import { constants, readFileSync, statSync } from "node:fs";
import { mkdir, open } from "node:fs/promises";
import { dirname, join } from "node:path";
import * as v from "valibot";
import type { Clock } from "../base/clock.ts";
import { describeError, errorCode } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import { replaceFile } from "../base/replace-file.ts";
import type { StateFolder } from "../base/state-folder.ts";
import type { Entry, History } from "./history.ts";

/** A later format must go on reading this one. */
const HEADER = JSON.stringify({ mbproxy: "history", format: 1 });
export const SPARE_BYTES = 65_536;
const RETRY_MS = 10_000;
const MAX_FILE_BYTES = 256 * 2 ** 20;

const time = v.pipe(v.number(), v.minValue(0), v.maxValue(8e15));
const entrySchema = v.union([
  v.object({
    period: v.object({
      plc: v.nullable(v.string()),
      level: v.picklist(["fault", "warning", "ok"]),
      state: v.string(),
      reason: v.string(),
      from: time,
      to: v.nullable(time),
      count: v.optional(v.number()),
    }),
  }),
  v.object({ since: time }),
  v.object({ end: time, plc: v.string() }),
  v.object({ reload: v.object({ at: time, changed: v.array(v.string()) }) }),
  v.object({ alive: time, stopped: v.optional(v.boolean()) }),
]);

function entryOf(line: string): Entry | undefined {
  try {
    return v.parse(entrySchema, JSON.parse(line));
  } catch {
    return undefined;
  }
}

const linesOf = (entries: readonly Entry[]): string => entries.map((entry) => `${JSON.stringify(entry)}\n`).join("");

export interface HistoryStatus {
  readonly file: string;
  /** Found at the start, and left out. */
  damagedLines: number;
  /** Null once the file is written again. */
  lastError: string | null;
}

export class HistoryFile {
  readonly status: HistoryStatus;
  private readonly path: string;
  /** What is there is not ours to replace. */
  private isForeign = false;
  private unwritten = "";
  /** How much more may be appended. Below 0, the next write replaces the file. */
  private room = -1;
  private retryAt = 0;
  private writing: Promise<void> | undefined;

  /** Adds what the file holds to the history. */
  constructor(
    folder: StateFolder,
    private readonly history: History,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    this.path = join(folder.path, "history.jsonl");
    this.status = { file: this.path, damagedLines: 0, lastError: null };
    if (folder.isTaken) {
      this.isForeign = true;
      this.fail("another mbproxy had it when this one started; restart this one, or give each its own --state-dir");
      return;
    }
    try {
      this.read();
    } catch (error) {
      this.isForeign = !["ENOENT", "ENOTDIR"].includes(errorCode(error));
      if (this.isForeign) this.fail(`${describeError(error)}; it is left as it is, so move it away and restart`);
    }
  }

  /** The history has it already. */
  append(entry: Entry): void {
    if (this.isForeign || this.clock.now() < this.retryAt) return;
    const line = linesOf([entry]);
    this.room -= Buffer.byteLength(line);
    this.unwritten = this.room < 0 ? line : this.unwritten + line;
    this.writing ??= this.writeAll();
  }

  async flush(patienceMs: number): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    const cancel = this.clock.after(patienceMs, resolve);
    await Promise.race([this.writing, promise]);
    cancel();
  }

  private read(): void {
    const stats = statSync(this.path);
    const [header, ...lines] =
      stats.isFile() && stats.size < MAX_FILE_BYTES ? readFileSync(this.path, "utf8").split("\n") : ["?"];
    const isTorn = lines.length === 0 && HEADER.startsWith(header?.replaceAll("\0", "") ?? "");
    if (header !== HEADER && !isTorn) throw new Error("it is no history that this mbproxy knows");
    for (const line of (isTorn ? [header] : lines).filter(Boolean)) {
      const entry = entryOf(line as string);
      if (entry) this.history.add(entry);
      else this.status.damagedLines++;
    }
    const { damagedLines } = this.status;
    if (damagedLines > 0)
      this.log.emit("history.damaged", `${this.path} has ${damagedLines} damaged lines, which are left out`);
    else if (lines.at(-1) === "")
      this.room = 2 * Buffer.byteLength(linesOf(this.history.entries())) + SPARE_BYTES - stats.size;
  }

  private async writeAll(): Promise<void> {
    // The changes of one moment go together.
    await undefined;
    try {
      while (this.unwritten !== "") {
        const text = this.unwritten;
        this.unwritten = "";
        await (this.room < 0 ? this.replace() : this.appendText(text));
        this.status.lastError = null;
      }
    } catch (error) {
      // A line may be torn, or the file gone.
      this.room = -1;
      this.unwritten = "";
      this.retryAt = this.clock.now() + RETRY_MS;
      this.fail(describeError(error));
    }
    this.writing = undefined;
  }

  private async appendText(text: string): Promise<void> {
    await using file = await open(this.path, constants.O_WRONLY | constants.O_APPEND);
    await file.writeFile(text);
  }

  private async replace(): Promise<void> {
    const text = `${HEADER}\n${linesOf(this.history.entries())}`;
    this.room = Buffer.byteLength(text) + SPARE_BYTES;
    await mkdir(dirname(this.path), { recursive: true, mode: 0o700 });
    await replaceFile(this.path, text);
  }

  private fail(reason: string): void {
    if (reason !== this.status.lastError)
      this.log.emit("history.write_failed", `cannot keep the history in ${this.path}: ${reason}`);
    this.status.lastError = reason;
  }
}
