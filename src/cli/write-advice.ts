// Merges advice into a JSON config. Text is only added, or put in place of one value, so comments stay where they are.
import { accessSync, constants, realpathSync, statSync } from "node:fs";
import { type Node, parseTree } from "jsonc-parser";
import { describeError, UsageError } from "../base/errors.ts";
import { replaceFile } from "../base/replace-file.ts";
import { isKeys, type Keys } from "../config/defaults.ts";
import { loadBytes, loadFile } from "../config/load.ts";
import { readBounded } from "../config/text.ts";
import { sameKey } from "../config/tree.ts";
import type { Advice } from "../observe/advice.ts";
import { inline, valueText } from "../observe/advice-text.ts";
import { cachesNothing, writtenRange } from "../observe/cache-advice.ts";
import type { PlcSettings } from "../plc/settings.ts";
import { requireValid } from "./command.ts";

function child(node: Node | undefined, key: string): Node | undefined {
  return node?.children?.find(({ children }) => sameKey(String(children?.[0]?.value), key))?.children?.[1];
}

/** Edits one text, which is parsed again for each step. */
class Editor {
  private readonly newline: string;

  constructor(public text: string) {
    this.newline = text.includes("\r\n") ? "\r\n" : "\n";
  }

  find(index: number, path: readonly string[]): Node | undefined {
    // A byte order mark is no JSON, and a space in its place keeps every offset.
    const root = parseTree(this.text.replace(/^\uFEFF/, " "), [], { allowTrailingComma: true });
    return path.reduce(child, child(child(root, "mbproxy") ?? root, "plcs")?.children?.[index]);
  }

  set(index: number, path: readonly string[], key: string, value: unknown): void {
    const old = this.find(index, [...path, key]);
    const parent = this.find(index, path);
    if (!parent) throw new UsageError("the PLC's entry is not in the file itself, but comes from the environment");
    if (old?.type === "object" && isKeys(value)) {
      for (const [inner, item] of Object.entries(value)) this.set(index, [...path, key], inner, item);
    } else if (old) {
      this.put(old.offset, old.length, valueText(value, "json"), old);
    } else {
      this.prepend(parent, `"${key}": ${valueText(value, "json")}`);
    }
  }

  /** At the start, where no comma or comment of what is there has to move. */
  prepend(parent: Node, item: string): void {
    const [first] = parent.children ?? [];
    const isSpread = first !== undefined && this.text.slice(parent.offset, first.offset).includes("\n");
    this.put(parent.offset + 1, 0, `${isSpread ? "\n" : " "}${item}${first ? "," : " "}`, first ?? parent);
  }

  /** Its lines are indented like the one on which `beside` starts. */
  private put(offset: number, length: number, lines: string, beside: Node): void {
    const { text } = this;
    const [indent] = /^[ \t]*/.exec(text.slice(text.lastIndexOf("\n", beside.offset) + 1)) as RegExpExecArray;
    this.text = text.slice(0, offset) + lines.replaceAll("\n", this.newline + indent) + text.slice(offset + length);
  }
}

function merge(editor: Editor, index: number, { cacheRanges }: PlcSettings, config: Keys): void {
  const has = cachesNothing(cacheRanges) ? [] : cacheRanges.map(writtenRange);
  for (const [key, value] of Object.entries(config)) {
    if (key !== "cacheRanges") {
      editor.set(index, [], key, value);
      continue;
    }
    const added = (value as Keys[]).filter((range) => !has.some((old) => Bun.deepEquals(old, range)));
    if (has.length === 0 || editor.find(index, [key])?.type !== "array") editor.set(index, [], key, [...has, ...added]);
    else for (const range of added.reverse()) editor.prepend(editor.find(index, [key]) as Node, inline(range, "json"));
  }
}

/** Throws, and leaves the file as it was, unless the result passes `check` with no new warning. */
export async function writeAdvice(path: string, all: readonly Advice[]): Promise<void> {
  const before = loadFile(path, process.env);
  const { plcs } = requireValid(path, before);
  if (before.outline?.format !== "json") throw new UsageError("only JSON is edited; paste what mbproxy advise prints");
  if (all.length === 0) return;
  const bytes = Buffer.from(readBounded(path));
  const editor = new Editor(bytes.toString());
  if (bytes.includes(0) || !bytes.equals(Buffer.from(editor.text))) throw new UsageError("save it as UTF-8 first");
  for (const { plc, config } of all) {
    const index = plcs.findIndex(({ name }) => name === plc);
    if (index < 0) throw new UsageError(`it has no PLC named "${plc}"; is it the file that the proxy runs?`);
    merge(editor, index, plcs[index] as PlcSettings, config);
  }
  const after = loadBytes(Buffer.from(editor.text), path, process.env);
  requireValid("with the advice it", after);
  if (after.warnings.length > before.warnings.length)
    throw new UsageError(`with the advice, check would warn:\n  ${after.warnings.join("\n  ")}`);
  try {
    accessSync(path, constants.W_OK);
    await replaceFile(realpathSync(path), editor.text, statSync(path));
  } catch (error) {
    throw new Error(`cannot write it: ${describeError(error)}`);
  }
}
