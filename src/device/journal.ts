export const JOURNAL_LENGTH = 100;

export type Reason = "changed" | "disappeared" | "ttl_expired" | "reload" | "manual";

export interface JournalEntry {
  readonly plc: string;
  readonly wallMs: number;
  readonly reason: Reason;
  readonly confidence: number;
  /** How many cache entries went. */
  readonly entries: number;
  readonly detail: string | null;
}

/** The latest flushes and device events of all PLCs, newest first. */
export class Journal {
  readonly entries: JournalEntry[] = [];

  /** Cut-short entries come in streams, so a PLC's run of them is one line, and such lines are the first to go. */
  add(entry: JournalEntry): void {
    const { entries } = this;
    const previous = entries.findIndex(({ plc }) => plc === entry.plc);
    const continues = entry.reason === "ttl_expired" && entries[previous]?.reason === "ttl_expired";
    const [folded] = continues ? entries.splice(previous, 1) : [];
    entries.unshift({ ...entry, entries: entry.entries + (folded?.entries ?? 0) });
    if (entries.length <= JOURNAL_LENGTH) return;
    // With none of them, the index is -1, which is the oldest line.
    entries.splice(
      entries.findLastIndex(({ reason }) => reason === "ttl_expired"),
      1,
    );
  }
}
