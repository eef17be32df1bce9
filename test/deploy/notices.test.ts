import { expect, test } from "bun:test";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { packageNotices } from "../../deploy/notices.ts";
import { scratch } from "../support/process.ts";

const needing = (...names) => ({ dependencies: Object.fromEntries(names.map((name) => [name, "*"])) });

/** The notices of a project with these packages. In a key, `a>b` is the copy of b that is installed inside a. */
function noticesOf(project, packages) {
  using root = scratch();
  root.write("package.json", JSON.stringify(project));
  for (const [place, { files, version = "1.0.0", ...keys }] of Object.entries(packages)) {
    const names = place.split(">");
    const folder = join(...names.flatMap((name) => ["node_modules", name]));
    mkdirSync(join(root.path, folder), { recursive: true });
    root.write(join(folder, "package.json"), JSON.stringify({ name: names.at(-1), version, license: "MIT", ...keys }));
    for (const [file, text] of Object.entries(files ?? { LICENSE: "terms" })) root.write(join(folder, file), text);
  }
  return packageNotices(root.path);
}

const listed = (...tree) => noticesOf(...tree).map((notice) => notice.split(" (")[0]);

test("indirect dependencies are listed once each, even in a circle, and those for development are not", () => {
  const project = { ...needing("b", "a"), devDependencies: { tool: "*" } };
  const packages = {
    a: needing("@scope/c"),
    b: needing("@scope/c"),
    "@scope/c": needing("d"),
    d: needing("a"),
    tool: {},
  };
  expect(listed(project, packages)).toEqual(["@scope/c 1.0.0", "a 1.0.0", "b 1.0.0", "d 1.0.0"]);
});

test("a package's own copy of a dependency is listed beside the shared one", () => {
  const packages = { a: needing("b"), "a>b": { version: "2.0.0" }, b: {} };
  expect(listed(needing("a", "b"), packages)).toEqual(["a 1.0.0", "b 2.0.0", "b 1.0.0"]);
});

test("a dependency is taken from the nearest folder above, as an import is", () => {
  const packages = { a: needing("b"), "a>b": needing("c"), "a>c": { version: "2.0.0" }, c: {} };
  expect(listed(needing("a"), packages)).toEqual(["a 1.0.0", "b 1.0.0", "c 2.0.0"]);
});

test("a notice holds each licence file of its package, and no other file", () => {
  const files = { "LICENCE.md": "the terms\n", NOTICE: "the credit\n", "README.md": "the manual" };
  const [notice] = noticesOf(needing("a"), { a: { files } });
  expect(notice.split("\n\n").sort()).toEqual(["a 1.0.0 (MIT)", "the credit", "the terms"]);
});

test.each([
  ["has no licence file", { b: { files: {} } }],
  ["is not installed", {}],
])("an indirect dependency that %s is an error", (message, packages) => {
  expect(() => noticesOf(needing("a"), { a: needing("b"), ...packages })).toThrow(`b ${message}`);
});
