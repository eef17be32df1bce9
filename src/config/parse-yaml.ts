import { Composer, type CST, isAlias, isMap, isNode, isScalar, isSeq, Lexer, LineCounter, Parser } from "yaml";
import { Unreadable, unquoted, type Warn } from "./problems.ts";
import { checkDepth, MAX_VALUES, sameKey, scalar, type Tree } from "./tree.ts";

/** Far more than any map of a config has; it keeps merging from taking quadratic time. */
const MAX_MERGED_KEYS = 512;

/** Watches the depth while parsing, since the composer recurses. */
function* tokensOf(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    checkDepth(parser.stack.length - 2);
  }
  yield* parser.end();
}

export function parseYaml(text: string, warn: Warn): Tree {
  const lines = new LineCounter();
  const at = (offset: number | undefined): string => `line ${lines.linePos(offset ?? 0).line}`;
  const [document, second] = new Composer({ uniqueKeys: false }).compose(tokensOf(text, lines), true, text.length);
  const [error] = document?.errors ?? [];
  if (error) throw new Unreadable(`not valid YAML: ${unquoted(error.message)}`, at(error.pos[0]));
  if (second && !(isScalar(second.contents) && second.contents.value === null)) {
    throw new Unreadable("the file holds more than one YAML document", at(second.range[0]));
  }

  // An alias shares its anchor's tree, so a bomb is weighed without being expanded.
  const anchors = new Map<string, { tree: Tree; values: number }>();
  let values = 0;

  function convert(node: unknown): Tree {
    if (!isNode(node)) return scalar(null);
    const origin = at(node.range?.[0]);
    if (isAlias(node)) {
      const anchor = anchors.get(node.source);
      if (!anchor) throw new Unreadable("this alias (*) has no finished anchor before it", origin);
      values += anchor.values;
      if (values > MAX_VALUES) throw new Unreadable(`YAML aliases expand to more than ${MAX_VALUES} values`, origin);
      return anchor.tree;
    }
    if (node.tag?.startsWith("!") && node.tag !== "!") {
      warn(
        "a YAML tag (!) means nothing here, so what follows it is taken as it stands; quote a value that starts with !, and to keep one out of the file, use an MBPROXY__ variable",
        origin,
      );
    }
    const before = values++;
    const tree: Tree = isMap(node)
      ? { kind: "map", entries: entriesOf(node.items), origin }
      : isSeq(node)
        ? { kind: "list", items: node.items.map(convert), origin }
        : scalar(node.value, origin, node.source);
    if (node.anchor) anchors.set(node.anchor, { tree, values: values - before });
    return tree;
  }

  function entriesOf(pairs: readonly { key: unknown; value: unknown }[]): [string, Tree][] {
    const own: [string, Tree][] = [];
    const merged: Tree[] = [];
    for (const pair of pairs) {
      const key = convert(pair.key);
      if (key.kind !== "scalar") throw new Unreadable("a key must be plain text", key.origin);
      const value = convert(pair.value);
      if (key.text !== "<<") own.push([key.text, { ...value, origin: key.origin }]);
      else merged.push(...(value.kind === "list" ? value.items : [value]));
    }
    for (const source of merged) {
      if (source.kind !== "map") throw new Unreadable("<< can only merge a map", source.origin);
      const added = source.entries.filter(([key]) => !own.some(([taken]) => sameKey(taken, key)));
      own.push(...added);
      if (own.length > MAX_MERGED_KEYS) throw new Unreadable("<< merges too many keys", source.origin);
    }
    return own;
  }

  return convert(document?.contents);
}
