/** The schema's versions, from 1. A released one never changes: a change is a new one at the end. */
const MIGRATIONS: readonly string[] = [
  `CREATE TABLE mbproxy.revisions (
     gateway   text        NOT NULL,
     revision  integer     NOT NULL,
     config    jsonb       NOT NULL,
     note      text        NOT NULL DEFAULT '',
     pushed_by text        NOT NULL DEFAULT current_user,
     pushed_at timestamptz NOT NULL DEFAULT now(),
     PRIMARY KEY (gateway, revision)
   );
   CREATE TABLE mbproxy.reports (
     gateway     text        PRIMARY KEY,
     running     integer     NOT NULL,
     version     text        NOT NULL,
     error       text,
     reported_at timestamptz NOT NULL DEFAULT now()
   )`,
];

/** Brings the schema up to date. The caller holds the push lock, in the transaction that this joins. */
export async function migrate(sql: Bun.SQL): Promise<void> {
  // Asked first, since IF NOT EXISTS needs the right to create even where there is nothing to create.
  const [{ schema, versions }] = await sql<[{ schema: boolean; versions: boolean }]>`
    SELECT to_regnamespace('mbproxy') IS NOT NULL AS schema, to_regclass('mbproxy.migrations') IS NOT NULL AS versions`;
  if (!schema) await sql`CREATE SCHEMA mbproxy`;
  if (!versions) {
    await sql`CREATE TABLE mbproxy.migrations (version integer PRIMARY KEY, applied_at timestamptz DEFAULT now())`;
  }
  const [{ current }] = await sql<[{ current: number }]>`
    SELECT coalesce(max(version), 0) AS current FROM mbproxy.migrations`;
  if (current > MIGRATIONS.length) {
    throw new Error(`its schema is version ${current}, and this mbproxy knows up to ${MIGRATIONS.length}; upgrade it`);
  }
  for (const [i, statements] of MIGRATIONS.entries()) {
    if (i < current) continue;
    await sql.unsafe(statements).simple();
    await sql`INSERT INTO mbproxy.migrations (version) VALUES (${i + 1})`;
  }
}
