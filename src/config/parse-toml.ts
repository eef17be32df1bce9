import { describeError } from "../base/errors.ts";
import { doubtOfThousands } from "./doubts.ts";
import { Unreadable, unquoted, type Warn } from "./problems.ts";
import { checkDepth, type Tree, treeOf } from "./tree.ts";

/** Bun's errors have no line, so this looks for the shortest start of the file that fails in the same way. */
function lineOf(text: string, message: string): number {
  const lines = text.split("\n");
  let [low, high] = [1, lines.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    let failsAlike = false;
    try {
      Bun.TOML.parse(`${lines.slice(0, middle).join("\n")}\n`);
    } catch (error) {
      failsAlike = describeError(error) === message;
    }
    if (failsAlike) high = middle;
    else low = middle + 1;
  }
  return low;
}

export function parseToml(text: string, warn: Warn): Tree {
  let value: unknown;
  try {
    value = Bun.TOML.parse(text);
  } catch (error) {
    if (error instanceof RangeError) checkDepth(Infinity);
    const message = describeError(error);
    const cause = unquoted(message.replace(/^TOML Parse error: /, "")).replace("Cannot redefine", "duplicate");
    throw new Unreadable(`not valid TOML: ${cause}`, `line ${lineOf(text, message)}`);
  }
  // Bun's parser does not keep how a number was written.
  for (const [i, line] of text.split("\n").entries()) {
    const number = /^[^#]*?(?<!token["'\s]{0,9})=\s*(\d+\.000)\b/i.exec(line)?.[1];
    if (number) warn(doubtOfThousands(number), `line ${i + 1}`);
  }
  return treeOf(value);
}
