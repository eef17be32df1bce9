// Earlier releases themselves, built from this repository's history.
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { execute, ROOT } from "./process.ts";

/** Resolves to the commit's tree, once `product` is in it. */
async function build(commit, product, ...steps) {
  const cwd = join(ROOT, `.peers/release-${commit}`);
  if (existsSync(join(cwd, product))) return cwd;
  mkdirSync(cwd, { recursive: true });
  for (const command of [
    ["git", "-C", ROOT, "archive", "-o", join(cwd, "source.tar"), commit],
    ["tar", "-xf", "source.tar", "--exclude=test", "--exclude=biome.json"],
    [process.execPath, "install", "--frozen-lockfile", "--production"],
    [process.execPath, "deploy/build.ts"],
    ...steps,
  ]) {
    const { code, stderr } = await execute(command, { cwd });
    if (code !== 0) throw new Error(`cannot build release ${commit}, which needs the full git history: ${stderr}`);
  }
  return cwd;
}

/** The first release, with its binary in dist/mbproxy. */
export const buildRelease = () => build("6e5e0ad", "dist/mbproxy");

const PACK = `require("./deploy/deb.ts").buildDeb("dist", "amd64", await Bun.file("dist/mbproxy").bytes(), "")`;

/** The second, with its Debian package in dist. */
export const buildPreviousPackage = () =>
  build("6ab6356", "dist/mbproxy_0.1.0_amd64.deb", [process.execPath, "-e", PACK]);
