import { describeError, UsageError } from "../base/errors.ts";
import type { Log } from "../base/events.ts";
import type { Variables } from "../config/environment.ts";
import type { Loaded } from "../config/load.ts";
import type { ConfigSource } from "../config/source.ts";
import { WatchedFiles } from "../config/watched-files.ts";
import { type Found, type Layer, Lookup } from "./lookup.ts";
import { SavedConfig } from "./saved-config.ts";
import { type Revision, type RevisionId, type StoreUrls, sameRevision } from "./stores.ts";

export const DEFAULT_SYNC_SECONDS = 15;

export interface FleetOptions {
  readonly gateway: string;
  readonly stateDir: string;
  readonly urls: StoreUrls;
  readonly syncMs: number;
  readonly variables: Variables;
}

export interface FleetStatus {
  gateway: string;
  /** Where the running revision came from. */
  source: "redis" | "postgres" | "saved";
  revision: number;
  lastSyncUtc: string | null;
  lastError: string | null;
  hits: Record<Layer, number>;
}

type Running = Revision & Pick<FleetStatus, "source">;

/** A gateway's config from the fleet's stores. It only ever hands over configs, so no store can touch a request. */
export class FleetSource implements ConfigSource {
  readonly name: string;
  initial: Loaded = { errors: [], warnings: [] };
  private readonly lookup: Lookup;
  private readonly saved: SavedConfig;
  private readonly files = new WatchedFiles(".");
  private running: Running = { revision: 0, config: undefined, source: "saved" };
  /** The last revision looked at, valid or not. */
  private seen: RevisionId = this.running;
  private onDisk: RevisionId | undefined;
  private rejection: string | null = null;
  private trouble: { saving: string | null; behind: string | null } = { saving: null, behind: null };
  private lastSyncUtc: string | null = null;
  private onLoaded: ((loaded: Loaded) => void) | undefined;
  private timer: Timer | undefined;
  private syncing = false;
  private syncWanted = false;

  constructor(
    private readonly options: FleetOptions,
    private readonly log: Log,
  ) {
    this.name = `the config of gateway "${options.gateway}"`;
    this.lookup = new Lookup(options.gateway, options.urls, log);
    this.saved = new SavedConfig(options.stateDir, options.gateway);
  }

  /** Sets `initial` to the newest valid config that can be had, from the stores or else from the last save. */
  async start(): Promise<void> {
    const saved = await this.saved.read().catch((error: unknown) => {
      if (error instanceof UsageError) throw error;
      this.log.emit("fleet.save.failed", `cannot use ${this.saved.path}: ${describeError(error)}`);
      return undefined;
    });
    this.onDisk = saved;
    let newest: Loaded | undefined;
    for await (const candidate of this.candidates(saved)) {
      this.initial = this.validate(candidate);
      if (this.initial.config) return this.adopt(candidate);
      newest ??= this.initial;
    }
    if (!newest) {
      const cause = this.lookup.errors.postgres ?? "none has been pushed";
      throw new Error(`gateway "${this.options.gateway}" has no saved config, and cannot get one: ${cause}`);
    }
    this.initial = newest;
    await this.lookup.checkIn({ running: 0, error: newest.errors[0] ?? null });
  }

  get status(): FleetStatus {
    const { errors, hits } = this.lookup;
    const troubles = [errors.postgres, errors.redis, this.trouble.behind, this.trouble.saving].filter(Boolean);
    const { source, revision } = this.running;
    const lastError = troubles.join("; ") || null;
    return { gateway: this.options.gateway, source, revision, lastSyncUtc: this.lastSyncUtc, lastError, hits };
  }

  watch(onLoaded: (loaded: Loaded) => void): void {
    this.onLoaded = onLoaded;
    this.files.watch(() => this.onFilesChanged());
    this.refresh();
  }

  /** A sync may take long, and its outcome goes to the database, so nobody waits for it. */
  refresh(done?: () => void): void {
    done?.();
    this.syncWanted = true;
    if (!this.syncing) void this.syncWhileWanted();
  }

  close(): void {
    this.onLoaded = undefined;
    clearTimeout(this.timer);
    this.files.close();
    this.lookup.close();
  }

