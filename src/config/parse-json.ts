import { printParseErrorCode, visit } from "jsonc-parser";
import { Unreadable } from "./problems.ts";
import { checkDepth, scalar, type Tree } from "./tree.ts";

/** Habits from other formats. */
function causeAt(text: string, offset: number): string {
  const firstLine = text.split("\n").find((line) => !/^\s*(#|$)/.test(line)) ?? "";
  if (/^(---|- |[\w$]+:)/.test(firstLine.trim())) return "; this looks like YAML, so end the file's name in .yaml";
  if (/^(\[+\w[\w.]*]|\w+\s*=)/.test(firstLine.trim()))
    return "; this looks like TOML, so end the file's name in .toml";
  if (text[offset] === "'") return '; JSON takes double quotes ("), not single ones';
  if (text[offset] === "#") return "; a comment starts with // in JSON, not with #";
  const isHex =
    /^0x[\da-f]/i.test(text.slice(offset, offset + 3)) || /^0x[\da-f]/i.test(text.slice(offset - 1, offset + 2));
  return isHex ? '; JSON has no bare hex, so put it in quotes, as in "0x430"' : "";
}

/** JSON with comments and trailing commas. Stops at the first syntax error, since those that follow are its echoes. */
export function parseJson(text: string): Tree {
  const root: Tree = { kind: "list", items: [] };
  const open: Tree[] = [root];
  const origins: string[] = [];
  const at = (line: number): string => {
    origins[line] ??= `line ${line + 1}`;
    return origins[line];
  };
  let key = { name: "", origin: "" };

  const add = (tree: Tree): void => {
    const parent = open.at(-1);
    if (parent?.kind === "list") parent.items.push(tree);
    if (parent?.kind !== "map") return;
    tree.origin = key.origin;
    parent.entries.push([key.name, tree]);
  };
  const begin = (tree: Tree): void => {
    add(tree);
    checkDepth(open.push(tree) - 1);
  };

  visit(
    text,
    {
      onObjectBegin: (_offset, _length, line) => begin({ kind: "map", entries: [], origin: at(line) }),
      onArrayBegin: (_offset, _length, line) => begin({ kind: "list", items: [], origin: at(line) }),
      onObjectEnd: () => void open.pop(),
      onArrayEnd: () => void open.pop(),
      onObjectProperty: (name, _offset, _length, line) => {
        key = { name, origin: at(line) };
      },
      onLiteralValue: (value: unknown, offset, length, line) =>
        add(scalar(value, at(line), typeof value === "string" ? value : text.slice(offset, offset + length))),
      onError: (code, offset, _length, line, column) => {
        const what = printParseErrorCode(code).replace(/(?<=.)[A-Z]/g, " $&");
        throw new Unreadable(
          `not valid JSON: ${what.toLowerCase()} at column ${column + 1}${causeAt(text, offset)}`,
          at(line),
        );
      },
    },
    { allowTrailingComma: true },
  );
  return root.items[0] ?? scalar(null);
}
