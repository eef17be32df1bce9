import { extname } from "node:path";
import type { Format } from "./outline.ts";
import { parseJson } from "./parse-json.ts";
import { parseToml } from "./parse-toml.ts";
import { Unreadable, type Warn } from "./problems.ts";
import { decodeText } from "./text.ts";
import type { Tree } from "./tree.ts";

/** Loaded on first use, so that a gateway with a JSON file does not hold a YAML parser in memory. */
function parseYaml(text: string, warn: Warn): Tree {
  return (require("./parse-yaml.ts") as typeof import("./parse-yaml.ts")).parseYaml(text, warn);
}

const PARSERS: Record<Format, (text: string, warn: Warn) => Tree> = {
  json: parseJson,
  yaml: parseYaml,
  toml: parseToml,
};
const EXTENSIONS: Record<string, Format> = {
  ".json": "json",
  ".jsonc": "json",
  ".yaml": "yaml",
  ".yml": "yaml",
  ".toml": "toml",
};

export type Parsed = Tree & { readonly format?: Format };

/** What a word processor or a web page leaves in pasted text, and the eye does not see. */
const PASTED: readonly [RegExp, string][] = [
  [/[\u00a0\u2007\u202f]/, "a no-break space; type an ordinary one"],
  [/[“”„‘’]/, 'typographic quotes; type straight ones (")'],
];

export function parseDocument(bytes: Uint8Array, fileName: string, warn: Warn = () => {}): Parsed {
  const text = decodeText(bytes, warn);
  try {
    if (text.trim() === "") throw new Unreadable("the file is empty");
    const format = formatOf(text, fileName);
    const tree = PARSERS[format](text, warn);
    // YAML takes one for part of a key or a value, so the line means something else than it seems to.
    const spaced = /^[ \t-]*(\w+:)?[\u00a0\u2007\u202f]/m.exec(text);
    if (spaced) warn(`has ${PASTED[0]?.[1]}`, `line ${text.slice(0, spaced.index).split("\n").length}`);
    return { ...tree, format };
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    const line = text.split("\n")[Number(error.origin?.replace("line ", "")) - 1] ?? "";
    const [, cause] = PASTED.find(([pattern]) => pattern.test(line)) ?? [];
    throw cause ? new Unreadable(`${error.message}; this line has ${cause}`, error.origin) : error;
  }
}

/** The name decides the format. A name that says nothing leaves it to the first line that is not a comment. */
export function formatOf(text: string, fileName: string): Format {
  const start = text.trimStart();
  // Only JSON has these comments, so `mbproxy init > any.name` loads.
  if (start.startsWith("//") || start.startsWith("/*")) return "json";
  const named = EXTENSIONS[extname(fileName).toLowerCase()];
  if (named) return named;
  if (start.startsWith("{")) return "json";
  const firstLine = start.split("\n").find((line) => /^[^#]/.test(line.trim())) ?? "";
  return /^(\[|[\w."-]+\s*=)/.test(firstLine.trim()) ? "toml" : "yaml";
}
