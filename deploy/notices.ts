// The licences of what a binary bundles, read from the installed packages so that they cannot fall behind.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "./build.ts";

interface Manifest {
  name: string;
  version: string;
  license: string;
  dependencies?: Record<string, string>;
}

const manifestIn = (folder: string): Manifest => JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));

/** The copy that an import in `folder` gets: that of the nearest `node_modules` above it. */
function findPackage(name: string, folder: string, root: string): string {
  const candidate = join(folder, "node_modules", name);
  if (existsSync(candidate)) return candidate;
  if (folder.length <= root.length) throw new Error(`${name} is not installed`);
  return findPackage(name, dirname(folder), root);
}

/** The folders of all that the project in `root` needs to run, directly or not. */
function dependencyFolders(root: string): string[] {
  const folders = new Set([root]);
  for (const folder of folders) {
    for (const name of Object.keys(manifestIn(folder).dependencies ?? {})) {
      folders.add(findPackage(name, folder, root));
    }
  }
  return [...folders].slice(1).sort();
}

function noticeOf(folder: string): string {
  const { name, version, license } = manifestIn(folder);
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice|copying)/i.test(file));
  if (files.length === 0) throw new Error(`${name} has no licence file`);
  const texts = files.map((file) => readFileSync(join(folder, file), "utf8").trim());
  return `${name} ${version} (${license})\n\n${texts.join("\n\n")}`;
}

export function packageNotices(root: string): string[] {
  return dependencyFolders(root).map(noticeOf);
}

export function notices(): string {
  const types = join(ROOT, "node_modules/bun-types");
  const bun = readFileSync(join(types, "docs/project/license.mdx"), "utf8").replace(/^---.*?---\s*/s, "");
  const sections = [
    "mbproxy's binaries hold the Bun runtime, and code from the packages that follow it here. On Debian, the text of the LGPL is in /usr/share/common-licenses/LGPL-2.",
    `Bun ${Bun.version}, as the documentation of version ${manifestIn(types).version} states it\n\n${bun.trim()}`,
    ...packageNotices(ROOT),
  ];
  return `${sections.join(`\n\n${"=".repeat(80)}\n`)}\n`;
}
