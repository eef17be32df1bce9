import { extname } from "node:path";
import { parseJson } from "./parse-json.ts";
import { parseToml } from "./parse-toml.ts";
import { Unreadable } from "./problems.ts";
import { decodeText } from "./text.ts";
import type { Tree } from "./tree.ts";

/** Loaded on first use, so that a gateway with a JSON file does not hold a YAML parser in memory. */
function parseYaml(text: string): Tree {
  return (require("./parse-yaml.ts") as typeof import("./parse-yaml.ts")).parseYaml(text);
}

const PARSERS: Record<string, (text: string) => Tree> = {
  ".json": parseJson,
  ".jsonc": parseJson,
  ".yaml": parseYaml,
  ".yml": parseYaml,
  ".toml": parseToml,
};

/** The name decides the format. A name that says nothing leaves it to the first line that is not a comment. */
export function parseDocument(bytes: Uint8Array, fileName: string): Tree {
  const text = decodeText(bytes);
  const start = text.trimStart();
  if (start === "") throw new Unreadable("the file is empty");
  // Only JSON has these comments, so `mbproxy init > any.name` loads.
  if (start.startsWith("//") || start.startsWith("/*")) return parseJson(text);
  const named = PARSERS[extname(fileName).toLowerCase()];
  if (named) return named(text);
  if (start.startsWith("{")) return parseJson(text);
  const firstLine = start.split("\n").find((line) => /^[^#]/.test(line.trim())) ?? "";
  return /^(\[|[\w."-]+\s*=)/.test(firstLine.trim()) ? parseToml(text) : parseYaml(text);
}
