// The kinds of key that a config holds: whether one may be absent, and what that means.
import * as v from "valibot";

type Schema<Output> = v.GenericSchema<unknown, Output>;

export function required<Output>(schema: Schema<Output>, description: string): Schema<Output> {
  return v.pipe(schema, v.description(description));
}

export function optional<Output>(
  schema: Schema<Output>,
  description: string,
): v.OptionalSchema<Schema<Output>, undefined> {
  return v.optional(required(schema, description));
}

export function preset<Output, const Default>(
  schema: Schema<Output>,
  fallback: Default & {},
  description: string,
): v.OptionalSchema<Schema<Output>, Default & {}> {
  return v.optional(required(schema, description), fallback);
}

/**
 * For a key that opens something when it is absent. A blank is otherwise taken as absent, but here, and in any key inside,
 * it is an error: in YAML, commenting out a list's last item leaves it blank. So is a misspelt key inside.
 */
export function guard<Entry extends object>(entry: Entry): Entry {
  return Object.assign(entry, { isGuard: true });
}

export function section<const Entries extends v.ObjectEntries>(
  entries: Entries,
): v.StrictObjectSchema<Entries, (issue: v.StrictObjectIssue) => string> {
  return v.strictObject(entries, ({ input }) => (input === undefined ? "is required" : "must be a set of keys"));
}
