import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { judgeSeed, kindOf } from "./judge.ts";
import { KIND_NAMES } from "./scenario.ts";

for (let seed = 0; seed < KIND_NAMES.length; seed++) {
  test(`seed ${seed}, ${kindOf(seed)}: the proxy does no harm`, () => {
    expect(judgeSeed(seed)).toEqual([]);
  });
}

test("only the proxy's run imports from src", () => {
  const files = [...new Bun.Glob("**/*.ts").scanSync(import.meta.dir)];
  const importsSource = (file) => /from "(\.\.\/)+src\//.test(readFileSync(join(import.meta.dir, file), "utf8"));
  expect(files.filter(importsSource)).toEqual(["proxy.ts"]);
});
