import { expect, test } from "bun:test";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { generatedFiles } from "../../deploy/generate.ts";
import { COUNTERS } from "../../src/base/counters.ts";
import { ROOT } from "../support/process.ts";
import { Rig } from "../support/rig.ts";
import { contentOf, filesLike, PAGES } from "./pages.ts";

test.each(Object.entries(generatedFiles()))("%s is as `bun run generate` would write it", (path, text) => {
  expect(contentOf(path)).toBe(text);
});

test("every status field that is not a counter is in the reference", () => {
  const rig = new Rig();
  rig.client();
  const fields = new Set();
  JSON.stringify(rig.status, (key, value) => fields.add(key) && value);
  const groups = Object.values(COUNTERS).flatMap(({ group }) => group.split("."));
  const own = [...fields].filter((key) => !(key in COUNTERS) && !groups.includes(key) && !/^(\d*|code..)$/.test(key));
  expect(own.length).toBeGreaterThan(30);
  expect(own.filter((key) => !contentOf("docs/reference.md").includes(`\`${key}\``))).toEqual([]);
});

test("the manual can be read in an hour", () => {
  const words = PAGES.filter((page) => !page.endsWith("reference.md")).flatMap((page) => contentOf(page).match(/\S+/g));
  expect(words.length).toBeLessThanOrEqual(14_000);
});

test("every link leads to a file, and to a heading in it", () => {
  const slug = (heading) =>
    heading
      .toLowerCase()
      .replace(/^#+ |[^\w -]/g, "")
      .replaceAll(" ", "-");
  const links = PAGES.flatMap((page) =>
    [...contentOf(page).matchAll(/]\(([\w./-]*)(?:#([\w-]+))?\)/g)].map(([, file, anchor]) => ({
      target: file ? join(dirname(page), file) : page,
      anchor,
    })),
  );
  const leads = ({ target, anchor }) =>
    existsSync(join(ROOT, target)) &&
    (!anchor ||
      contentOf(target)
        .match(/^#+ .*/gm)
        .map(slug)
        .includes(anchor));
  expect(links.length).toBeGreaterThan(20);
  expect(links.filter((link) => !leads(link))).toEqual([]);
});

test("imports run down the architecture page's list of folders", () => {
  const order = [...contentOf("docs/architecture.md").matchAll(/^\| `(\w+)` \|/gm)].map(([, folder]) => folder);
  const upward = filesLike("src/*/**/*.ts").flatMap((file) =>
    [...contentOf(file).matchAll(/from "(\.[^"]+\.ts)"/g)]
      .map(([, path]) => [file, join(dirname(file), path)])
      .filter((pair) => {
        const [from, to] = pair.map((path) => order.indexOf(path.split("/")[1]));
        return from < 0 || to < from;
      }),
  );
  expect(upward).toEqual([]);
});

test("the architecture page names only files, types and methods that exist", () => {
  const sources = filesLike("src/**/*.ts").map(contentOf);
  const exists = (name) => {
    if (name.endsWith(".ts")) return existsSync(join(ROOT, "src", name));
    const [type, member = type] = name.split(".");
    const patterns = [`(class|interface|type) ${type}\\b`, `\\b${member}\\b`].map((text) => new RegExp(text));
    return sources.some((source) => patterns.every((pattern) => pattern.test(source)));
  };
  const names = contentOf("docs/architecture.md").match(/(?<=`)([\w/-]+\.ts|[A-Z][\w.]+)(?=`)/g);
  expect(names.length).toBeGreaterThan(20);
  expect(names.filter((name) => !exists(name))).toEqual([]);
});
