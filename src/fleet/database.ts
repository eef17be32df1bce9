import { VERSION } from "../base/version.ts";
import { migrate } from "./migrations.ts";
import { guarded, type Revision, type RevisionId } from "./stores.ts";

/** An advisory lock's key: "mbpx" in ASCII. */
const PUSH_LOCK = 0x6d627078;
const DIGEST = "encode(sha256(convert_to(config::text, 'UTF8')), 'hex')";
const UNDEFINED_TABLE = "42P01";

export interface GatewayRow {
  gateway: string;
  latest: number | null;
  running: number | null;
  version: string | null;
  error: string | null;
  reported_at: Date | null;
}

export interface HistoryRow {
  revision: number;
  pushed_at: Date;
  pushed_by: string;
  note: string;
}

export interface CheckIn {
  latest: RevisionId | null;
  /** The share of the server's `max_connections` that is taken. */
  crowding: number;
}

/** A channel's name has 63 bytes at most, and a gateway's may have more. */
export function channelOf(gateway: string): string {
  return `mbproxy_${Bun.SHA256.hash(gateway, "hex").slice(0, 32)}`;
}

/** PostgreSQL, the source of truth. Each call has a connection of its own, so none is held between syncs. */
export class Database {
  private listener: Bun.SQL | undefined;

  constructor(
    private readonly url: URL,
    private readonly deadlineMs: number,
  ) {}

  /** Stores a config as the gateway's next revision, and returns its number. */
  push(gateway: string, config: unknown, note: string): Promise<number> {
    return this.session((sql) =>
      sql.begin("isolation level read committed", async (transaction) => {
        await transaction`SELECT pg_advisory_xact_lock(${PUSH_LOCK})`;
        await migrate(transaction);
        // After a restore from backup, a gateway may run a higher number than any stored, and it never goes back.
        const [{ revision }] = await transaction<[{ revision: number }]>`
          INSERT INTO mbproxy.revisions (gateway, revision, config, note)
          SELECT ${gateway}, 1 + greatest(0,
            (SELECT max(revision) FROM mbproxy.revisions WHERE gateway = ${gateway}),
            (SELECT running FROM mbproxy.reports WHERE gateway = ${gateway})), ${config}::jsonb, ${note}
          RETURNING revision`;
        return revision;
      }),
    );
  }

  notify(gateway: string): Promise<void> {
    return this.session((sql) => sql.notify(channelOf(gateway)));
  }

  /** The given revision, or else the latest. */
  async fetch(gateway: string, revision: number | null = null): Promise<Revision | undefined> {
    const [row] = await this.rows<Revision>(
      (sql) => sql`
        SELECT revision, ${sql.unsafe(DIGEST)} AS digest, config FROM mbproxy.revisions
        WHERE gateway = ${gateway} AND (${revision}::integer IS NULL OR revision = ${revision})
        ORDER BY revision DESC LIMIT 1`,
    );
    return row;
  }

  /** Reports what the gateway runs and asks what it should, in one statement. */
  async checkIn(gateway: string, running: number, error: string | null): Promise<CheckIn> {
    const [row] = await this.rows<CheckIn>(
      (sql) => sql`
        INSERT INTO mbproxy.reports (gateway, running, version, error) VALUES (${gateway}, ${running}, ${VERSION}, ${error})
        ON CONFLICT (gateway) DO UPDATE SET running = ${running}, version = ${VERSION}, error = ${error}, reported_at = now()
        RETURNING
          (SELECT json_build_object('revision', revision, 'digest', ${sql.unsafe(DIGEST)}) FROM mbproxy.revisions
           WHERE gateway = ${gateway} ORDER BY revision DESC LIMIT 1) AS latest,
          (SELECT count(*) FROM pg_stat_get_backend_idset()) / current_setting('max_connections')::float8 AS crowding`,
    );
    return row ?? { latest: null, crowding: 0 };
  }

  gateways(): Promise<GatewayRow[]> {
    return this.rows(
      (sql) => sql`
        SELECT gateway, latest, running, version, error, reported_at
        FROM (SELECT gateway, max(revision) AS latest FROM mbproxy.revisions GROUP BY gateway) AS pushed
        FULL JOIN mbproxy.reports USING (gateway) ORDER BY gateway`,
    );
  }

  /** Newest first. */
  history(gateway: string): Promise<HistoryRow[]> {
    return this.rows(
      (sql) => sql`
        SELECT revision, pushed_at, pushed_by, note FROM mbproxy.revisions
        WHERE gateway = ${gateway} ORDER BY revision DESC`,
    );
  }

  /** Holds a connection for notices. `onNotice` is also called whenever listening starts, to cover the gap before. */
  async listen(gateway: string, onNotice: () => void): Promise<void> {
    if (this.listener) return;
    try {
      await guarded("PostgreSQL", this.url, this.deadlineMs, () => {
        // The next sync listens again. Left to itself, Bun would retry, and print each try outside the log.
        const sql = this.connect(() => queueMicrotask(() => this.listener === sql && this.unlisten()));
        this.listener = sql;
        return sql.listen(channelOf(gateway), onNotice, onNotice);
      });
    } catch (error) {
      this.unlisten();
      throw error;
    }
  }

  unlisten(): void {
    this.listener?.close({ timeout: 0 }).catch(() => {});
    this.listener = undefined;
  }

  /** Before the first push there are no tables, which is the same as no rows. */
  private rows<Row>(query: (sql: Bun.SQL) => Promise<Row[]>): Promise<Row[]> {
    return this.session((sql) =>
      query(sql).catch((error: unknown) => {
        if (error instanceof Bun.SQL.PostgresError && error.errno === UNDEFINED_TABLE) return [];
        throw error;
      }),
    );
  }

  private async session<T>(work: (sql: Bun.SQL) => Promise<T>): Promise<T> {
    let sql: Bun.SQL | undefined;
    try {
      return await guarded("PostgreSQL", this.url, this.deadlineMs, () => {
        sql = this.connect();
        return work(sql);
      });
    } finally {
      await sql?.close({ timeout: 0 }).catch(() => {});
    }
  }

  /** The server gets the deadline too, or a statement stuck on a lock would keep its connection after we gave up. */
  private connect(onclose?: () => void): Bun.SQL {
    const connection = { application_name: "mbproxy", statement_timeout: this.deadlineMs };
    return new Bun.SQL({ url: this.url.href, max: 1, connection, onclose });
  }
}