  /** What it could start from, newest first. Redis is taken at its word only while the database does not answer. */
  private async *candidates(saved: Revision | undefined): AsyncGenerator<Running> {
    const { lookup } = this;
    const floor = saved?.revision ?? 0;
    const latest = await lookup.checkIn();
    const found = await (latest
      ? lookup.find((copy) => sameRevision(copy, latest))
      : lookup.findInRedis((copy) => copy.revision > floor || sameRevision(copy, saved)));
    if (found && found.revision >= floor) {
      yield found;
      if (latest) yield* lookup.earlier(floor);
    }
    if (saved) yield { ...saved, source: "saved" };
  }

  /** A revision that was rejected for its certificates is fetched and tried again. */
  private onFilesChanged(): void {
    this.onLoaded?.(this.validate(this.running));
    if (this.rejection === null) return;
    this.seen = this.running;
    this.refresh();
  }

  /** One sync at a time, so that revisions apply in order. */
  private async syncWhileWanted(): Promise<void> {
    this.syncing = true;
    clearTimeout(this.timer);
    while (this.syncWanted && this.onLoaded) {
      this.syncWanted = false;
      await this.sync();
    }
    this.syncing = false;
    // The jitter spreads out a fleet that was powered on together.
    if (this.onLoaded) this.timer = setTimeout(() => this.refresh(), this.options.syncMs * (1 - Math.random() / 4));
    else this.close();
  }

  /** The database says which revision is the latest, so neither a lost notice nor a stale Redis can hide one. */
  private async sync(): Promise<void> {
    const { lookup } = this;
    const latest = await lookup.checkIn({ running: this.running.revision, error: this.rejection });
    let found: Found | undefined;
    if (latest === undefined) found = await lookup.findInRedis((copy) => copy.revision > this.seen.revision);
    else if (this.isNews(latest)) found = await lookup.find((copy) => sameRevision(copy, latest));
    else lookup.hits.memory++;
    if (found && this.isNews(found)) await this.offer(found);

    if (latest !== undefined) {
      if (!this.isNews(latest)) this.lastSyncUtc = new Date().toISOString();
      const behind = latest.revision < this.running.revision;
      this.trouble.behind = behind
        ? `the database has only revision ${latest.revision}, older than the running one`
        : null;
    }
    await this.save(this.running);
    await lookup.listen(() => this.refresh());
  }

  private isNews(id: RevisionId): boolean {
    return id.revision >= this.running.revision && !sameRevision(id, this.seen);
  }

  private async offer(found: Found): Promise<void> {
    const input = { value: found.config, variables: this.options.variables };
    const result = this.files.isBig(input) ? await this.files.loadAside(input) : this.files.load(input);
    if (!result) return;
    const loaded = ofRevision(found.revision, result);
    this.seen = found;
    this.rejection = loaded.errors[0] ?? null;
    if (loaded.config) await this.adopt(found);
    this.onLoaded?.(loaded);
    // Once more, to report the outcome now.
    this.syncWanted = true;
  }

  /** Saved before it runs, so that a restart never goes back to an older one. */
  private async adopt(revision: Running): Promise<void> {
    await this.save(revision);
    this.running = revision;
    this.seen = revision;
    const fields = { revision: revision.revision, source: revision.source };
    this.log.emit("fleet.revision.adopted", `running revision ${fields.revision} (${fields.source})`, fields);
  }

  /** A full disk does not hold a config back. Each sync tries again. */
  private async save(revision: Revision): Promise<void> {
    if (sameRevision(revision, this.onDisk)) return;
    try {
      await this.saved.write(revision);
      this.onDisk = revision;
      this.trouble.saving = null;
    } catch (error) {
      const reason = `cannot save ${this.saved.path}: ${describeError(error)}`;
      if (reason !== this.trouble.saving) this.log.emit("fleet.save.failed", reason);
      this.trouble.saving = reason;
    }
  }

  private validate({ revision, config }: Revision): Loaded {
    return ofRevision(revision, this.files.load({ value: config, variables: this.options.variables }));
  }
}

function ofRevision(revision: number, loaded: Loaded): Loaded {
  return { ...loaded, errors: loaded.errors.map((error) => `revision ${revision}: ${error}`) };
}
